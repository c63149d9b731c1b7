"""Flat rows, merged shards, renamed topics and outboxes: Rowcast must write what real Debezium's transforms do."""

from collections.abc import Iterator

import pytest

from harness.debezium import json_converters, transforms
from harness.side_by_side import Bench, Form, Script, as_parameters, running_bench, selected_forms
from harness.topics import Topics

ROWS, SHARDS, OUTBOX = map(Script.read, ("rows.sql", "shards.sql", "outbox.sql"))
FORMATS = {"json": json_converters(schemas=False), "schemas": json_converters(schemas=True), "avro": {}}
STRINGS = {f"{side}.converter": "org.apache.kafka.connect.storage.StringConverter" for side in ("key", "value")}
TRANSACTIONS = {"provide.transaction.metadata": "true"}


@pytest.fixture(scope="module")
def bench(request: pytest.FixtureRequest, topics: Topics, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Bench]:
    with running_bench(topics, tmp_path_factory.mktemp("forms"), selected_forms(request)) as running:
        yield running


def in_each_format(label: str, script: Script, properties: dict[str, str], quick: str = "") -> list[Form]:
    """`quick` names the formats that `make test` runs."""
    return [
        Form(f"{label}-{name}", script, converters | properties, long=name not in quick.split())
        for name, converters in FORMATS.items()
    ]


def unwrap(deletes: str | None = None, options: dict[str, str] | None = None) -> dict[str, str]:
    mode = {"delete.tombstone.handling.mode": deletes} if deletes else {}
    return {"type": "io.debezium.transforms.ExtractNewRecordState"} | mode | (options or {})


def flat(deletes: str | None, quick: str) -> list[Form]:
    properties = transforms(unwrap=unwrap(deletes, {"add.headers": "op"}))
    return in_each_format(f"flat-{deletes or 'default'}", ROWS, properties, quick)


ADDED = (
    "op,table,db,name,connector,ts_ms,ts_us,ts_ns,source.ts_ms,snapshot,gtid,file,pos,row,thread,server_id,query,"
    "transaction.id,total_order,transaction.data_collection_order,source.table:origin"
)
PREFIXES = {"add.fields": "op,db:schema", "add.fields.prefix": "x_", "add.headers": "table", "add.headers.prefix": ""}
FLAT = [
    *flat(None, quick="json schemas"),
    *flat("tombstone", quick="avro"),
    *flat("delete-to-tombstone", quick="json"),
    *flat("drop", quick="json"),
    *flat("rewrite", quick="json avro"),
    *flat("rewrite-with-tombstone", quick="schemas"),
    *in_each_format(
        "flat-added",
        ROWS,
        TRANSACTIONS | transforms(unwrap=unwrap("rewrite", {"add.fields": ADDED, "add.headers": ADDED})),
        quick="schemas",
    ),
    *in_each_format("flat-prefixes", ROWS, transforms(unwrap=unwrap(None, PREFIXES))),
    *in_each_format("flat-no-tombstones", ROWS, {"tombstones.on.delete": "false"} | transforms(unwrap=unwrap())),
]


@pytest.mark.parametrize("form", as_parameters(FLAT))
def test_flat_records_are_those_of_extract_new_record_state(bench: Bench, form: Form) -> None:
    bench.written(form).assert_same()


MERGE = {
    "type": "io.debezium.transforms.ByLogicalTableRouter",
    "topic.regex": r"(.*)\.$DB\.orders_\d+",
    "topic.replacement": "$1.all.orders",
}
KEY_FIELD = {"key.field.name": "shard", "key.field.regex": r".*_(\d+)", "key.field.replacement": "s$1"}
REWRITE = unwrap("rewrite", {"add.fields": "table"})
MERGED = [
    *in_each_format("merged", SHARDS, TRANSACTIONS | transforms(merge=MERGE), quick="schemas avro"),
    *in_each_format("merged-key-field", SHARDS, transforms(merge=MERGE | KEY_FIELD), quick="json"),
    *in_each_format("merged-then-flat", SHARDS, transforms(merge=MERGE, unwrap=REWRITE), quick="schemas"),
    # With schemas, this order names each value's schema after its shard, and a merged topic has only one.
    Form("flat-then-merged-json", SHARDS, FORMATS["json"] | transforms(unwrap=REWRITE, merge=MERGE), long=True),
]


@pytest.mark.parametrize("form", as_parameters(MERGED))
def test_merged_shards_are_those_of_by_logical_table_router(bench: Bench, form: Form) -> None:
    written = bench.written(form)
    written.assert_same()
    assert any(topic.endswith(".all.orders") for topic in written.theirs)


