"""`rowcast import-debezium` on transforms. test_debezium_forms.py compares the resulting records with Debezium's."""

import re
from pathlib import Path
from typing import Any

import pytest

from harness.importer import BASE, Importer

Options = dict[str, str]
PLAIN_JSON = BASE | {
    "include.schema.changes": "false",
    "key.converter": "org.apache.kafka.connect.json.JsonConverter",
    "key.converter.schemas.enable": "false",
    "value.converter": "org.apache.kafka.connect.json.JsonConverter",
    "value.converter.schemas.enable": "false",
    "value.converter.replace.null.with.default": "false",
}
SCHEMAS = {"key.converter.schemas.enable": "true", "value.converter.schemas.enable": "true"}
AVRO = dict.fromkeys(("key.converter", "value.converter"), "io.confluent.connect.avro.AvroConverter")
STRINGS = dict.fromkeys(("key.converter", "value.converter"), "org.apache.kafka.connect.storage.StringConverter")
LISTED = {"table.include.list": r"shop.orders,shop\.outbox,crm.orders"}

UNWRAP = {"type": "io.debezium.transforms.ExtractNewRecordState", "replace.null.with.default": "false"}
OUTBOX = {"type": "io.debezium.transforms.outbox.EventRouter"}
FILTER = {"type": "org.apache.kafka.connect.transforms.Filter"}
MERGE = {
    "type": "io.debezium.transforms.ByLogicalTableRouter",
    "topic.regex": r"app\.shard_\d+\.(?<table>.*)",
    "topic.replacement": "app.all.${table}",
}
MERGED = {"from": r"app\.shard_\d+\.(?<table>.*)", "to": "app.all.$${table}"}


@pytest.fixture
def importer(tmp_path: Path) -> Importer:
    return Importer(tmp_path)


def rename(regex: str, replacement: str) -> Options:
    return {"type": "org.apache.kafka.connect.transforms.RegexRouter", "regex": regex, "replacement": replacement}


def chain(*steps: Options) -> Options:
    """The steps are named a, b and so on. `when` and `unless` stand for a TopicNameMatches predicate."""
    aliases = "abcd"[: len(steps)]
    properties = {"transforms": ", ".join(aliases), "predicates": ",".join(aliases)}
    for alias, step in zip(aliases, steps, strict=True):
        options = dict(step)
        if "when" in step or "unless" in step:
            properties[f"predicates.{alias}.type"] = "org.apache.kafka.connect.transforms.predicates.TopicNameMatches"
            properties[f"predicates.{alias}.pattern"] = options.pop("when" if "when" in step else "unless")
            options |= {"predicate": alias, "negate": str("unless" in step)}
        properties |= {f"transforms.{alias}.{name}": value for name, value in options.items()}
    return PLAIN_JSON | properties


def setting(config: Any, table: str, name: str) -> Any:
    """As the manual says: the first rule that matches and has the setting, or else the section's."""

    def matches(pattern: str) -> bool:
        if pattern.startswith("/(?-i)"):
            return bool(re.fullmatch(pattern[6:-1], table))
        if pattern.startswith("/"):
            return bool(re.fullmatch(pattern[1:-1], table, re.IGNORECASE))
        return pattern in ("*", table)

    rules = [rule for rule in config["records"].get("tables", []) if name in rule and matches(rule["match"])]
    return rules[0][name] if rules else config["records"].get(name)


