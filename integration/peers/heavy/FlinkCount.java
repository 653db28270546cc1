import org.apache.flink.configuration.Configuration;
import org.apache.flink.table.api.EnvironmentSettings;
import org.apache.flink.table.api.TableEnvironment;

/** Takes a broker and a topic in Debezium's JSON, and prints "count=N" whenever Flink SQL's count of its rows changes. */
public final class FlinkCount {
  public static void main(String[] arguments) {
    Configuration settings = new Configuration();
    for (String key : new String[] {"rest.bind-address", "jobmanager.bind-host", "taskmanager.bind-host"}) {
      settings.setString(key, "127.0.0.1");
    }
    settings.setString("parallelism.default", "1");
    var tables = TableEnvironment.create(EnvironmentSettings.newInstance().withConfiguration(settings).build());
    tables.executeSql("""
        CREATE TABLE child (id INT) WITH ('connector' = 'kafka', 'properties.bootstrap.servers' = '%s', 'topic' = '%s',
          'properties.isolation.level' = 'read_committed', 'scan.startup.mode' = 'earliest-offset', 'format' = 'debezium-json')
        """.formatted(arguments[0], arguments[1]));
    tables.executeSql("SELECT COUNT(*) FROM child").collect().forEachRemaining(row -> System.out.println("count=" + row.getField(0)));
  }
}
