import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Map;
import org.apache.kafka.connect.data.ConnectSchema;
import org.apache.kafka.connect.json.JsonConverter;

/** Reads each line of a file with Kafka Connect's JsonConverter, validates it, and prints it as converted back. */
public final class ConnectRoundTrip {
  public static void main(String[] arguments) throws IOException {
    JsonConverter converter = new JsonConverter();
    converter.configure(Map.of("schemas.enable", "true", "replace.null.with.default", "false"), false);
    for (String line : Files.readAllLines(Path.of(arguments[0]))) {
      var data = converter.toConnectData("topic", line.getBytes(StandardCharsets.UTF_8));
      ConnectSchema.validateValue(data.schema(), data.value());
      System.out.write(converter.fromConnectData("topic", data.schema(), data.value()));
      System.out.println();
    }
  }
}