@pytest.mark.parametrize(
    ("options", "version", "deletes", "is_assumed"),
    [
        ({}, None, "tombstone", True),
        ({}, "3.2", "tombstone", False),
        ({}, "3.1.3.Final", "drop", False),
        ({"delete.tombstone.handling.mode": "Rewrite-With-Tombstone"}, None, "rewrite-with-tombstone", False),
        ({"delete.tombstone.handling.mode": "rewrite", "drop.tombstones": "false"}, "2.7", "rewrite", False),
        ({"delete.tombstone.handling.mode": "rewrite"}, "2.4", "drop", False),
        ({"drop.tombstones": "false"}, None, "delete-to-tombstone", True),
        ({"delete.handling.mode": "none"}, None, "tombstone", True),
        ({"delete.handling.mode": "rewrite"}, None, "rewrite", True),
        ({"delete.handling.mode": "rewrite", "drop.tombstones": "false"}, "3.0", "rewrite-with-tombstone", False),
        ({"delete.handling.mode": "rewrite", "drop.tombstones": "false"}, "3.6", "tombstone", False),
        ({"type": "io.debezium.transforms.UnwrapFromEnvelope"}, None, "drop", False),
    ],
    ids=str,
)
def test_deletes_follow_the_options_and_the_version(
    importer: Importer, options: Options, version: str | None, deletes: str, is_assumed: bool
) -> None:
    imported = importer.imported(chain(UNWRAP | options), f"--debezium-version {version}" if version else "")
    assert (imported.config["records"]["envelope"], imported.config["records"]["flat"]) == (
        "flat",
        {"deletes": deletes},
    )
    assert ["--debezium-version" in remark for remark in imported.assumed] == [True] * is_assumed
    assert imported.differs == []


def test_there_is_no_tombstone_to_keep_if_the_connector_sends_none(importer: Importer) -> None:
    properties = chain(UNWRAP | {"drop.tombstones": "false"}) | {"tombstones.on.delete": "false"}
    assert importer.imported(properties).config["records"]["flat"]["deletes"] == "drop"


def test_added_fields_and_headers_are_carried_over(importer: Importer) -> None:
    options = {"add.fields": "op, source.ts_ms:when", "add.headers": "db,transaction.id", "add.headers.prefix": ""}
    imported = importer.imported(chain(UNWRAP | options))
    assert imported.config["records"]["flat"] == {
        "deletes": "tombstone",
        "fields": ["op", "source.ts_ms:when"],
        "headers": ["db", "transaction.id"],
        "header_prefix": "",
    }
    assert imported.differs + imported.left == []


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([rename(r"([^.]+)\.([^.]+)\.([^.]+)", "$3")], [{"from": r"([^.]+)\.([^.]+)\.([^.]+)", "to": "$3"}]),
        ([MERGE], [MERGED | {"merge": True}]),
        ([MERGE, rename("(.*)", "x.$1")], [MERGED | {"merge": True}, {"from": "(.*)", "to": "x.$1"}]),
        ([rename("(.*)", "$1_x"), MERGE], [{"from": "(.*)", "to": "$1_x"}, MERGED | {"merge": True}]),
        (
            [MERGE | {"type": "io.debezium.transforms.ToLogicalTopicRouter"}],
            [MERGED | {"merge": {"field": "__dbz__sourceIdentifier"}}],
        ),
        (
            [
                MERGE
                | {"key.field.name": "shard", "key.field.regex": r".*_(?<n>\d+).*", "key.field.replacement": "${n}"}
            ],
            [MERGED | {"merge": {"field": "shard", "from": r".*_(?<n>\d+).*", "to": "$${n}"}}],
        ),
        ([MERGE | {"key.enforce.uniqueness": "false"}], [MERGED]),
        ([rename("(.*)", "x.$1") | {"when": r"app\.(a|b)\..*"}], [{"from": r"((?:app\.(a|b)\..*))", "to": "x.$1"}]),
        ([rename(r"app\.(.*)", "$1") | {"unless": "__debezium-heartbeat.*"}], [{"from": r"app\.(.*)", "to": "$1"}]),
    ],
)
def test_routers_become_renames_in_their_order(importer: Importer, steps: list[Options], expected: object) -> None:
    imported = importer.imported(chain(*steps))
    assert imported.config["kafka"]["topics"]["rename"] == expected
    assert imported.differs + imported.left == []


