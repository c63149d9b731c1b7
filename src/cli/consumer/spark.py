"""Reads one table's topic with Spark 4 and its packages spark-sql-kafka-0-10 and spark-avro.

table(spark)     the table's rows as of now
changes(batch)   a batch of Kafka's records, decoded; for spark.readStream.format("kafka").options(**OPTIONS), call it
                 in foreachBatch
"""

import json
import urllib.request
from collections import namedtuple
from decimal import Decimal
from functools import reduce

from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.avro.functions import from_avro
from pyspark.sql.types import StructType

# `stored` is the type in the record, and `default` stands for the value in records from before the column was added.
Field = namedtuple("Field", "column name stored convert default", defaults=[lambda value: value, None])


def from_hex(text):
    return F.unhex(F.substr(text, F.lit(3)))


def date_from_text(text):
    return text.try_cast("date")


def local_from_text(text):
    return text.try_cast("timestamp_ntz")


def instant_from_text(text):
    return F.regexp_replace(text, "(?<!Z)$", "Z").try_cast("timestamp")


def local_from_micros(micros):
    return F.expr("TIMESTAMP_NTZ '1970-01-01 00:00:00'") + F.expr("INTERVAL '0.000001' SECOND") * micros


def unscaled(precision, scale):
    def decimal(value):
        return None if value is None else Decimal(f"{int.from_bytes(value, 'big', signed=True)}e-{scale}")

    return lambda value: F.udf(decimal, f"decimal({precision}, {scale})")(value)


# FACTS


def quoted(name):
    return "`" + name.replace("`", "``") + "`"


def writers_schema(schema_id):
    """With times as bare numbers, as the fields expect them, and with no more digits than Spark has."""

    def simplify(part):
        if part.get("logicalType") == "decimal":
            part["precision"] = min(part["precision"], 38)
        else:
            part.pop("logicalType", None)
        return part

    headers = {"Authorization": REGISTRY_AUTHORIZATION} if REGISTRY_AUTHORIZATION else {}
    request = urllib.request.Request(f"{REGISTRY}/schemas/ids/{schema_id}", headers=headers)
    with urllib.request.urlopen(request, timeout=60) as reply:
        return json.dumps(json.loads(json.load(reply)["schema"], object_hook=simplify))


def decoded(records, side, fields):
    """Frames whose column `side` is decoded: for Avro, one for each schema, which only fits its own records."""
    if not REGISTRY:
        schema = f"payload struct<{fields}>" if WRAPPED[side] else fields
        # A value that does not fit its type must not become null unnoticed.
        parsed = F.from_json(F.nullif(F.col(side).cast("string"), F.lit("null")), schema, {"mode": "FAILFAST"})
        return [records.withColumn(side, parsed.payload if WRAPPED[side] else parsed)]
    schema_id = F.conv(F.hex(F.substring(side, 2, 4)), 16, 10)
    frames = [records.where(F.col(side).isNull()).withColumn(side, F.lit(None).cast(f"struct<{fields}>"))]
    for (found,) in records.select(schema_id).distinct().dropna().collect():
        datum = from_avro(F.substr(side, F.lit(6)), writers_schema(found))
        frames.append(records.where(schema_id == found).withColumn(side, datum))
    return frames


def read(row, row_type, field):
    stored = F.lit(None).cast(field.stored)
    if isinstance(row_type, StructType) and field.name in row_type.names:
        stored, stored_type = row[field.name], row_type[field.name].dataType
        if not isinstance(stored_type, StructType):
            stored = stored.cast(field.stored)
        elif "member0" in stored_type.names:
            # A union of the column's type and its earlier ones. A record's own schema has the right one first.
            stored = stored.member0.cast(field.stored)
    if field.default is not None:
        stored = F.coalesce(stored, F.lit(field.default).cast(field.stored))
    return field.convert(stored).alias(field.column)


def selected(frame):
    row, row_type = frame.value, frame.schema["value"].dataType
    op = F.lit("u")
    if LAYOUT == "envelope":
        op = F.when(row.op.isin("d", "t"), row.op).otherwise("u")
        row, row_type = row.after, row_type["after"].dataType
    elif LAYOUT == "marked" and "__deleted" in row_type.names:
        op = F.when(row["__deleted"] == "true", "d").otherwise("u")
    return frame.select(
        *(read(row, row_type, field) for field in COLUMNS),
        *([frame.key[SHARD_FIELD].alias(SHARD_FIELD)] if SHARD_FIELD else []),
        F.when(frame.value.isNull(), "d").otherwise(op).alias(PREFIX + "op"),
        *(frame[name].alias(PREFIX + name) for name in ("key_bytes", "partition", "offset")),
    )


def changes(batch):
    """The table's columns, and after PREFIX: key_bytes, partition, offset and op.

    `op` is u for a row, d for the delete of that key, and t for the delete of all that came from that partition.
    """
    fields = ", ".join(f"{quoted(field.name)} {field.stored}" for field in COLUMNS)
    fields = {"envelope": f"op string, after struct<{fields}>", "marked": f"{fields}, __deleted string"}.get(
        LAYOUT, fields
    )
    frames = decoded(batch.withColumn("key_bytes", batch.key), "value", fields)
    if SHARD_FIELD:
        frames = [part for frame in frames for part in decoded(frame, "key", f"{quoted(SHARD_FIELD)} string")]
    return reduce(lambda all, one: all.union(one), map(selected, frames))


def table(spark):
    op, key, partition, offset = (PREFIX + name for name in ("op", "key_bytes", "partition", "offset"))
    # Kept, so that each schema's records are taken from the same reading of the topic.
    rows = changes(spark.read.format("kafka").options(**OPTIONS).load().localCheckpoint())
    last_truncate = F.max(F.when(rows[op] == "t", rows[offset])).over(Window.partitionBy(partition))
    is_current = rows[offset] > F.coalesce(last_truncate, F.lit(-1))
    if HAS_KEY:
        is_current &= rows[offset] == F.max(offset).over(Window.partitionBy(partition, key))
    rows = rows.withColumn(op, F.when(is_current, rows[op]))
    return rows.where(rows[op] == "u").drop(op, key, partition, offset)


if __name__ == "__main__":
    table(SparkSession.builder.getOrCreate()).show()
