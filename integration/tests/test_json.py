"""`format: json`, with no registry. test_json_verify.py holds its values against SELECT."""

import json
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import pytest

from harness import stack
from harness.cases import case_named
from harness.connector import JSON, Connector, Settings, rowcast
from harness.database import Database
from harness.loss import lose
from harness.verify import EQUAL, verdict
from harness.watch import stop_message

long = pytest.mark.long
one_flavour = pytest.mark.parametrize("flavour", ["mariadb"])
SCHEMAS = {"json": {"schemas": True}}
STYLES: dict[str, Settings] = {"plain": {}, "debezium-schemas": {"types": "debezium", **SCHEMAS}}
both_styles = pytest.mark.parametrize("style", ["plain", pytest.param("debezium-schemas", marks=long)])


@pytest.fixture
def connector(db: Database, make_connector: Callable[..., Connector]) -> Connector:
    return make_connector(db, JSON)


def start_table(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v INT NOT NULL)", "INSERT INTO t VALUES (1, 0)")
    connector.catch_up()


def stop(connector: Connector) -> str:
    """Nothing may be published."""
    known = len(connector.records("t"))
    message = stop_message(connector.spawn("run", "--until-caught-up"))
    assert len(connector.records("t")) == known
    return message


@long
def test_values_are_what_decode_and_tail_print(db: Database, connector: Connector) -> None:
    for case in ("binary-padding", "bit-widths", "decimal-edges", "float-edges", "spatial", "time-edges", "zero-dates"):
        case_named(case).load(db)
    case_named("non-utf8-charsets").load(db)
    case_named("old-dates-and-time-zones").load(db)
    connector.catch_up()
    start = connector.config["source"]["start"]
    decoded = rowcast("decode", db.server.url, "--start", start, "--table", f"{db.name}.*").json_lines

    def changes(lines: list[Any]) -> list[Any]:
        found = [(line["source"]["table"], line["op"], line["before"], line["after"]) for line in lines]
        return sorted(found, key=lambda change: change[0])

    published = [record.json for record in connector.topics.read(*connector.topic_names()) if record.raw_value]
    assert len(decoded) > 20
    assert changes(published) == changes(decoded)
    assert changes(connector.command("tail").json_lines) == changes(decoded)


@one_flavour
@pytest.mark.parametrize("types", ["avro", pytest.param("debezium", marks=long)])
@pytest.mark.parametrize("schemas", [False, pytest.param(True, marks=long)], ids=["bare", "wrapped"])
def test_keys_keep_their_bytes_through_widenings_renames_and_restarts(
    db: Database, connector: Connector, types: str, schemas: bool
) -> None:
    connector.configure({"types": types, "json": {"schemas": schemas}, "kafka": {"topics": {"partitions": 3}}})
    start_table(db, connector)
    for alters in (("MODIFY id BIGINT", "CHANGE id code BIGINT"), ("MODIFY code BIGINT UNSIGNED",)):
        for alter in alters:
            db.execute(f"ALTER TABLE t {alter}", "UPDATE t SET v = v + 1")
        connector.catch_up()
    large = 2**64 - 1 if types == "avro" else 2**63 - 1
    db.execute(f"INSERT INTO t VALUES ({large}, 0)", "UPDATE t SET v = v + 1")
    connector.catch_up()
    records = connector.records("t")
    assert sorted(record.key["id"] for record in records) == [1] * 5 + [large] * 2
    assert len({(record.raw_key, record.partition) for record in records}) == 2
    assert connector.assert_replay_matches() == 2
    assert verdict(connector, "t") == EQUAL


@long
@one_flavour
@pytest.mark.parametrize("change", ["another column", "another type", "key_schemas"])
def test_other_key_bytes_need_consent(db: Database, connector: Connector, change: str) -> None:
    start_table(db, connector)
    if change == "key_schemas":
        connector.configure({"json": {"key_schemas": True}})
    else:
        alter = "MODIFY id VARCHAR(9)" if change == "another type" else "DROP PRIMARY KEY, ADD PRIMARY KEY (id, v)"
        db.execute(f"ALTER TABLE t {alter}")
    db.execute("INSERT INTO t VALUES (2, 0)")
    subject = f"{connector.topic('t')}-key"
    assert f"{subject} to registry.relax" in stop(connector)
    connector.configure({"registry": {"relax": [subject]}})
    connector.catch_up()
    connector.configure({"registry": None, "repair": {"mode": "auto"}})
    connector.command("repair", f"{db.name}.t")
    connector.catch_up()
    keys = {record.raw_key: record for record in connector.records("t")}
    assert keys.pop(b'{"id":1}').raw_value is None
    assert sorted(record.after["id"] for record in keys.values()) in ([1, 2], ["1", "2"])
    assert {record.key_schema is not None for record in keys.values()} == {change == "key_schemas"}
    assert verdict(connector, "t") == EQUAL


