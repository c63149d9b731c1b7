"""Which topic and partition a record goes to, and what a delete, a new key and a TRUNCATE look like there."""

import time
from collections import defaultdict

import pytest
from confluent_kafka.admin import NewPartitions

from harness import wait_until
from harness.connector import Connector
from harness.database import Database
from harness.load import numbers
from harness.topics import Record

PARTITIONS = 5


@pytest.fixture(autouse=True)
def several_partitions(connector: Connector) -> None:
    connector.configure({"kafka": {"topics": {"partitions": PARTITIONS}}})


def murmur2(data: bytes) -> int:
    """org.apache.kafka.common.utils.Utils.murmur2, unsigned."""
    m, mask = 0x5BD1E995, 0xFFFFFFFF
    h, whole = 0x9747B28C ^ len(data), len(data) & ~3
    for i in range(0, whole, 4):
        k = int.from_bytes(data[i : i + 4], "little") * m & mask
        h = (h * m & mask) ^ ((k ^ k >> 24) * m & mask)
    if tail := data[whole:]:
        h = (h ^ int.from_bytes(tail, "little")) * m & mask
    h = (h ^ h >> 13) * m & mask
    return h ^ h >> 15


def history(records: list[Record], id_: int) -> list[str]:
    return [record.op for record in records if record.key == {"id": id_}]


def test_keys_are_partitioned_as_java_clients_do(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (k VARCHAR(60) PRIMARY KEY)")
    db.execute("INSERT INTO t VALUES " + ", ".join(f"('{'k' * length}')" for length in range(60)))
    connector.catch_up()
    records = connector.records("t")
    assert len(records) == 60
    for record in records:
        assert record.partition == (murmur2(record.raw_key or b"") & 0x7FFFFFFF) % PARTITIONS


def test_a_tombstone_follows_a_delete_and_the_old_side_of_a_key_change(db: Database, connector: Connector) -> None:
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, v INT)",
        "INSERT INTO t VALUES (1, 10), (2, 20)",
        "DELETE FROM t WHERE id = 1",
        "UPDATE t SET id = 3, v = 30 WHERE id = 2",
    )
    connector.catch_up()
    records = connector.records("t")
    assert history(records, 1) == history(records, 2) == ["c", "d", "tombstone"]
    assert history(records, 3) == ["c"]
    assert len({(record.raw_key, record.partition) for record in records}) == 3
    connector.assert_replay_matches(exact=True)


def test_a_key_holds_its_columns_in_key_order_and_nothing_an_alter_could_change(
    db: Database, connector: Connector
) -> None:
    db.execute("CREATE TABLE t (a SMALLINT, v INT, b VARCHAR(9), PRIMARY KEY (b, a))")
    db.execute("INSERT INTO t VALUES (1, 2, 'x')")
    connector.catch_up()
    (record,) = connector.records("t")
    fields = record.key_schema["fields"]
    assert [(field["name"], field["type"]) for field in fields] == [("b", "string"), ("a", "long")]
    assert not any("sqlType" in field for field in fields)


def test_a_keyless_table_keeps_its_order_on_one_partition(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (n INT)", *(f"INSERT INTO t VALUES ({n})" for n in range(30)))
    db.execute("UPDATE t SET n = 99 WHERE n = 0", "DELETE FROM t WHERE n = 1")
    connector.catch_up()
    records = connector.records("t")
    assert {(record.raw_key, record.partition) for record in records} == {(None, 0)}
    assert [record.after["n"] for record in records[:30]] == list(range(30))
    assert [record.op for record in records[30:]] == ["u", "d"]


def test_truncate_reaches_every_partition_in_order(db: Database, connector: Connector) -> None:
    rows = ", ".join(f"({n})" for n in range(30))
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", f"INSERT INTO t VALUES {rows}")
    connector.catch_up()
    # After the restart, no table map precedes the TRUNCATE.
    db.execute("TRUNCATE t", "INSERT INTO t VALUES (7), (100)")
    connector.catch_up()
    markers = [record for record in connector.records("t") if record.op == "t"]
    assert [marker.partition for marker in markers] == list(range(PARTITIONS))
    assert all(marker.before is None and marker.after is None for marker in markers)
    assert connector.assert_replay_matches(exact=True) == 2
    assert len(connector.registry.versions(connector.topic("t") + "-value")) == 1


@pytest.mark.parametrize("restart", [False, True], ids=["in one run", "across a restart"])
def test_a_dropped_table_is_emptied_when_its_name_is_used_again(
    db: Database, connector: Connector, restart: bool
) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1), (2), (3)", "DROP TABLE t")
    log = connector.catch_up().log if restart else ""
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v INT)", "INSERT INTO t VALUES (1, 1)")
    db.execute("CREATE TABLE IF NOT EXISTS t (id INT PRIMARY KEY)")
    log += connector.catch_up().log
    assert any("WARN" in line and f"{db.name}.t" in line for line in log.splitlines())
    assert connector.assert_replay_matches(exact=True) == 1