def rename(regex: str, replacement: str) -> dict[str, str]:
    return {"type": "org.apache.kafka.connect.transforms.RegexRouter", "regex": regex, "replacement": replacement}


WITHOUT_DATABASE = rename(r"([^.]+)\.([^.]+)\.([^.]+)", "$1.renamed.$3")
RENAMED = [
    *in_each_format("renamed", SHARDS, transforms(rename=WITHOUT_DATABASE), quick="schemas"),
    *in_each_format(
        "renamed-twice",
        SHARDS,
        TRANSACTIONS | transforms(first=WITHOUT_DATABASE, second=rename("(?<all>.*)", "renamed.${all}")),
    ),
    *in_each_format(
        "merged-then-renamed", SHARDS, transforms(merge=MERGE, rename=rename(r"(.*)\.customers", "$1.renamed"))
    ),
]


@pytest.mark.parametrize("form", as_parameters(RENAMED))
def test_topics_are_renamed_as_by_regex_router(bench: Bench, form: Form) -> None:
    written = bench.written(form)
    written.assert_same()
    assert any("renamed" in topic for topic in written.theirs)


def outbox(
    options: dict[str, str], tables: str = "documents|texts|blobs|mixed", own_topics: bool = True
) -> dict[str, str]:
    router = {"type": "io.debezium.transforms.outbox.EventRouter"} | options
    if own_topics:
        router["route.topic.replacement"] = "$NAME.event.${routedByValue}"
    return {"table.include.list": ",".join(f"$DB.{table}" for table in tables.split("|"))} | transforms(outbox=router)


PLACED = {
    "table.fields.additional.placement": "type:header:eventType,amount:header,at:header,type:envelope:eventType,"
    "amount:envelope,part:partition",
    "route.tombstone.on.empty.payload": "true",
}
EXPANDED = {"table.expand.json.payload": "true"}
WITH_NULLS = EXPANDED | {"table.json.payload.null.behavior": "optional_bytes"}
OTHER_COLUMNS = {
    "table.field.event.key": "id",
    "table.field.event.id": "aggregateid",
    "table.field.event.payload": "type",
    "table.field.event.timestamp": "at",
    "route.topic.regex": ".*[-_](?<routedByValue>.*)",
}
BESIDE_A_TABLE = outbox({"predicate": "isOutbox"}, "documents|customers") | {
    "predicates": "isOutbox",
    "predicates.isOutbox.type": "org.apache.kafka.connect.transforms.predicates.TopicNameMatches",
    "predicates.isOutbox.pattern": r".*\.documents",
}
BYTES = {"value.converter": "io.debezium.converters.BinaryDataConverter"}
OUTBOXES = [
    Form("outbox-default-topics-json", OUTBOX, FORMATS["json"] | outbox({}, own_topics=False)),
    *in_each_format("outbox", OUTBOX, outbox({}), quick="avro"),
    # One route to a table: Debezium names the schema of all its routes after the first that it meets.
    *in_each_format("outbox-placed", OUTBOX, outbox(PLACED, "documents|texts|blobs"), quick="schemas"),
    *in_each_format("outbox-other-columns", OUTBOX, outbox(OTHER_COLUMNS), quick="json"),
    *in_each_format("outbox-beside-a-table", OUTBOX, BESIDE_A_TABLE),
    # StringConverter prints bytes as the name of a Java object.
    Form("outbox-strings", OUTBOX, STRINGS | outbox({}, "documents|texts")),
    Form("outbox-bytes", OUTBOX, STRINGS | BYTES | outbox({"table.field.event.key": "type"}, "blobs"), long=True),
    Form("outbox-expanded-json", OUTBOX, FORMATS["json"] | outbox(EXPANDED)),
    Form("outbox-expanded-schemas", OUTBOX, FORMATS["schemas"] | outbox(EXPANDED), long=True),
    Form("outbox-expanded-placed-json", OUTBOX, FORMATS["json"] | outbox(EXPANDED | PLACED, "documents"), long=True),
    Form("outbox-expanded-nulls-json", OUTBOX, FORMATS["json"] | outbox(WITH_NULLS), long=True),
    Form("outbox-expanded-nulls-schemas", OUTBOX, FORMATS["schemas"] | outbox(WITH_NULLS), long=True),
]


@pytest.mark.parametrize("form", as_parameters(OUTBOXES))
def test_outbox_events_are_those_of_event_router(bench: Bench, form: Form) -> None:
    written = bench.written(form)
    written.assert_same()
    assert any(".event." in topic for topic in written.theirs)