@long
@one_flavour
@pytest.mark.parametrize("first", ["avro", "json"])
def test_a_topic_does_not_change_its_format(db: Database, connector: Connector, first: str) -> None:
    connector.configure({"format": first, "registry": {"url": connector.registry.url}})
    start_table(db, connector)
    connector.configure({"format": "json" if first == "avro" else "avro"})
    db.execute("INSERT INTO t VALUES (2, 0)")
    message = stop(connector)
    assert connector.topic("t") in message
    assert f"records that are not {'JSON' if first == 'avro' else 'Avro'}" in message
    connector.configure({"format": first})
    connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == 2


@long
@one_flavour
@both_styles
def test_keys_keep_their_bytes_when_the_topic_of_schemas_is_lost(
    db: Database, connector: Connector, style: str
) -> None:
    connector.configure(STYLES[style])
    start_table(db, connector)
    assert connector.topics.settings(connector.schema_topic)["cleanup.policy"] == "compact"
    db.execute("ALTER TABLE t MODIFY id BIGINT", "INSERT INTO t VALUES (2, 0)", "DELETE FROM t WHERE id = 2")
    connector.catch_up()
    lose(connector.topics, connector.schema_topic)
    assert verdict(connector, "t") == EQUAL
    db.execute("UPDATE t SET v = 1")
    connector.catch_up()
    first, *_, last = connector.records("t")
    assert (last.op, last.raw_key) == ("u", first.raw_key)
    assert verdict(connector, "t") == EQUAL


@long
@one_flavour
def test_a_renamed_key_stops_it_once_the_topic_of_schemas_is_lost(db: Database, connector: Connector) -> None:
    start_table(db, connector)
    db.execute("ALTER TABLE t CHANGE id code INT", "UPDATE t SET v = 1")
    connector.catch_up()
    lose(connector.topics, connector.schema_topic)
    db.execute("UPDATE t SET v = 2")
    assert f"{connector.topic('t')}-key" in stop(connector)


LOSSES: dict[str, Settings] = {
    "envelopes": {},
    "wrapped": STYLES["debezium-schemas"],
    "flat": {"records": {"envelope": "flat"}},
    "flat avro": {"format": "avro", "records": {"envelope": "flat"}},
    "merged": {"records": {"tables": [{"match": "*.t", "topic": "{name}.all", "merge": True}]}},
    "renamed": {"kafka": {"topics": {"rename": [{"from": r"([^.]+)\..*\.t", "to": "$1.renamed"}]}}},
}


@one_flavour
@pytest.mark.parametrize("form", [pytest.param(form, marks=() if form == "flat" else long) for form in LOSSES])
def test_a_lost_checkpoint_is_noticed(db: Database, connector: Connector, form: str) -> None:
    connector.configure({**LOSSES[form], "registry": {"url": connector.registry.url}})
    start_table(db, connector)
    lose(connector.topics, connector.checkpoint_topic)
    assert "no checkpoint" in stop(connector)
    assert "no checkpoint" in connector.command("check", status=1).stdout


