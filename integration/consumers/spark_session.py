"""Answers each line of input, {"module": SOURCE, "question": "types" | "rows" | "stream"}, with a line of JSON."""

import json
import sys
import tempfile
import traceback
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

SETTINGS = {
    "spark.master": "local[1]",
    "spark.driver.extraClassPath": sys.argv[1],
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "1",
}
spark = SparkSession.builder.config(map=SETTINGS).getOrCreate()


def rows(frame: Any) -> list[Any]:
    def shown(name: str, kind: str) -> Any:
        column = F.col("`" + name.replace("`", "``") + "`")
        if kind == "timestamp":
            column = F.expr("TIMESTAMP_NTZ '1970-01-01'") + F.expr("INTERVAL '0.000001' SECOND") * F.unix_micros(column)
        return (F.hex(column) if kind == "binary" else column.cast("string")).alias(name)

    return [row.asDict() for row in frame.select(*(shown(*column) for column in frame.dtypes)).collect()]


def answer(source: str, question: str) -> Any:
    # A definition must give the right times in any zone.
    spark.conf.set("spark.sql.session.timeZone", "America/St_Johns")
    module: dict[str, Any] = {"__name__": "definition"}
    exec(source, module)
    if question != "stream":
        frame = module["table"](spark)
        return frame.dtypes if question == "types" else rows(frame)
    changes: list[Any] = []
    stream = spark.readStream.format("kafka").options(**module["OPTIONS"]).load().writeStream
    stream = stream.foreachBatch(lambda batch, _: changes.extend(rows(module["changes"](batch))))
    stream.trigger(availableNow=True).start(checkpointLocation=tempfile.mkdtemp(dir=".")).awaitTermination()
    return changes


for line in sys.stdin:
    request = json.loads(line)
    try:
        reply = {"output": answer(request["module"], request["question"])}
    except Exception:
        reply = {"error": traceback.format_exc()[:4000]}
    print(json.dumps(reply), flush=True)
