import io.debezium.embedded.Connect;
import io.debezium.engine.DebeziumEngine;
import java.nio.charset.StandardCharsets;
import java.nio.file.*;
import java.util.*;
import org.apache.kafka.connect.data.Schema;
import org.apache.kafka.connect.json.JsonConverter;
import org.apache.kafka.connect.source.SourceRecord;
import org.apache.kafka.connect.storage.Converter;

/** Capture NAME json|avro SETTING=VALUE...: writes a connector's records to NAME.jsonl until it is killed. */
public class Capture {
  public static void main(String[] arguments) throws Exception {
    boolean avro = arguments[1].equals("avro");
    Properties settings = new Properties();
    settings.put("name", "capture");
    settings.put("offset.storage", "org.apache.kafka.connect.storage.MemoryOffsetBackingStore");
    for (int i = 2; i < arguments.length; i++) settings.put(arguments[i].split("=")[0], arguments[i].split("=")[1]);
    var registry = new io.confluent.kafka.schemaregistry.client.MockSchemaRegistryClient();
    Converter[] converters = new Converter[2];
    for (int i = 0; i < 2; i++) {
      converters[i] = avro ? new io.confluent.connect.avro.AvroConverter(registry) : new JsonConverter();
      converters[i].configure(avro ? Map.of("schema.registry.url", "mock://") : Map.of("schemas.enable", "true"), i == 0);
    }
    Map<Integer, String> schemas = new TreeMap<>();
    var out = Files.newBufferedWriter(Path.of(arguments[0] + ".jsonl"));
    DebeziumEngine.create(Connect.class).using(settings).notifying(event -> {
      try {
        SourceRecord record = event.value();
        String line = "{\"topic\":\"" + record.topic() + "\"";
        for (int i = 0; i < 2; i++) {
          Schema schema = i == 0 ? record.keySchema() : record.valueSchema();
          Object data = i == 0 ? record.key() : record.value();
          byte[] bytes = data == null ? null : converters[i].fromConnectData(record.topic(), schema, data);
          line += i == 0 ? ",\"key" : ",\"value";
          if (bytes == null) line += "\":null";
          else if (!avro) line += "\":" + new String(bytes, StandardCharsets.UTF_8);
          else {
            line += "_base64\":\"" + Base64.getEncoder().encodeToString(bytes) + "\"";
            int id = java.nio.ByteBuffer.wrap(bytes).getInt(1);
            schemas.put(id, "\"" + id + "\":" + registry.getSchemaById(id).canonicalString());
            Files.writeString(Path.of(arguments[0] + "-schemas.json"), "{" + String.join(",\n", schemas.values()) + "}\n");
          }
        }
        out.write(line + "}\n");
        out.flush();
      } catch (Exception error) {
        throw new RuntimeException(error);
      }
    }).build().run();
  }
}
