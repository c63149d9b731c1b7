"""The rules of the `records` section, as docs/shaping.md gives them."""

import base64
import hmac
from typing import Any

import pytest

from harness.connector import Connector
from harness.database import Database
from harness.registry import not_null

HASH_KEY = "a key"
both_modes = pytest.mark.parametrize("types", ["avro", "debezium"])


@pytest.fixture
def flavour() -> str:
    """Rules work on decoded columns, so one server will do for most tests."""
    return "mysql"


def shape(connector: Connector, rules: dict[str, dict[str, object]], **records: object) -> None:
    """`rules` is keyed by "table.column"."""
    columns = [{"match": f"{connector.db.name}.{column}", **rule} for column, rule in rules.items()]
    connector.configure({"records": {"hash_key": HASH_KEY, "columns": columns, **records}})


def hashed(text: str | bytes) -> str:
    return hmac.digest(HASH_KEY.encode(), text.encode() if isinstance(text, str) else text, "sha256").hex()


def everything_written(connector: Connector) -> bytes:
    """Every byte in Kafka and in the logs."""
    records = connector.topics.read(*connector.topic_names(), connector.checkpoint_topic)
    parts = [part or b"" for r in records for part in (r.raw_key, r.raw_value, *r.headers.values())]
    return b"\n".join(parts + [(process.log + process.stdout).encode() for process in connector.processes])


@pytest.mark.parametrize(("flavour", "types"), [("mysql", "avro"), ("mariadb", "debezium")])
def test_columns_are_hidden_alike_in_the_snapshot_and_the_stream(
    db: Database, connector: Connector, types: str
) -> None:
    connector.configure({"types": types, "source": {"start": "snapshot"}})
    shape(
        connector,
        {
            "t.PASSWORD": {"exclude": True},
            "t.phone": {"mask": "***"},
            "t.salary": {"mask": ""},
            "t.h_*": {"hash": True},
            "t.note": {"truncate": 3},
            "t.photo": {"truncate": 2},
        },
    )
    row = "'SECRET', 'SECRET', 5000, 'SECRET-ß', 12.5, '2024-02-29 01:02:03', X'00ff', 'ä🙂cSECRET', 'abSECRET'"
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, password TEXT, phone VARCHAR(9), salary INT, h_text TEXT CHARSET latin1, "
        "h_number DECIMAL(5,2), h_time DATETIME, h_bytes BLOB, note VARCHAR(20), photo BLOB)",
        f"INSERT INTO t VALUES (1, {row})",
    )
    connector.catch_up()
    db.execute("UPDATE t SET password = 'SECRET 2'", "INSERT INTO t (id, note) VALUES (2, 'a')")
    connector.catch_up()

    copied, updated, empty = connector.records("t")
    expected = {
        "id": 1,
        "phone": "***",
        "salary": "",
        "h_text": hashed("SECRET-ß"),
        "h_number": hashed("12.50"),
        "h_time": hashed("2024-02-29 01:02:03"),
        "h_bytes": hashed(b"\x00\xff"),
        "note": "ä🙂c",
        "photo": b"ab",
    }
    assert copied.after == updated.before == updated.after == expected
    assert empty.after == dict.fromkeys(expected) | {"id": 2, "note": "a"}
    assert b"SECRET" not in everything_written(connector)


def test_where_rules_overlap_the_one_that_reveals_least_wins(db: Database, connector: Connector) -> None:
    rules: dict[str, dict[str, object]] = {"t.*x": {"truncate": 4}, "t.*1x": {"truncate": 2}}
    rules |= {"t.*21x": {"hash": True}, "t.*321x": {"mask": "-"}, "t.c4321x": {"exclude": True}}
    shape(connector, rules)
    db.execute("CREATE TABLE t (cx TEXT, c1x TEXT, c21x TEXT, c321x TEXT, c4321x TEXT)")
    db.execute("INSERT INTO t VALUES ('abcdef', 'abcdef', 'abcdef', 'abcdef', 'abcdef')")
    connector.catch_up()
    assert connector.records("t")[0].after == {"cx": "abcd", "c1x": "ab", "c21x": hashed("abcdef"), "c321x": "-"}