def test_a_routers_predicate_is_worked_out_for_listed_tables(importer: Importer) -> None:
    imported = importer.imported(chain(rename(r".*\.(.*)", "$1") | {"unless": ".*crm.*"}) | LISTED)
    assert imported.config["kafka"]["topics"]["rename"] == [
        {"from": r"app\.shop\.orders", "to": "orders"},
        {"from": r"app\.shop\.outbox", "to": "outbox"},
    ]
    assert imported.differs + imported.assumed == []


@pytest.mark.parametrize("properties", [chain(rename(r".*\.(.*)", "$1")) | LISTED, chain(rename(".*", "all"))])
def test_tables_that_share_a_topic_are_merged_and_their_new_keys_said(importer: Importer, properties: Options) -> None:
    imported = importer.imported(properties)
    assert imported.config["kafka"]["topics"]["rename"][0]["merge"] is True
    assert ["change partition" in remark for remark in imported.differs] == [True]


def test_every_option_of_an_outbox_is_carried_over(importer: Importer) -> None:
    options = {
        "route.by.field": "kind",
        "route.topic.replacement": "${routedByValue}.events",
        "table.field.event.key": "owner",
        "table.field.event.payload": "body",
        "table.field.event.id": "uuid",
        "table.field.event.timestamp": "at",
        "table.fields.additional.placement": "type:header:eventType, at:header,type:envelope:t,part:partition",
        "table.expand.json.payload": "true",
        "table.json.payload.null.behavior": "optional_bytes",
        "route.tombstone.on.empty.payload": "true",
        "table.op.invalid.behavior": "fatal",
    }
    imported = importer.imported(chain(OUTBOX | options))
    assert setting(imported.config, "any.table", "outbox") == {
        "route_by": "kind",
        "topic": "{value}.events",
        "key": "owner",
        "payload": "body",
        "id": "uuid",
        "timestamp": "at",
        "headers": ["type:eventType", "at"],
        "fields": ["type:t"],
        "partition": "part",
        "expand_json": True,
        "keep_nulls": True,
        "tombstone_on_empty": True,
        "updates": "stop",
    }
    assert imported.differs + imported.assumed + imported.left == []


DELEGATING = {
    "value.converter": "io.debezium.converters.BinaryDataConverter",
    "value.converter.delegate.converter.type": "org.apache.kafka.connect.json.JsonConverter",
    "value.converter.delegate.converter.type.schemas.enable": "false",
}


@pytest.mark.parametrize(
    ("options", "converters", "expected"),
    [
        ({}, STRINGS, {"raw_key": True, "raw_payload": True}),
        ({}, {"key.converter": STRINGS["key.converter"]}, {"raw_key": True}),
        ({}, {"value.converter": "org.apache.kafka.connect.converters.ByteArrayConverter"}, {"raw_payload": True}),
        ({}, DELEGATING, {"raw_payload": True}),
        ({"table.expand.json.payload": "true"}, DELEGATING, {"expand_json": True}),
        ({"route.topic.regex": "(.*)", "route.topic.replacement": "$1"}, {}, {"topic": "{value}"}),
    ],
)
def test_an_outboxs_converters_and_routes(
    importer: Importer, options: Options, converters: Options, expected: dict[str, Any]
) -> None:
    imported = importer.imported(chain(OUTBOX | options) | converters)
    assert setting(imported.config, "shop.outbox", "outbox") == {"topic": "outbox.event.{value}"} | expected
    assert (imported.config["format"], imported.differs) == ("json", [])


def test_a_custom_route_keeps_its_fixed_text_in_the_topic(importer: Importer) -> None:
    imported = importer.imported(chain(OUTBOX | {"route.topic.regex": r"v\d-(?<routedByValue>.*)"}))
    assert setting(imported.config, "shop.outbox", "outbox") == {
        "topic": "outbox.event.{value}",
        "rewrite": {"from": r"v\d-(?<routedByValue>.*)", "to": "$${routedByValue}"},
    }
    assert imported.differing == {"transforms.a.route.topic.regex"}


