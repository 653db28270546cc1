import com.fasterxml.jackson.databind.ObjectMapper;
import io.debezium.embedded.Connect;
import io.debezium.engine.ChangeEvent;
import io.debezium.engine.DebeziumEngine;
import java.io.BufferedOutputStream;
import java.io.FileOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardOpenOption;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.ByteArraySerializer;
import org.apache.kafka.connect.data.Struct;
import org.apache.kafka.connect.header.Header;
import org.apache.kafka.connect.json.JsonConverter;
import org.apache.kafka.connect.source.SourceRecord;
import org.apache.kafka.connect.storage.SimpleHeaderConverter;

/**
 * Runs an unmodified Debezium connector, converting its records as a Kafka Connect worker does.
 *
 * <p>The one argument is a properties file for the connector, with these keys besides:
 *
 * <pre>
 * runner.file       append each value to this file, one a line; or
 * runner.producer.* settings of the Kafka producer, from bootstrap.servers on
 * runner.topics     text to put before the name of each topic
 * runner.schemas    true for the schema block
 * runner.rows       end after this many row changes, printing "rows=N seconds=S" (first to last)
 * runner.offsets    append ["OP ID", "ddl" or "heartbeat", offset] for each record to this file, one a line
 * runner.last-id    end right after the record of the row with this id, printing "stopped"
 * </pre>
 *
 * It prints "streaming" once the connector has started to poll.
 */
public final class DebeziumRunner implements DebeziumEngine.ChangeConsumer<ChangeEvent<SourceRecord, SourceRecord>> {
  private static final String PRODUCER = "runner.producer.";

  private final JsonConverter keys = new JsonConverter();
  private final JsonConverter values = new JsonConverter();
  private final SimpleHeaderConverter headers = new SimpleHeaderConverter();
  private final long wantedRows;
  private final String topics;
  private final String offsets;
  private final String lastId;
  private OutputStream file;
  private KafkaProducer<byte[], byte[]> producer;
  private long rows;
  private long firstRowNanos;

  private DebeziumRunner(Properties settings) throws IOException {
    Map<String, String> converter = Map.of(
        "schemas.enable", settings.getProperty("runner.schemas", "false"),
        "replace.null.with.default", "false");
    keys.configure(converter, true);
    values.configure(converter, false);
    wantedRows = Long.parseLong(settings.getProperty("runner.rows", Long.toString(Long.MAX_VALUE)));
    topics = settings.getProperty("runner.topics", "");
    offsets = settings.getProperty("runner.offsets");
    lastId = settings.getProperty("runner.last-id");
    if (settings.containsKey("runner.file")) {
      file = new BufferedOutputStream(new FileOutputStream(settings.getProperty("runner.file"), true), 1 << 18);
      return;
    }
    Map<String, Object> config = new HashMap<>();
    for (String name : settings.stringPropertyNames()) {
      if (name.startsWith(PRODUCER)) {
        config.put(name.substring(PRODUCER.length()), settings.getProperty(name));
      }
    }
    producer = new KafkaProducer<>(config, new ByteArraySerializer(), new ByteArraySerializer());
  }

  public static void main(String[] arguments) throws IOException {
    Properties settings = new Properties();
    try (var reader = Files.newBufferedReader(Path.of(arguments[0]))) {
      settings.load(reader);
    }
    DebeziumEngine.create(Connect.class)
        .using(settings)
        .notifying(new DebeziumRunner(settings))
        .using((DebeziumEngine.CompletionCallback) (succeeded, message, error) -> fail(new Exception(message, error)))
        .using(new DebeziumEngine.ConnectorCallback() {
          @Override
          public void pollingStarted() {
            System.out.println("streaming");
          }
        })
        .build()
        .run();
  }

  private static void fail(Exception error) {
    if (error != null) {
      error.printStackTrace();
      Runtime.getRuntime().halt(1);
    }
  }

  @Override
  public void handleBatch(
      List<ChangeEvent<SourceRecord, SourceRecord>> events,
      DebeziumEngine.RecordCommitter<ChangeEvent<SourceRecord, SourceRecord>> committer)
      throws InterruptedException {
    try {
      for (var event : events) {
        send(event.value());
        committer.markProcessed(event);
        if (offsets != null) {
          noteOffset(event.value());
        }
      }
      if (file != null) {
        file.flush();
      }
    } catch (IOException error) {
      fail(error);
    }
    committer.markBatchFinished();
    if (rows >= wantedRows) {
      if (producer != null) {
        producer.flush();
      }
      System.out.println("rows=" + rows + " seconds=" + (System.nanoTime() - firstRowNanos) / 1e9);
      Runtime.getRuntime().halt(0);
    }
  }

  private void noteOffset(SourceRecord record) throws IOException {
    String name = record.topic().contains("heartbeat") ? "heartbeat" : "ddl";
    if (record.value() instanceof Struct value && value.schema().field("op") != null) {
      name = value.get("op") + " " + ((Struct) record.key()).get("id");
    }
    String line = new ObjectMapper().writeValueAsString(List.of(name, record.sourceOffset())) + "\n";
    Files.writeString(Path.of(offsets), line, StandardOpenOption.CREATE, StandardOpenOption.APPEND);
    if (name.endsWith(" " + lastId)) {
      producer.flush();
      System.out.println("stopped");
      Runtime.getRuntime().halt(0);
    }
  }

  private void send(SourceRecord record) throws IOException {
    if (record.value() instanceof Struct envelope && envelope.schema().field("op") != null && rows++ == 0) {
      firstRowNanos = System.nanoTime();
    }
    String topic = record.topic();
    byte[] value = values.fromConnectData(topic, record.valueSchema(), record.value());
    if (file != null) {
      if (value != null) {
        file.write(value);
        file.write('\n');
      }
      return;
    }
    byte[] key = keys.fromConnectData(topic, record.keySchema(), record.key());
    var message = new ProducerRecord<>(topics + topic, record.kafkaPartition(), key, value);
    for (Header header : record.headers()) {
      message.headers().add(header.key(), headers.fromConnectHeader(topic, header.key(), header.schema(), header.value()));
    }
    producer.send(message, (metadata, error) -> fail(error));
  }
}