@both_modes
def test_a_hidden_value_is_in_no_key_header_checkpoint_error_or_dead_letter(
    db: Database, connector: Connector, types: str
) -> None:
    connector.env["ROWCAST_LOG"] = "debug"
    connector.configure({"types": types, "source": {"start": "snapshot"}, "snapshot": {"chunk_rows": 1}})
    connector.configure({"kafka": {"properties": {"message.max.bytes": 100_000}}})
    shape(connector, {"t.email": {"hash": True}, "t.born": {"mask": "?"}, "t.died": {"exclude": True}})
    db.execute(
        "SET sql_mode = ''",
        "CREATE TABLE t (email VARCHAR(20) PRIMARY KEY, born DATE, died DATE, v LONGBLOB)",
        "INSERT INTO t VALUES ('SECRET 1', '1987-06-00', '1987-06-00', ''), ('SECRET 2', NULL, NULL, '')",
    )
    connector.catch_up()
    db.execute(
        "UPDATE t SET email = 'SECRET 3' WHERE email = 'SECRET 1'",
        "INSERT INTO t VALUES ('SECRET 4', '1987-06-00', NULL, REPEAT('x', 200000))",
    )
    assert "dead_letter_topic" in connector.catch_up(status=1).error
    letters = f"{connector.name}.dead-letters"
    connector.configure({"kafka": {"dead_letter_topic": letters}})
    connector.catch_up()

    assert len(connector.topics.read(letters)) == 1
    assert [record.key["email"] for record in connector.records("t")] == [hashed(f"SECRET {n}") for n in "12113"]
    written = everything_written(connector)
    for secret in (b"SECRET", b"1987-06", b"SECRET".hex().encode(), base64.b64encode(b"SECRET")):
        assert secret.lower() not in written.lower()


@pytest.mark.parametrize("rule", [{"exclude": True}, {"mask": "x"}, {"truncate": 1}], ids=str)
def test_a_key_column_can_only_be_hidden_by_hashing(db: Database, connector: Connector, rule: Any) -> None:
    shape(connector, {"t.email": rule})
    db.execute("CREATE TABLE t (email VARCHAR(20) PRIMARY KEY, n INT)", "INSERT INTO t VALUES ('SECRET', 1)")
    error = connector.command("run", "--until-caught-up", status=None).error
    assert "email" in error
    assert "hash: true" in error
    assert b"SECRET" not in everything_written(connector)


def test_renaming_a_hidden_column_stops_it_before_the_value_is_exposed(db: Database, connector: Connector) -> None:
    shape(connector, {"t.phone": {"mask": "***"}})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, phone TEXT)", "INSERT INTO t VALUES (1, 'SECRET')")
    running = connector.start()
    connector.wait_for("t", 1)
    db.execute("ALTER TABLE t RENAME COLUMN phone TO mobile", "INSERT INTO t VALUES (2, 'SECRET')")
    assert running.wait() != 0
    assert f"{db.name}.t.phone" in running.error
    assert f"{db.name}.t.phone" in connector.command("check", status=None).stdout

    shape(connector, {"t.phone": {"mask": "***", "optional": True}, "t.mobile": {"mask": "***"}})
    connector.catch_up()
    assert [record.after for record in connector.records("t")] == [
        {"id": 1, "phone": "***"},
        {"id": 2, "mobile": "***"},
    ]
    assert b"SECRET" not in everything_written(connector)


def test_other_rules_that_match_nothing_are_warnings(db: Database, connector: Connector) -> None:
    idle: dict[str, dict[str, object]] = {
        "*.ssn": {"exclude": True},
        "t.gone": {"hash": True, "optional": True},
        "t.flag": {"type": "boolean"},
    }
    shape(connector, idle | {"t.phone": {"mask": "*"}}, tables=[{"match": f"{db.name}.absent", "key": ["id"]}])
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, phone TEXT)", "INSERT INTO t VALUES (1, '')")
    warnings = [line for line in connector.command("check").stdout.splitlines() if line.startswith("warn")]
    for report in ("\n".join(warnings), connector.catch_up().log):
        for pattern in (*idle, "absent"):
            assert f"{db.name}.{pattern}" in report
        assert "t.phone" not in report
    assert len(connector.records("t")) == 1


@both_modes
def test_chosen_key_columns_replace_the_primary_key(db: Database, connector: Connector, types: str) -> None:
    connector.configure({"types": types})
    shape(connector, {}, tables=[{"match": f"{db.name}.*", "key": ["region", "Code"]}])
    for table, key in (("keyed", "PRIMARY KEY"), ("keyless", "")):
        db.execute(
            f"CREATE TABLE {table} (id INT {key}, code INT NOT NULL, region CHAR(2))",
            f"INSERT INTO {table} VALUES (1, 10, 'eu')",
            f"UPDATE {table} SET id = 2",
            f"UPDATE {table} SET region = NULL",
        )
    connector.catch_up()
    old, new = [("region", "eu"), ("code", 10)], [("region", None), ("code", 10)]
    for table in ("keyed", "keyless"):
        records = connector.records(table)
        seen = [(record.op, list(record.key.items())) for record in records]
        assert seen == [("c", old), ("u", old), ("d", old), ("tombstone", old), ("c", new)]
        if types == "debezium":
            assert records[2].headers == records[3].headers == {"__debezium.newkey": b'{"region":null,"code":10}'}
            assert records[4].headers == {"__debezium.oldkey": b'{"region":"eu","code":10}'}