@long
@one_flavour
@both_styles
def test_a_truncate_reaches_every_partition_and_tail_once(db: Database, connector: Connector, style: str) -> None:
    connector.configure({**STYLES[style], "kafka": {"topics": {"partitions": 3}}})
    start_table(db, connector)
    db.execute("TRUNCATE t", "INSERT INTO t VALUES (2, 0)", "CREATE TABLE unseen (id INT)", "TRUNCATE unseen")
    db.execute("DROP TABLE t", "CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (3)")
    connector.catch_up()
    markers = [record for record in connector.records("t") if record.op == "t"]
    assert [(m.partition, m.raw_key, m.before, m.after) for m in markers] == [(n // 2, *[None] * 3) for n in range(6)]
    assert {marker.schema is None for marker in markers} == {style == "plain"}
    assert connector.assert_replay_matches(exact=True) == 1
    assert sorted(line["op"] for line in connector.command("tail", f"{db.name}.t").json_lines) == list("ccctt")
    connector.command("verify")


@long
@one_flavour
@both_styles
def test_the_extra_topics_are_json_too(db: Database, connector: Connector, style: str) -> None:
    connector.configure({**STYLES[style], "extra_topics": {"transactions": True, "ddl": True, "heartbeat_seconds": 1}})
    create = "CREATE TABLE t (id INT PRIMARY KEY) COMMENT 'grüß \"\\\\'"
    db.execute(create, "INSERT INTO t VALUES (1), (2)")
    connector.start()
    begin, end = connector.topics.wait_for(f"{connector.name}.transaction", 2)
    (ddl,) = connector.topics.wait_for(f"{connector.name}.ddl", 1)
    beat = connector.topics.wait_for(f"__debezium-heartbeat.{connector.name}", 1)[0]
    row = connector.wait_for("t", 2)[1]
    gtid = row.source["gtid"]
    assert row.value["transaction"] == {"id": gtid, "total_order": 2, "data_collection_order": 2}
    assert (begin.key, begin.value["status"], begin.value["event_count"]) == ({"id": gtid}, "BEGIN", None)
    assert end.value["data_collections"] == [{"data_collection": f"{db.name}.t", "event_count": 2}]
    assert (ddl.key, ddl.value["ddl"]) == ({"databaseName": db.name}, create)
    assert (beat.key, list(beat.value)) == ({"serverName": connector.name}, ["ts_ms"])
    for record in (begin, end, ddl, beat):
        if style == "plain":
            assert json.loads(record.raw_value or b"") == record.value
        else:
            assert [field["field"] for field in record.schema["fields"]] == list(record.value)


@one_flavour
@both_styles
def test_hidden_columns_stay_hidden(db: Database, connector: Connector, style: str) -> None:
    rules: Any = {"email": {"hash": True}, "pin": {"exclude": True}, "born": {"mask": '"?"'}, "note": {"truncate": 2}}
    columns = [{"match": f"{db.name}.t.{name}", **rule} for name, rule in rules.items()]
    connector.configure({**STYLES[style], "records": {"hash_key": "key", "columns": columns}})
    db.execute(
        "SET sql_mode = ''",
        "CREATE TABLE t (email VARCHAR(20) PRIMARY KEY, pin CHAR(6) DEFAULT 'SECRET', born DATE, note TEXT)",
        "INSERT INTO t VALUES ('SECRET', 'SECRET', '1987-00-00', 'ü🌲SECRET')",
    )
    connector.catch_up()
    (record,) = connector.records("t")
    assert record.after == {"email": record.key["email"], "born": '"?"', "note": "ü🌲"}
    for written in connector.topics.read(connector.topic("t"), connector.schema_topic):
        text = repr((written.raw_key, written.raw_value, written.header_list))
        assert "SECRET" not in text
        assert "1987-00" not in text
    assert verdict(connector, "t") == EQUAL


@long
@one_flavour
def test_names_are_as_in_sql_unless_avros_are_asked_for(
    db: Database, connector: Connector, make_connector: Callable[..., Connector]
) -> None:
    adjusted = make_connector(db, {**JSON, "types": "debezium", "json": {"avro_field_names": True}})
    db.execute('CREATE TABLE t (`1 "id"` INT PRIMARY KEY, `a-b` INT)', "INSERT INTO t VALUES (1, 2)")
    for each, names in ((connector, ['1 "id"', "a-b"]), (adjusted, ["_1__id_", "a_b"])):
        each.catch_up()
        (record,) = each.records("t")
        assert (list(record.key), list(record.after)) == (names[:1], names)
        assert verdict(each, "t") == EQUAL


@one_flavour
def test_check_passes_without_a_registry_and_changes_nothing(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    assert {line.split()[0] for line in connector.command("check").stdout.splitlines()} == {"ok"}
    assert [topic for topic in connector.topics.names() if connector.name in topic] == []


@one_flavour
def test_check_warns_where_debeziums_one_truncate_would_be_several(db: Database, connector: Connector) -> None:
    def is_warned(changes: Settings) -> bool:
        connector.configure(changes)
        warnings = connector.command("check").stdout.partition("warn")[2]
        return "TRUNCATE" in warnings and "skip_operations" in warnings

    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    assert not is_warned({"types": "debezium"})
    assert not is_warned({"types": "avro", "kafka": {"topics": {"partitions": 3}}})
    assert is_warned({"types": "debezium"})
    assert not is_warned({"records": {"skip_operations": ["t"]}})
    assert not is_warned({"records": {"skip_operations": None, "envelope": "flat"}})
    connector.configure({"records": None})
    connector.catch_up()
    assert is_warned({"kafka": {"topics": {"partitions": 1}}})


def flat(**options: Any) -> Settings:
    return {"records": {"flat": options}}


def rule(**options: Any) -> Settings:
    return {"records": {"tables": [{"match": "a.b", **options}]}}


def rename(**options: Any) -> Settings:
    return {"kafka": {"topics": {"rename": [{"from": "(a)", "to": "b"} | options]}}}


# With words that the error must have.
BAD_SETTINGS: list[tuple[Settings, str]] = [
    ({"format": "xml"}, "json"),
    ({"format": "avro"}, "registry.url"),
    ({"format": "avro", "registry": {"url": "http://127.0.0.1:1"}, **SCHEMAS}, "format: json"),
    ({"json": {"schema": True}}, "schemas"),
    *(({"json": {key: "perhaps"}}, "perhaps") for key in ("schemas", "key_schemas", "avro_field_names")),
    ({"json": {"avro_schema_names": 2}}, "true"),
    ({"json": {"decimals": "text"}}, "base64"),
    ({"json": {"decimals": "number"}}, "debezium"),
    ({"records": {"envelope": "none"}}, "flat"),
    *(({"records": {"key_precision": digits}}, "1 to 65") for digits in (0, 66)),
    (flat(deletes="keep"), "rewrite"),
    (flat(fields=["nothing"]), "source.ts_ms"),
    (flat(fields=["op", "table:op"]), "__op"),
    (flat(fields=["op:deleted"], deletes="rewrite"), "__deleted"),
    (flat(fields=["op:"], field_prefix=""), "fields"),
    (flat(headers=["op"], header_prefix="rowcast."), "rowcast."),
    (rename(**{"from": "("}), "expression"),
    (rename(to="$2"), "group"),
    (rename(to="a b"), "letters"),
    (rename(to=""), "rename"),
    (rename(merge={"from": "a"}), "both"),
    (rule(envelope="round"), "flat"),
    (rule(merge="perhaps", topic="t"), "perhaps"),
    (rule(merge={"field": ""}, topic="t"), "field"),
    (rule(outbox=True, merge=True, topic="t"), "outbox"),
    (rule(outbox={"topic": "a b.{value}"}), "letters"),
    (rule(outbox={"topic": "{table}"}), "{value}"),
    (rule(outbox={"max_topics": 0}), "0"),
    (rule(outbox={"updates": "ignore"}), "warn"),
    (rule(outbox={"route": "x"}), "route_by"),
    (rule(outbox={"headers": ["a:b:c"]}), "column:name"),
    (rule(outbox={"fields": ["a:payload"]}), "payload"),
    (rule(outbox={"fields": ["a"], "raw_payload": True}), "headers"),
    (rule(outbox={"expand_json": True, "raw_payload": True}), "expand_json"),
    (rule(outbox={"rewrite": {"from": "a"}}), "`to`"),
]


@one_flavour
def test_a_bad_setting_is_a_usage_error_with_a_fix(connector: Connector) -> None:
    sound, faults = connector.config, []
    for settings, words in BAD_SETTINGS:
        connector.config = sound
        connector.configure(settings)
        process = connector.command("checkpoint", "set", "not-a-position", status=2)
        if "not-a-position" in process.error or words not in process.error or "fix:" not in process.error:
            faults.append(f"{settings}: {process.error}")
    assert not faults, "\n".join(faults)


@long
def test_one_fault_of_each_kind_does_no_damage() -> None:
    command = [sys.executable, str(stack.INTEGRATION / "tools" / "chaos.py"), "--format", "json"]
    done = subprocess.run([*command, "--seed", "2", "--faults", "16"], stdout=subprocess.PIPE, text=True, check=False)
    assert done.returncode == 0, done.stdout
    assert " 0 lost, 0 repeated, 0 reordered" in done.stdout
