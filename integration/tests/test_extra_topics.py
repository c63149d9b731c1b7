"""The opt-in topics. test_debezium.py holds the transaction topic against Debezium's own."""

import time

import pytest

from harness.connector import Connector
from harness.database import Database

one_flavour = pytest.mark.parametrize("flavour", ["mysql"])


@one_flavour
def test_there_are_none_unless_asked_for(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    connector.catch_up()
    assert connector.topic_names() == [connector.topic("t")]
    assert connector.topics.names(f"__debezium-heartbeat.{connector.name}") == []
    assert connector.records("t")[0].value["transaction"] is None


def test_transaction_boundaries_count_the_published_changes(db: Database, connector: Connector) -> None:
    connector.configure(
        {
            "source": {"start": "snapshot", "exclude": [f"{db.name}.ignored"]},
            "records": {"tables": [{"match": f"{db.name}.b", "skip_operations": ["d"]}]},
            "extra_topics": {"transactions": True},
        }
    )
    db.execute(*(f"CREATE TABLE {table} (id INT PRIMARY KEY)" for table in ("a", "b", "ignored")))
    db.execute("INSERT INTO a VALUES (1)")
    connector.catch_up()
    db.execute(
        *("BEGIN", "INSERT INTO a VALUES (2)", "INSERT INTO b VALUES (1), (2)", "INSERT INTO ignored VALUES (1)"),
        *("UPDATE a SET id = 3 WHERE id = 2", "DELETE FROM b WHERE id = 1", "COMMIT"),
        "INSERT INTO ignored VALUES (2)",
        "DELETE FROM b",
        *("BEGIN", "INSERT INTO a VALUES (9)", "ROLLBACK"),
        "DELETE FROM a WHERE id = 1",
        "TRUNCATE b",
    )
    connector.catch_up()

    copied, *a = (record for record in connector.records("a") if record.value)
    *b, truncated = connector.records("b")
    assert copied.value["transaction"] is truncated.value["transaction"] is None
    first, second = a[0].source["gtid"], a[-1].source["gtid"]
    blocks = [tuple(record.value["transaction"].values()) for record in (*a, *b)]
    assert blocks == [(first, 1, 1), (first, 4, 2), (first, 5, 3), (second, 1, 1), (first, 2, 1), (first, 3, 2)]

    boundaries = connector.topics.read(f"{connector.name}.transaction")
    assert [(r.key["id"], r.value["id"], r.value["status"], r.value["event_count"]) for r in boundaries] == [
        (first, first, "BEGIN", None),
        (first, first, "END", 5),
        (second, second, "BEGIN", None),
        (second, second, "END", 1),
    ]
    counts = {entry["data_collection"]: entry["event_count"] for entry in boundaries[1].value["data_collections"]}
    assert counts == {f"{db.name}.a": 3, f"{db.name}.b": 2}
    assert boundaries[1].value["ts_ms"] == a[0].source["ts_ms"]


@one_flavour
def test_heartbeats_come_while_nothing_changes(connector: Connector) -> None:
    connector.configure({"extra_topics": {"heartbeat_seconds": 1}})
    began = time.time()
    connector.start()
    beats = connector.topics.wait_for(f"__debezium-heartbeat.{connector.name}", 3)
    assert {beat.key["serverName"] for beat in beats} == {connector.name}
    assert beats[0].schema["connect.name"] == "io.debezium.connector.common.Heartbeat"
    first, _, third = (beat.value["ts_ms"] / 1000 for beat in beats[:3])
    assert began <= first <= third - 1.5
    assert third <= time.time()


def test_the_ddl_topic_has_definitions_as_logged_and_no_account_statements(db: Database, connector: Connector) -> None:
    connector.configure({"source": {"exclude": [f"{db.name}.ignored"]}, "extra_topics": {"ddl": True}})
    user = f"'{db.name}'@'127.0.0.1'"
    definitions = [
        "CREATE TABLE t (id INT PRIMARY KEY) COMMENT 'grüß'",
        "/* why */ alter  table t add v INT",
        "CREATE INDEX i ON t (v)",
        "TRUNCATE t",
        "RENAME TABLE t TO u",
    ]
    db.execute(
        f"CREATE USER {user} IDENTIFIED BY 'secret'",
        f"GRANT SELECT ON {db.name}.* TO {user}",
        f"/* CREATE TABLE */ ALTER USER {user} IDENTIFIED BY 'other'",
        f"DROP USER {user}",
        "CREATE TABLE ignored (id INT)",
        *definitions,
        "INSERT INTO u VALUES (1, 1)",
        "ANALYZE TABLE u",
        "DROP TABLE u",
    )
    connector.catch_up()
    connector.catch_up()

    records = connector.topics.read(f"{connector.name}.ddl")
    *statements, drop = (record.value["ddl"] for record in records)
    assert statements == definitions
    assert drop.startswith("DROP TABLE `u`")  # The server rewrites this one.
    for record in records:
        assert record.key["databaseName"] == record.value["databaseName"] == record.source["db"] == db.name
    assert len({record.source["gtid"] for record in records}) == len(records)