@pytest.mark.parametrize("flavour", ["mariadb"])
def test_create_or_replace_empties_the_table(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1), (2)")
    db.execute("CREATE OR REPLACE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (3)")
    db.execute("CREATE OR REPLACE TABLE t (id INT PRIMARY KEY) AS SELECT 4 AS id")
    connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == 1


@pytest.mark.parametrize("flavour", ["mysql"])
def test_a_missing_topic_is_created_with_the_configured_settings(db: Database, connector: Connector) -> None:
    settings = {"retention.ms": 123_456_789, "min.compaction.lag.ms": "5000"}
    connector.configure({"kafka": {"topics": {"replication": 1, "settings": settings}}})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    connector.catch_up()
    assert connector.topics.partitions()[connector.topic("t")] == PARTITIONS
    actual = connector.topics.settings(connector.topic("t"))
    assert (actual["retention.ms"], actual["min.compaction.lag.ms"]) == ("123456789", "5000")
    assert connector.topics.settings(connector.checkpoint_topic)["cleanup.policy"] == "compact"


@pytest.mark.parametrize("flavour", ["mysql"])
def test_an_existing_topic_keeps_its_own_partitions(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    connector.catch_up()
    connector.configure({"kafka": {"topics": {"partitions": 2}}})
    db.execute("TRUNCATE t")
    connector.catch_up()
    assert sum(record.op == "t" for record in connector.records("t")) == PARTITIONS


def test_only_captured_tables_get_topics(db: Database, connector: Connector) -> None:
    connector.configure({"source": {"tables": [f"{db.name}.order*"], "exclude": ["*.*_old"]}})
    for table in ("orders", "order_lines", "orders_old", "customers"):
        db.execute(f"CREATE TABLE {table} (id INT PRIMARY KEY)", f"INSERT INTO {table} VALUES (1)", f"TRUNCATE {table}")
    connector.catch_up()
    assert connector.topic_names() == [connector.topic("order_lines"), connector.topic("orders")]


@pytest.mark.parametrize("flavour", ["mariadb"])
def test_a_sequence_gets_no_topic(db: Database, connector: Connector) -> None:
    db.execute("CREATE SEQUENCE s NOCACHE", "CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (NEXTVAL(s))")
    connector.catch_up()
    assert connector.topic_names() == [connector.topic("t")]


def _add_partitions(connector: Connector) -> None:
    topic = connector.topic("t")
    connector.topics.admin.create_partitions([NewPartitions(topic, PARTITIONS)])[topic].result(60)
    wait_until(lambda: connector.topics.partitions()[topic] == PARTITIONS, "the partitions")


@pytest.mark.parametrize("flavour", ["mariadb"])
def test_added_partitions_are_used_within_a_chosen_refresh_interval(db: Database, connector: Connector) -> None:
    kafka = {"topics": {"partitions": 1}, "properties": {"topic.metadata.refresh.interval.ms": 300}}
    connector.configure({"kafka": kafka})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (0)")
    connector.start()
    connector.wait_for("t", 1)
    _add_partitions(connector)
    time.sleep(3)
    db.execute(f"INSERT INTO t SELECT n FROM {numbers(100)}")
    assert {record.partition for record in connector.wait_for("t", 101)} == set(range(PARTITIONS))


@pytest.mark.parametrize("flavour", ["mariadb"])
def test_a_busy_topic_comes_to_use_added_partitions_and_moves_each_key_once(db: Database, connector: Connector) -> None:
    rows, rounds = 100, 250
    connector.configure({"kafka": {"topics": {"partitions": 1}}})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, n INT)", f"INSERT INTO t SELECT n, 0 FROM {numbers(rows)}")
    connector.start()
    connector.wait_for("t", rows)
    _add_partitions(connector)
    db.execute("UPDATE t SET n = n + 1")
    time.sleep(10)  # for which a count of partitions is trusted
    db.execute(*["UPDATE t SET n = n + 1"] * rounds)
    records = connector.wait_for("t", rows * (2 + rounds))
    assert {record.partition for record in records} == set(range(PARTITIONS))
    places = defaultdict(list)
    for record in sorted(records, key=lambda record: record.after["n"]):
        places[record.after["id"]].append(record.partition)
    for key, in_order in places.items():
        assert in_order == sorted(in_order), f"row {key} went back"
        assert len(set(in_order) - {0}) <= 1, f"row {key} moved twice"
