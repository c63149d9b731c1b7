import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.PrintWriter;
import java.math.BigDecimal;
import java.nio.charset.StandardCharsets;
import java.time.temporal.Temporal;
import java.util.ArrayList;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.table.api.EnvironmentSettings;
import org.apache.flink.table.api.TableEnvironment;
import org.apache.flink.table.api.TableResult;
import org.apache.flink.types.Row;

/**
 * Runs Flink SQL jobs, one at a time, in a JVM that stays warm.
 *
 * <p>Each line of input is {"statements": [...], "output": PATH}, and ends the job before it. The last statement is a
 * query. PATH gets a line of JSON with its columns, then one for each change of its result, or for an error.
 */
public class FlinkJobs {
    private static final ObjectMapper JSON = new ObjectMapper();
    private static final Map<String, String> SETTINGS = Map.of(
            "parallelism.default", "1",
            "restart-strategy.type", "none",
            // A definition must give the right times in any zone.
            "table.local-time-zone", "America/St_Johns",
            "rest.address", "127.0.0.1",
            "rest.bind-address", "127.0.0.1",
            "jobmanager.bind-host", "127.0.0.1",
            "taskmanager.host", "127.0.0.1",
            "taskmanager.bind-host", "127.0.0.1");

    public static void main(String[] arguments) throws Exception {
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        TableResult running = null;
        for (String line; (line = input.readLine()) != null; ) {
            if (running != null) {
                cancel(running);
            }
            JsonNode request = JSON.readTree(line);
            running = start(request.get("statements"), new PrintWriter(request.get("output").asText(), "UTF-8"));
        }
        System.exit(0);
    }

    private static void cancel(TableResult job) {
        try {
            job.getJobClient().orElseThrow().cancel().get();
        } catch (Exception alreadyEnded) {
            // Its output has the reason.
        }
    }

    private static TableResult start(JsonNode statements, PrintWriter output) {
        try {
            TableEnvironment tables = TableEnvironment.create(
                    EnvironmentSettings.newInstance().withConfiguration(Configuration.fromMap(SETTINGS)).build());
            TableResult last = null;
            for (JsonNode statement : statements) {
                last = tables.executeSql(statement.asText());
            }
            TableResult query = last;
            new Thread(() -> follow(query, output)).start();
            return query;
        } catch (Throwable error) {
            report(error, output);
            return null;
        }
    }

    private static void follow(TableResult query, PrintWriter output) {
        try {
            List<Object> columns = new ArrayList<>();
            query.getResolvedSchema().getColumns()
                    .forEach(column -> columns.add(List.of(column.getName(), column.getDataType().toString())));
            write(Map.of("columns", columns), output);
            query.collect().forEachRemaining(
                    row -> write(Map.of("kind", row.getKind().shortString(), "row", plain(row)), output));
        } catch (Throwable error) {
            report(error, output);
        }
    }

    private static Object plain(Object value) {
        if (value instanceof Row row) {
            List<Object> fields = new ArrayList<>();
            for (int index = 0; index < row.getArity(); index++) {
                fields.add(plain(row.getField(index)));
            }
            return fields;
        }
        if (value instanceof byte[] bytes) {
            return HexFormat.of().formatHex(bytes);
        }
        if (value instanceof BigDecimal number) {
            return number.toPlainString();
        }
        return value instanceof Temporal ? value.toString() : value;
    }

    private static void report(Throwable error, PrintWriter output) {
        List<String> causes = new ArrayList<>();
        for (Throwable cause = error; cause != null; cause = cause.getCause()) {
            causes.add(cause.toString());
        }
        write(Map.of("error", String.join("\n", causes)), output);
    }

    private static void write(Object line, PrintWriter output) {
        output.println(JSON.valueToTree(line).toString());
        output.flush();
    }
}