def test_an_outbox_whose_rows_name_the_whole_topic_is_told_of_the_limit(importer: Importer) -> None:
    imported = importer.imported(chain(OUTBOX | {"route.topic.replacement": "${routedByValue}"}))
    assert ["max_topics" in remark for remark in imported.assumed] == [True]


TABLES = ("shop.outbox", "shop.orders", "shop.outbox_old", "myshop.outbox", "shop.Outbox", "outbox.t")


@pytest.mark.parametrize(
    "pattern",
    [r"app\.shop\.outbox", r"^app.shop.outbox$", r".*\.shop\.outbox", ".*outbox.*", r"[^.]+\.\w+\.(outbox|orders)"],
)
def test_predicates_select_the_tables_whose_topics_they_match(importer: Importer, pattern: str) -> None:
    for first, second in (("when", "unless"), ("unless", "when")):
        imported = importer.imported(chain(UNWRAP | {second: pattern}, OUTBOX | {first: pattern}))
        for table in TABLES:
            is_outbox = bool(re.fullmatch(pattern, f"app.{table}")) == (first == "when")
            assert bool(setting(imported.config, table, "outbox")) == is_outbox, table
            assert (setting(imported.config, table, "envelope") == "flat") != is_outbox, table
        assert imported.differs + imported.left == []


def test_a_predicate_sees_the_topic_that_earlier_routers_made(importer: Importer) -> None:
    properties = chain(rename(r"app\.crm\.(.*)", "people.$1"), UNWRAP | {"when": r"people\..*"})
    config = importer.imported(properties | LISTED).config
    assert [setting(config, table, "envelope") for table in ("crm.orders", "shop.orders")] == ["flat", None]
    assert importer.imported(properties).differing == {"transforms.b.predicate"}


def test_connects_filter_becomes_a_list_of_tables_or_drops_tombstones(importer: Importer) -> None:
    source = importer.imported(chain(FILTER | {"when": r"app\.shop\.cards"})).config["source"]
    assert source["exclude"] == ["shop.cards"]
    keeping = chain(FILTER | {"unless": r"app\.shop\.orders"})
    assert importer.imported(keeping).config["source"]["tables"] == ["shop.orders"]
    assert importer.imported(keeping | LISTED).config["source"]["exclude"] == [r"/crm\.orders/", r"/shop\.outbox/"]
    is_tombstone = {"predicates.p.type": "org.apache.kafka.connect.transforms.predicates.RecordIsTombstone"}
    assert importer.imported(chain(FILTER | {"predicate": "p"}) | is_tombstone).config["records"]["tombstones"] is False


ON_OUTBOX = {"when": r".*\.outbox"}
HAS_HEADER = {"predicates.p.type": "org.apache.kafka.connect.transforms.predicates.HasHeaderKey"}