def test_a_key_column_that_the_table_lacks_stops_it(db: Database, connector: Connector) -> None:
    shape(connector, {}, tables=[{"match": f"{db.name}.t", "key": ["absent"]}])
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    assert "absent" in connector.command("run", "--until-caught-up", status=None).error
    assert connector.records("t") == []


def change_in_every_way(db: Database, table: str) -> None:
    db.execute(
        f"CREATE TABLE {table} (id INT PRIMARY KEY, v INT)",
        f"INSERT INTO {table} VALUES (1, 1)",
        f"UPDATE {table} SET v = 2",
        f"DELETE FROM {table}",
        f"TRUNCATE {table}",
    )


def test_operations_are_skipped_for_all_tables_or_for_one(db: Database, connector: Connector) -> None:
    own = {"no_deletes": ["d"], "no_inserts": ["c"], "everything": []}
    rules = [{"match": f"{db.name}.{table}", "skip_operations": skipped} for table, skipped in own.items()]
    shape(connector, {}, skip_operations=["u", "t"], tables=rules)
    expected = {
        "other": ["c", "d", "tombstone"],
        "no_deletes": ["c", "u", "t"],
        "no_inserts": ["u", "d", "tombstone", "t"],
        "everything": ["c", "u", "d", "tombstone", "t"],
    }
    for table in expected:
        change_in_every_way(db, table)
    connector.catch_up()
    assert {table: [record.op for record in connector.records(table)] for table in expected} == expected


def test_tombstones_can_be_turned_off(db: Database, connector: Connector) -> None:
    shape(connector, {}, tombstones=False)
    change_in_every_way(db, "t")
    db.execute("INSERT INTO t VALUES (1, 1)", "UPDATE t SET id = 2")
    connector.catch_up()
    assert [record.op for record in connector.records("t")] == ["c", "u", "d", "t", "c", "d", "c"]


def test_topics_follow_the_template_unless_a_table_has_its_own(db: Database, connector: Connector) -> None:
    connector.configure({"kafka": {"topics": {"template": "{name}.cdc.{table}-{database}"}}})
    shape(connector, {}, tables=[{"match": f"{db.name}.b", "topic": "{name}.audit"}])
    for table in "ab":
        change_in_every_way(db, table)
    connector.catch_up()
    names = [f"{connector.name}.audit", f"{connector.name}.cdc.a-{db.name}"]
    assert connector.topic_names() == names
    assert [connector.topics.read(name)[0].source["table"] for name in names] == ["b", "a"]
    assert connector.registry.subjects(connector.name) == [f"{n}-{part}" for n in names for part in ("key", "value")]


def test_two_tables_are_not_put_into_one_topic(db: Database, connector: Connector) -> None:
    shape(connector, {}, tables=[{"match": f"{db.name}.*", "topic": "{name}.all"}])
    for table in "ab":
        change_in_every_way(db, table)
    connector.command("run", "--until-caught-up", status=None)
    for name in connector.topic_names():
        assert len({record.source["table"] for record in connector.topics.read(name) if record.value}) <= 1


# SQL type, stored value, `type`, and the Avro type and value that result.
OVERRIDES: list[tuple[str, str, str, str, object]] = [
    ("TINYINT", "1", "boolean", "boolean", True),
    ("BIT(3)", "0", "boolean", "boolean", False),
    ("BIGINT UNSIGNED", "9223372036854775807", "long", "long", 2**63 - 1),
    ("BIT(10)", "515", "long", "long", 515),
    ("BIGINT UNSIGNED", "18446744073709551615", "decimal", "bytes", b"\0" + b"\xff" * 8),
    ("INT", "-2", "decimal", "bytes", b"\xfe"),
    ("DECIMAL(9,3)", "-12.5", "double", "double", -12.5),
    ("FLOAT", "1.5", "double", "double", 1.5),
    ("DECIMAL(9,3)", "-12.5", "string", "string", "-12.500"),
    ("BIGINT UNSIGNED", "18446744073709551615", "string", "string", "18446744073709551615"),
    ("DATE", "'2019-05-00'", "string", "string", "2019-05-00"),
    ("TIME(2)", "'-838:59:58.5'", "string", "string", "-838:59:58.50"),
    ("DATETIME(3)", "'2024-02-29 01:02:03.4'", "string", "string", "2024-02-29 01:02:03.400"),
    ("TIMESTAMP", "'2024-02-29 01:02:03'", "string", "string", "2024-02-29 01:02:03"),
    ("VARCHAR(5) CHARSET latin1", "'é'", "bytes", "bytes", b"\xe9"),
    ("BINARY(3)", "X'cafe'", "hex", "string", "cafe00"),
    ("BLOB", "X'cafe'", "base64", "string", "yv4="),
    ("DATETIME(6)", "'1969-12-31 23:59:59.999999'", "millis", "long", -1),
    ("TIMESTAMP(6)", "'1970-01-01 00:00:01.002999'", "millis", "long", 1002),
]


