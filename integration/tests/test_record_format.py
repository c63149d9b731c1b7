"""The shape of a record: envelope, types, names and impossible dates, as docs/records.md gives them."""

import json
import re
import time
from typing import Any

import pytest

from harness.connector import Connector
from harness.database import Database
from harness.registry import not_null

# SQL type: Avro type, logical type, and the default of a NOT NULL column.
TYPES: dict[str, tuple[str, str | None, object]] = {
    "TINYINT(1)": ("int", None, 0),
    "TINYINT UNSIGNED": ("int", None, 0),
    "SMALLINT UNSIGNED": ("int", None, 0),
    "MEDIUMINT UNSIGNED": ("int", None, 0),
    "INT": ("int", None, 0),
    "YEAR": ("int", None, 0),
    "INT UNSIGNED": ("long", None, 0),
    "BIGINT": ("long", None, 0),
    "BIGINT UNSIGNED": ("bytes", "decimal(20,0)", "\0"),
    "DECIMAL(12,3)": ("bytes", "decimal(12,3)", "\0"),
    "FLOAT": ("float", None, 0),
    "DOUBLE": ("double", None, 0),
    "BIT(1)": ("boolean", None, False),
    "BIT(9)": ("bytes", None, "\0\0"),
    "DATE": ("int", "date", 0),
    "DATETIME": ("long", "local-timestamp-micros", 0),
    "TIMESTAMP(3)": ("long", "timestamp-micros", 0),
    "TIME": ("long", None, 0),
    "CHAR(3)": ("string", None, ""),
    "TEXT": ("string", None, ""),
    "ENUM('a')": ("string", None, ""),
    "SET('a')": ("string", None, ""),
    "JSON": ("string", None, ""),
    "BINARY(3)": ("bytes", None, ""),
    "BLOB": ("bytes", None, ""),
}


def described(schema: Any) -> tuple[str, str | None]:
    if isinstance(schema, str):
        return schema, None
    logical = schema.get("logicalType")
    if logical == "decimal":
        logical = f"decimal({schema['precision']},{schema.get('scale', 0)})"
    return schema["type"], logical


def test_each_column_gets_the_documented_avro_type(db: Database, connector: Connector) -> None:
    columns = ", ".join(f"n{i} {sql} NULL, r{i} {sql} NOT NULL" for i, sql in enumerate(TYPES))
    db.execute("SET sql_mode = '', check_constraint_checks = 0" if db.server.is_mariadb else "SET sql_mode = ''")
    db.execute(f"CREATE TABLE t (id INT PRIMARY KEY, {columns}, p POINT)", "INSERT INTO t (id) VALUES (1)")
    connector.catch_up()
    (record,) = connector.records("t")
    assert list(record.fields) == [row[0] for row in db.query("SHOW COLUMNS FROM t")]
    for i, (sql, (avro, logical, zero)) in enumerate(TYPES.items()):
        nullable, required = record.fields[f"n{i}"], record.fields[f"r{i}"]
        assert (described(required["type"]), required["default"]) == ((avro, logical), zero), sql
        assert (nullable["type"], nullable["default"]) == (["null", required["type"]], None), sql
        assert required["sqlType"]
    spatial = {field["name"]: field["type"] for field in not_null(record.fields["p"]["type"])["fields"]}
    assert (spatial["wkb"], spatial["srid"][0]) == ("bytes", "null")


@pytest.mark.parametrize("flavour", ["mysql", "mariadb11"])
def test_a_vector_is_an_array_of_float(db: Database, connector: Connector) -> None:
    parse = "VEC_FromText" if db.server.is_mariadb else "STRING_TO_VECTOR"
    db.execute("CREATE TABLE t (v VECTOR(3))", f"INSERT INTO t VALUES ({parse}('[1, -2, 0.5]'))")
    connector.catch_up()
    (record,) = connector.records("t")
    assert not_null(record.fields["v"]["type"])["items"] == "float"
    assert record.after == {"v": [1, -2, 0.5]}


def test_the_envelope_says_what_changed_where_and_when(db: Database, connector: Connector) -> None:
    began = time.time()
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v INT)")
    file, start = db.server.file_position().split(":")
    db.execute("INSERT INTO t VALUES (1, 10), (2, 20)", "UPDATE t SET v = 11 WHERE id = 1")
    connector.catch_up()
    first, second, update = connector.records("t")

    assert list(first.value) == ["before", "after", "source", "transaction", "op", "ts_ms", "ts_us", "ts_ns"]
    names = first.schema["name"], not_null(first.schema["fields"][0]["type"])["name"], first.key_schema["name"]
    assert names == ("Envelope", "Value", "Key")
    topic = connector.topic("t")
    assert connector.registry.versions(f"{topic}-key") == [first.key_schema]
    assert connector.registry.versions(f"{topic}-value") == [first.schema]

    assert (first.op, first.key, first.before, first.after) == ("c", {"id": 1}, None, {"id": 1, "v": 10})
    assert (update.op, update.before, update.after) == ("u", {"id": 1, "v": 10}, {"id": 1, "v": 11})
    source = first.source
    assert (source["name"], source["db"], source["table"]) == (connector.name, db.name, "t")
    assert (source["server_id"], source["file"]) == (db.value("SELECT @@server_id"), file)
    assert int(start) <= source["pos"] < update.source["pos"]
    assert (source["row"], second.source["row"]) == (0, 1)
    assert source["gtid"] == second.source["gtid"] != update.source["gtid"]
    assert int(began) <= source["ts_ms"] / 1000 <= first.value["ts_ms"] / 1000 <= time.time()
    assert first.value["ts_ms"] == first.value["ts_us"] // 1000 == first.value["ts_ns"] // 1_000_000


