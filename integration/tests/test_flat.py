"""Records that are the row alone."""

import time
from typing import Any

import pytest

from harness.connector import FORMATS, Connector
from harness.database import Database
from harness.topics import Record
from harness.verify import EQUAL, REPAIR_HEADER, differs, repair, spoil, stock, verdict, why_unknown
from harness.watch import status

long = pytest.mark.long
pytestmark = pytest.mark.parametrize("flavour", ["mariadb"])
both_formats = pytest.mark.parametrize("form", ["json", pytest.param("avro", marks=long)])
ONE, TWO, MOVED = {"id": 1, "v": 10}, {"id": 2, "v": 20}, {"id": 3, "v": 20}
# What the delete of a row sends. A row stands for itself with `__deleted`.
DELETES: dict[str, list[str | None]] = {
    "tombstone": [None],
    "delete-to-tombstone": [None],
    "drop": [],
    "rewrite": ["row"],
    "rewrite-with-tombstone": ["row", None],
}
QUICK_DELETES = (("avro", "rewrite-with-tombstone"), ("json", "tombstone"))


def flatten(connector: Connector, form: str, **flat: Any) -> None:
    connector.configure({**FORMATS[form], "records": {"envelope": "flat", "flat": flat}})


def pairs(records: list[Record]) -> list[tuple[Any, Any]]:
    return [(record.key, record.raw_value and record.value) for record in records]


@pytest.mark.parametrize(
    ("form", "mode"),
    [
        pytest.param(form, mode, marks=() if (form, mode) in QUICK_DELETES else long)
        for form in FORMATS
        for mode in DELETES
    ],
)
def test_deletes_and_key_changes(db: Database, connector: Connector, form: str, mode: str) -> None:
    flatten(connector, form, deletes=mode)
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v INT)", "CREATE TABLE keyless (id INT, v INT)")
    for table in ("t", "keyless"):
        db.execute(f"INSERT INTO {table} VALUES (1, 10), (2, 20)", f"DELETE FROM {table} WHERE id = 1")
    db.execute("UPDATE t SET id = 3", "UPDATE t SET v = NULL")
    connector.catch_up()

    def live(row: Any) -> list[tuple[Any, Any]]:
        return [({"id": row["id"]}, row | ({"__deleted": "false"} if "rewrite" in mode else {}))]

    def deleted(row: Any) -> list[tuple[Any, Any]]:
        return [({"id": row["id"]}, sent and row | {"__deleted": "true"}) for sent in DELETES[mode]]

    start = live(ONE) + live(TWO) + deleted(ONE)
    expected = start + deleted(TWO) + live(MOVED) + live(MOVED | {"v": None})
    assert pairs(connector.records("t")) == expected
    assert pairs(connector.records("keyless")) == [(None, value) for _, value in start if value]
    lines = connector.command("tail", f"{db.name}.t").json_lines
    assert lines == [{"topic": connector.topic("t"), "key": key, "value": value} for key, value in expected]


@both_formats
def test_added_fields_and_headers(db: Database, connector: Connector, form: str) -> None:
    fields = ["op", "table", "source.ts_ms:when", "source.db", "snapshot", "server_id"]
    flatten(connector, form, fields=fields, headers=["op", "source.table:of"], field_prefix="_m_", header_prefix="h.")
    connector.configure({"source": {"start": "snapshot"}})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    connector.catch_up()
    began = int(time.time()) * 1000
    db.execute("INSERT INTO t VALUES (2)", "DELETE FROM t WHERE id = 1")
    connector.catch_up()
    copied, inserted, deleted = connector.records("t")
    assert began <= inserted.value.pop("_m_when") <= time.time() * 1000
    assert inserted.value == {
        **{"id": 2, "_m_op": "c", "_m_table": "t", "_m_source_db": db.name, "_m_snapshot": None},
        "_m_server_id": db.value("SELECT @@server_id"),
    }
    assert (copied.value["_m_op"], copied.value["_m_snapshot"], deleted.raw_value) == ("r", "true", None)
    for record, op in ((copied, b"r"), (inserted, b"c"), (deleted, b"d")):
        assert record.header_list == [("h.op", op), ("h.of", b"t")]
    assert verdict(connector, "t") == EQUAL


@long
@pytest.mark.parametrize(
    ("form", "column", "flat"), [("avro", "__deleted", {"deletes": "rewrite"}), ("json", "__op", {"fields": ["op"]})]
)
def test_a_column_with_the_name_of_an_added_field_stops_it(
    db: Database, connector: Connector, form: str, column: str, flat: Any
) -> None:
    flatten(connector, form, **flat)
    db.execute(f"CREATE TABLE t (id INT PRIMARY KEY, {column} INT)", "INSERT INTO t VALUES (1, 5)")
    error = connector.catch_up(status=1).error
    assert [part for part in (f"{db.name}.t", column, "fix:") if part not in error] == []
    assert connector.records("t") == []
    connector.configure({"records": {"columns": [{"match": f"{db.name}.t.{column}", "exclude": True}]}})
    connector.catch_up()
    assert [record.value[column] for record in connector.records("t")] == ["false" if form == "avro" else "c"]


@long
@both_formats
def test_columns_named_like_an_envelope_or_a_wrapper_are_only_columns(
    db: Database, connector: Connector, form: str
) -> None:
    flatten(connector, form)
    db.execute(
        "CREATE TABLE envelope (id INT PRIMARY KEY, `before` INT, `after` INT, source TEXT, op TEXT, __deleted TEXT)",
        "INSERT INTO envelope VALUES (1, 2, 3, 'web', 'd', 'true')",
        "CREATE TABLE wrapper (`schema` VARCHAR(9), payload VARCHAR(9), PRIMARY KEY (`schema`, payload))",
        "INSERT INTO wrapper VALUES ('a', 'b')",
    )
    connector.catch_up()
    connector.command("verify")
    values = [line["value"] for line in connector.command("tail").json_lines]
    assert sorted(values, key=len) == [
        {"schema": "a", "payload": "b"},
        {"id": 1, "before": 2, "after": 3, "source": "web", "op": "d", "__deleted": "true"},
    ]


