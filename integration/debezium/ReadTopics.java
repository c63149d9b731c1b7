import com.fasterxml.jackson.databind.ObjectMapper;
import io.confluent.kafka.serializers.KafkaAvroDeserializer;
import java.io.BufferedOutputStream;
import java.io.IOException;
import java.io.OutputStream;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.avro.generic.GenericRecord;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;

/**
 * Reads topics from start to end as a Java application would, with Confluent's deserializer, and prints one JSON
 * line per record. Bytes are printed in hex, and logical types as the Avro type beneath them.
 *
 * <p>Arguments: BROKERS REGISTRY_URL TOPIC...
 */
public final class ReadTopics {
    private static final ObjectMapper JSON = new ObjectMapper();

    public static void main(String[] arguments) throws IOException {
        Map<String, Object> settings = Map.of(
                "bootstrap.servers", arguments[0],
                "schema.registry.url", arguments[1],
                "isolation.level", "read_committed",
                "key.deserializer", KafkaAvroDeserializer.class,
                "value.deserializer", KafkaAvroDeserializer.class);
        try (var consumer = new KafkaConsumer<Object, Object>(settings);
                var out = new BufferedOutputStream(System.out)) {
            List<TopicPartition> partitions = Arrays.stream(arguments)
                    .skip(2)
                    .flatMap(topic -> consumer.partitionsFor(topic).stream())
                    .map(info -> new TopicPartition(info.topic(), info.partition()))
                    .toList();
            consumer.assign(partitions);
            consumer.seekToBeginning(partitions);
            Map<TopicPartition, Long> ends = consumer.endOffsets(partitions);
            while (partitions.stream().anyMatch(partition -> consumer.position(partition) < ends.get(partition))) {
                for (var record : consumer.poll(Duration.ofMillis(100))) {
                    print(record, out);
                }
            }
        }
    }

    private static void print(ConsumerRecord<Object, Object> record, OutputStream out) throws IOException {
        var line = new LinkedHashMap<String, Object>();
        line.put("topic", record.topic());
        line.put("partition", record.partition());
        line.put("key", plain(record.key()));
        line.put("value", plain(record.value()));
        out.write(JSON.writeValueAsBytes(line));
        out.write('\n');
    }

    private static Object plain(Object value) {
        if (value instanceof GenericRecord record) {
            var fields = new LinkedHashMap<String, Object>();
            record.getSchema().getFields().forEach(field -> fields.put(field.name(), plain(record.get(field.pos()))));
            return fields;
        }
        if (value instanceof List<?> items) {
            return items.stream().map(ReadTopics::plain).toList();
        }
        if (value instanceof ByteBuffer buffer) {
            var bytes = new byte[buffer.remaining()];
            buffer.duplicate().get(bytes);
            return HexFormat.of().formatHex(bytes);
        }
        return value instanceof CharSequence ? value.toString() : value;
    }
}