def test_forbidden_names_are_mapped_and_the_originals_kept(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE `a b` (`row id` INT PRIMARY KEY, row_id INT, `3rd` INT, `höhe` INT)")
    db.execute("INSERT INTO `a b` VALUES (1, 2, 3, 4)")
    connector.catch_up()
    (topic,) = connector.topic_names()
    assert re.fullmatch(re.escape(connector.topic("a_b")) + "-[0-9a-f]{12}", topic)
    (record,) = connector.topics.read(topic)
    assert record.source["table"] == "a b"
    assert [field.get("sqlName") for field in record.fields.values()] == ["row id", None, "3rd", "höhe"]
    assert re.fullmatch("row_id_[0-9a-f]{8} row_id _3rd_[0-9a-f]{8} h_he_[0-9a-f]{8}", " ".join(record.fields))
    assert list(record.key) == list(record.fields)[:1]


def test_an_impossible_date_is_replaced_and_its_text_travels_in_a_header(db: Database, connector: Connector) -> None:
    db.execute(
        "SET sql_mode = 'ALLOW_INVALID_DATES'",
        "CREATE TABLE t (id INT PRIMARY KEY, maybe DATE, d DATE NOT NULL, dt DATETIME(2) NOT NULL)",
        "INSERT INTO t VALUES (1, '2023-02-31', '0000-00-00', '2019-05-00 01:02:03.4')",
        "UPDATE t SET maybe = '0000-03-04', d = '1970-01-02', dt = '1970-01-01'",
        "INSERT INTO t VALUES (2, NULL, '1970-01-01', '1970-01-01')",
    )
    connector.catch_up()
    insert, update, ordinary = connector.records("t")
    year_one = -719_162
    assert insert.after == {"id": 1, "maybe": None, "d": year_one, "dt": year_one * 86_400_000_000}
    texts = {"maybe": "2023-02-31", "d": "0000-00-00", "dt": "2019-05-00 01:02:03.40"}
    assert json.loads(insert.headers["rowcast.original"])["after"] == texts
    assert json.loads(update.headers["rowcast.original"]) == {"before": texts, "after": {"maybe": "0000-03-04"}}
    assert "rowcast.original" not in ordinary.headers


def test_impossible_dates_in_a_key_stay_distinct(db: Database, connector: Connector) -> None:
    days = ["0000-00-00", "0000-01-01", "0001-01-01", "2023-00-01", "2023-01-00", "2023-02-29", "2023-03-01"]
    db.execute("SET sql_mode = 'ALLOW_INVALID_DATES'")
    for table, times in (("date", [""]), ("datetime", [" 00:00:00", " 00:00:00.000001", " 23:59:59"])):
        db.execute(f"CREATE TABLE `{table}` (k {'DATE' if table == 'date' else 'DATETIME(6)'} PRIMARY KEY)")
        db.execute(f"INSERT INTO `{table}` VALUES " + ", ".join(f"('{day}{at}')" for day in days for at in times))
    connector.catch_up()
    assert len({record.raw_key for record in connector.records("date")}) == len(days)
    assert len({record.raw_key for record in connector.records("datetime")}) == 3 * len(days)
    connector.assert_replay_matches(exact=True)


def test_a_table_of_a_thousand_columns_keeps_its_values_lined_up(db: Database, connector: Connector) -> None:
    kinds = [
        ("SMALLINT UNSIGNED", "65535 - {}"),
        ("VARCHAR(5) CHARACTER SET latin1", "'é{}'"),
        ("SMALLINT", "-{}"),
        ("ENUM('a', 'ж')", "1 + {} MOD 2"),
        ("VARCHAR(4)", "'ж{}'"),
        ("YEAR", "1901 + {} MOD 200"),
    ]
    picked = list(enumerate((kinds * 200)[:999]))
    columns = ", ".join(f"c{i} {sql}" for i, (sql, _) in picked)
    values = ", ".join("NULL" if i % 7 == 0 else value.format(i) for i, (_, value) in picked)
    db.execute(f"CREATE TABLE t ({columns}, id INT PRIMARY KEY) ENGINE=MyISAM")
    db.execute(f"INSERT INTO t VALUES ({values}, 1)", "INSERT INTO t (id) VALUES (2)", "UPDATE t SET c996 = id")
    connector.catch_up()
    connector.assert_replay_matches(exact=True)