@long
@both_formats
def test_alters_go_through(db: Database, connector: Connector, form: str) -> None:
    flatten(connector, form, deletes="rewrite", fields=["op"])
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, v INT NOT NULL DEFAULT 1, old INT)", "INSERT INTO t (id) VALUES (1)"
    )
    alters = ("ADD w INT", "DROP old", "MODIFY v BIGINT UNSIGNED DEFAULT 1", "MODIFY id BIGINT", "ADD x TEXT FIRST")
    for number, alter in enumerate(alters, 2):
        db.execute(f"ALTER TABLE t {alter}", f"INSERT INTO t (id) VALUES ({number})")
        if number == 3:
            connector.catch_up()
    db.execute("DELETE FROM t WHERE id = 1", "UPDATE t SET v = 18446744073709551615 WHERE id = 2")
    connector.catch_up()
    assert list(connector.records("t")[-1].value) == ["x", "id", "v", "w", "__deleted", "__op"]
    assert connector.assert_replay_matches(by_name=True) == 5
    assert verdict(connector, "t") == EQUAL


@long
@pytest.mark.parametrize(("form", "usual", "own"), [("avro", "full", "flat"), ("json", "flat", "full")])
def test_a_table_has_its_own_envelope(db: Database, connector: Connector, form: str, usual: str, own: str) -> None:
    rule = {"match": f"{db.name}.{own}_t", "envelope": own}
    connector.configure({**FORMATS[form], "records": {"envelope": usual, "tables": [rule]}})
    for table in ("flat_t", "full_t"):
        db.execute(f"CREATE TABLE {table} (id INT PRIMARY KEY, v INT)", f"INSERT INTO {table} VALUES (1, 10)")
    connector.catch_up()
    assert [record.value for record in connector.records("flat_t")] == [ONE]
    assert [record.after for record in connector.records("full_t")] == [ONE]
    assert sorted(line.get("op", "flat") for line in connector.command("tail").json_lines) == ["c", "flat"]
    connector.command("verify")


@long
def test_flattening_an_avro_topic_of_envelopes_is_refused(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v INT)", "INSERT INTO t VALUES (1, 10)")
    connector.catch_up()
    flatten(connector, "avro")
    db.execute("INSERT INTO t VALUES (2, 20)")
    assert "registry.relax" in connector.catch_up(status=1).error
    assert len(connector.records("t")) == 1


@both_formats
def test_a_truncate_makes_the_table_suspect_and_arrives_as_deletes(
    db: Database, connector: Connector, form: str
) -> None:
    flatten(connector, form)
    connector.configure({"kafka": {"topics": {"partitions": 3}}})
    stock(db, 9)
    db.execute("TRUNCATE t", "INSERT INTO t VALUES (2, 0, 'again')")
    connector.catch_up()
    assert len(connector.records("t")) == 10
    assert [(mark["state"], mark["cause"]) for mark in status(connector)["tables"]] == [("suspect", "truncate")]
    connector.configure({"repair": {"mode": "auto"}})
    connector.catch_up()
    assert sorted(r.key["id"] for r in connector.records("t") if r.raw_value is None) == [1, *range(3, 10)]
    assert connector.assert_replay_matches() == 1
    assert status(connector)["tables"] == []


QUICK_REPAIRS = [("avro", "avro", "tombstone")]


@pytest.mark.parametrize(
    ("form", "types", "mode"),
    [
        pytest.param(form, types, mode, marks=() if (form, types, mode) in QUICK_REPAIRS else long)
        for form in FORMATS
        for types in ("avro", "debezium")
        for mode in DELETES
        if mode != "drop"
    ],
)
def test_verify_and_repair(db: Database, connector: Connector, form: str, types: str, mode: str) -> None:
    flatten(connector, form, deletes=mode, fields=["op", "ts_ms"])
    connector.configure({"types": types})
    stock(db, 20)
    db.execute("DELETE FROM t WHERE id = 20")
    connector.catch_up()
    spoil(db)
    assert verdict(connector, "t") == differs(missing=1, extra=2, different=3)
    sent = repair(connector, "t")
    assert {record.key["id"] for record in sent} == {-1, 1, 2, 3, 4, 5}
    assert all(REPAIR_HEADER in record.headers for record in sent if record.value)
    assert verdict(connector, "t") == EQUAL
    assert connector.assert_replay_matches() == 18


@long
def test_a_topic_whose_deletes_are_dropped_is_not_repaired_for_ever(db: Database, connector: Connector) -> None:
    flatten(connector, "json", deletes="drop")
    connector.configure({"repair": {"mode": "auto", "min_interval_seconds": 0}})
    stock(db, 3)
    db.execute("DELETE FROM t WHERE id = 1", "TRUNCATE t")
    connector.catch_up(timeout=30)
    assert len(connector.records("t")) == 3
    assert "flat records" in why_unknown(connector, "t")


@long
@both_formats
def test_an_updated_table_without_a_key_cannot_be_verified(db: Database, connector: Connector, form: str) -> None:
    """An update sends only the new row, and nothing says which one it replaces."""
    flatten(connector, form, deletes="rewrite")
    stock(db, 3, key="")
    db.execute("UPDATE t SET amount = 0 WHERE id = 1", "DELETE FROM t WHERE id = 2")
    connector.catch_up()
    assert "flat records" in why_unknown(connector, "t")