@both_modes
def test_each_type_override_gives_its_type_in_the_snapshot_and_the_stream(
    db: Database, connector: Connector, types: str
) -> None:
    connector.configure({"types": types, "source": {"start": "snapshot"}})
    shape(connector, {f"t.c{n}": {"type": case[2]} for n, case in enumerate(OVERRIDES)})
    columns = ", ".join(f"c{n} {case[0]} NULL" for n, case in enumerate(OVERRIDES))
    db.execute("SET sql_mode = ''", f"CREATE TABLE t (id INT PRIMARY KEY, {columns})")
    for key in (1, 2):
        db.execute(f"INSERT INTO t VALUES ({key}, {', '.join(case[1] for case in OVERRIDES)})")
        connector.catch_up()
    records = connector.records("t")
    assert [record.op for record in records] == ["r", "c"]
    for record in records:
        for n, (sql, _, choice, avro, value) in enumerate(OVERRIDES):
            schema = not_null(record.fields[f"c{n}"]["type"])
            base = schema if isinstance(schema, str) else schema["type"]
            assert (base, record.after[f"c{n}"]) == (avro, value), f"{sql} as {choice} in '{record.op}'"


def test_a_columns_type_goes_before_the_override_for_its_sql_type(db: Database, connector: Connector) -> None:
    shape(connector, {"t.count": {"type": "long"}}, type_overrides={"tinyint": "boolean", "decimal": "string"})
    db.execute("CREATE TABLE t (flag TINYINT, count TINYINT, byte TINYINT UNSIGNED, total DECIMAL(4,1))")
    db.execute("INSERT INTO t VALUES (1, 7, 200, 2.5)")
    connector.catch_up()
    assert repr(connector.records("t")[0].after) == repr({"flag": True, "count": 7, "byte": 200, "total": "2.5"})


@pytest.mark.parametrize(
    ("sql", "choice", "value", "wider"),
    [("BIGINT UNSIGNED", "long", 2**63, "decimal"), ("TINYINT", "boolean", 77, "long")],
)
def test_a_value_that_does_not_fit_its_override_stops_it_until_the_type_is_changed(
    db: Database, connector: Connector, sql: str, choice: str, value: int, wider: str
) -> None:
    shape(connector, {}, type_overrides={sql.lower(): choice})
    db.execute(f"CREATE TABLE t (id INT PRIMARY KEY, amount {sql})", "INSERT INTO t VALUES (1, 1)")
    db.execute(f"INSERT INTO t VALUES (2, {value})")
    error = connector.catch_up(status=1).error
    for fact in (f"{db.name}.t", "amount", f"type: {wider}"):
        assert fact in error

    shape(connector, {"t.amount": {"type": wider}})
    if "registry.relax" in error:
        connector.configure({"registry": {"relax": [f"{connector.topic('t')}-value"]}})
    connector.catch_up()
    connector.assert_replay_matches(exact=True)


@pytest.mark.parametrize("rule", [{"type": "hex"}, {"truncate": 2}], ids=str)
def test_a_rule_that_cannot_apply_to_its_column_stops_it(db: Database, connector: Connector, rule: Any) -> None:
    shape(connector, {"t.amount": rule})
    db.execute("CREATE TABLE t (amount INT)", "INSERT INTO t VALUES (12345)")
    error = connector.command("run", "--until-caught-up", status=None).error
    assert "amount" in error
    assert "does not apply" in error


@pytest.mark.parametrize(
    ("records", "complaint"),
    [
        ({"columns": [{"match": "a.b.c", "hash": True}]}, "records.hash_key"),
        ({"columns": [{"match": "a.b.c", "exclude": True, "mask": "x"}]}, "one thing"),
        ({"columns": [{"match": "a.b.c"}]}, "one thing"),
        ({"type_overrides": {"tinyint(1)": "boolean"}}, "without sizes"),
        ({"skip_operations": ["r"]}, "c, u, d or t"),
        ({"tables": [{"match": "a.b", "topic": "{schema}"}]}, "{database}"),
    ],
)
def test_a_rule_that_makes_no_sense_is_refused_at_once(connector: Connector, records: Any, complaint: str) -> None:
    connector.configure({"records": records})
    assert complaint in connector.catch_up(status=2).error