@pytest.mark.parametrize(
    ("properties", "named"),
    [
        (chain(UNWRAP | {"route.by.field": "kind"}), "transforms.a.route.by.field"),
        (chain(UNWRAP | {"add.fields": "op,lsn"}), "transforms.a.add.fields"),
        (chain(UNWRAP | {"add.fields": "op,db:op"}), "transforms.a.add.fields"),
        (chain(UNWRAP | {"add.fields": "op:an-op"}) | AVRO, "transforms.a.add.fields"),
        (chain(UNWRAP | {"replace.null.with.default": "true"}), "transforms.a.replace.null.with.default"),
        (
            chain(UNWRAP | {"delete.handling.mode": "none", "drop.tombstones": "false"}),
            "transforms.a.delete.handling.mode",
        ),
        (chain(UNWRAP | {"predicate": "p"}) | HAS_HEADER, "transforms.a.predicate"),
        (chain(UNWRAP | ON_OUTBOX, UNWRAP | {"add.fields": "op"}), "transforms.b.type"),
        (chain(UNWRAP, MERGE) | SCHEMAS, "transforms.b.type"),
        (chain(UNWRAP, OUTBOX), "transforms.b.type"),
        (chain(rename("(?!x)(.*)", "$1")), "transforms.a.regex"),
        (chain(rename("(.*)", "$2")), "transforms.a.regex"),
        (chain(rename("(.*)", "a b.$1")), "transforms.a.regex"),
        (chain(rename("(.*)", "${file:/names:prefix}.$1")), "transforms.a.regex"),
        (chain(rename(r"app\.(.*)", "$1") | {"unless": ".*crm.*"}), "transforms.a.predicate"),
        (chain(MERGE | {"key.field.name": "the-shard"}) | AVRO, "transforms.a.key.field.name"),
        (chain(MERGE | {"key.enforce.uniqueness": "false"}) | SCHEMAS, "transforms.a.key.enforce.uniqueness"),
        (chain(MERGE | {"topic.regex": "(?<table>.*)"}) | {"heartbeat.interval.ms": "1000"}, "transforms"),
        (chain(rename(r"(\w+)\.(\w+)\.(\w+)", "$3"), OUTBOX), "transforms"),
        (chain(OUTBOX | {"table.expand.json.payload": "true"}) | AVRO, "transforms.a.table.expand.json.payload"),
        (chain(OUTBOX | ON_OUTBOX) | {"key.converter": STRINGS["key.converter"]}, "key.converter"),
        (chain({"type": "org.apache.kafka.connect.transforms.ExtractField$Key", "field": "id"}), "transforms.a.type"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_reproduced_is_said(importer: Importer, properties: Options, named: str) -> None:
    assert importer.imported(properties).differing - {"value.converter.ignore.default.for.nullables"} == {named}


@pytest.mark.parametrize(
    ("properties", "named"),
    [
        (chain(OUTBOX | {"predicate": "p"}) | HAS_HEADER, "transforms.a.predicate"),
        (chain(OUTBOX | {"predicate": "undefined"}), "transforms.a.predicate"),
        (chain(OUTBOX | {"when": "(?i).*outbox"}), "transforms.a.predicate"),
        (chain(OUTBOX | {"when": r"other\.shop\.outbox"}), "transforms.a.predicate"),
        (chain(rename("(.*)", "x.$1"), OUTBOX | ON_OUTBOX), "transforms.b.predicate"),
        (chain(OUTBOX | {"unless": r".*\.outbox"}, OUTBOX | ON_OUTBOX), "transforms.b.predicate"),
        (chain(OUTBOX | {"route.topic.regex": "(?=a)(?<routedByValue>.*)"}), "transforms.a.route.topic.regex"),
        (chain(OUTBOX | {"table.field.event.payload": "${env:COLUMN}"}), "transforms.a.table.field.event.payload"),
        (chain(OUTBOX | {"table.fields.additional.placement": "type"}), "transforms.a.table.fields.additional"),
        (chain({"type": "com.example.OurOutboxRouter"}), "transforms.a.type"),
        (chain({"type": "org.apache.kafka.connect.transforms.ExtractField$Value", "field": "id"}), "transforms.a.type"),
        (chain(UNWRAP | {"drop.fields.header.name": "hidden"}), "transforms.a.drop.fields.header.name"),
        (chain(FILTER | ON_OUTBOX | {"type": "io.debezium.transforms.Filter", "condition": "x"}), "transforms.a.type"),
        (chain(OUTBOX | ON_OUTBOX, FILTER | {"when": "outbox.event.secret"}), "transforms.b.type"),
        (chain(FILTER | {"unless": ".*orders"}) | {"table.include.list": "shop.*"}, "transforms.a.type"),
        (PLAIN_JSON | {"transforms": "${env:CHAIN}"}, "transforms"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_would_expose_data_is_refused(importer: Importer, properties: Options, named: str) -> None:
    assert named in importer.refusal(properties)
