"""Faults that need a person, and the commands that the person then uses."""

import json

import pytest
from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from harness import wait_until
from harness.admin import least_account
from harness.connector import Connector
from harness.database import Database
from harness.watch import flush, status, stop_message

one_flavour = pytest.mark.parametrize("flavour", ["mariadb"])


def ids(connector: Connector, table: str = "t") -> list[int]:
    return [record.after["id"] for record in connector.records(table)]


def write_an_oversized_row(db: Database) -> None:
    """Row 77001 is too large, and shares its transaction with row 2. Random bytes do not compress."""
    noise = "CONCAT(" + ", ".join(["RANDOM_BYTES(1000)"] * 300) + ")"
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, v LONGBLOB)",
        "INSERT INTO t VALUES (1, '')",
        f"INSERT INTO t VALUES (2, ''), (77001, {noise})",
        "INSERT INTO t VALUES (3, '')",
    )


def test_a_record_that_is_too_large_stops_it_until_its_transaction_is_skipped(
    db: Database, connector: Connector
) -> None:
    connector.configure({"kafka": {"topics": {"settings": {"max.message.bytes": 100_000}}}})
    write_an_oversized_row(db)
    for _ in range(2):
        message = stop_message(connector.start())
        for fact in (f"{db.name}.t", "77001", "300", "dead_letter_topic"):
            assert fact in message
    assert ids(connector) == [1]

    skip = connector.command("checkpoint", "skip")
    assert f"{db.name}.t" in skip.stdout + skip.log
    connector.catch_up()
    assert ids(connector) == [1, 3]


@one_flavour
def test_a_dead_letter_topic_takes_a_notice_in_place_of_the_stop(db: Database, connector: Connector) -> None:
    letters = f"{connector.name}.dead-letters"
    connector.configure({"kafka": {"dead_letter_topic": letters, "properties": {"message.max.bytes": 100_000}}})
    write_an_oversized_row(db)
    connector.catch_up()
    assert ids(connector) == [1, 2, 3]
    (letter,) = connector.topics.read(letters)
    assert letter.json["table"] == f"{db.name}.t"
    assert "77001" in str(letter.json["key"])
    assert letter.json["size"] > 300_000


@pytest.mark.parametrize("grant", ["REPLICATION SLAVE", "SELECT"])
def test_a_missing_grant_stops_it_and_is_named(db: Database, connector: Connector, grant: str) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    with least_account(db) as account:
        connector.configure({"source": account.source | {"start": "snapshot"}})
        scope = f"{db.name}.*" if grant == "SELECT" else "*.*"
        # Some other grant keeps the table visible; one that the account cannot see is not there for it.
        db.execute(f"GRANT REFERENCES ON {db.name}.* TO {account.sql}", f"REVOKE {grant} ON {scope} FROM {account.sql}")
        message = stop_message(connector.start())
        assert "GRANT" in message
        assert grant in message
        db.execute(f"GRANT {grant} ON {scope} TO {account.sql}")
        connector.catch_up()
    connector.assert_replay_matches()


@one_flavour
def test_a_checkpoint_of_a_newer_format_stops_it_and_is_left_alone(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    connector.catch_up()
    newer = {"format": 99, "position": ["of", "another", "shape"]}
    producer = Producer({"bootstrap.servers": connector.topics.brokers})
    producer.produce(connector.checkpoint_topic, json.dumps(newer).encode(), connector.name.encode())
    assert producer.flush(60) == 0
    db.execute("INSERT INTO t VALUES (2)")
    assert "99" in stop_message(connector.start())
    assert connector.checkpoint() == newer
    assert ids(connector) == [1]


def test_the_checkpoint_can_be_shown_and_set(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    by_gtid = db.server.gtid_position()
    db.execute("INSERT INTO t VALUES (2)")
    by_file = db.server.file_position()
    db.execute("INSERT INTO t VALUES (3)")
    connector.catch_up()
    shown = json.loads(connector.command("checkpoint", "show").stdout)
    assert shown == connector.checkpoint()
    assert shown["format"] == 1

    for position in (by_gtid, by_file):
        connector.command("checkpoint", "set", position)
        connector.catch_up()
    assert ids(connector) == [1, 2, 3, 2, 3, 3]

    db.execute("INSERT INTO t VALUES (4)")
    connector.command("checkpoint", "set", "latest")
    db.execute("INSERT INTO t VALUES (5)")
    connector.catch_up()
    assert ids(connector)[6:] == [5]

    before = connector.checkpoint()
    connector.command("checkpoint", "set", "yesterday", status=2)
    assert connector.checkpoint() == before


@one_flavour
def test_the_checkpoint_of_a_running_connector_cannot_be_moved(connector: Connector) -> None:
    process = connector.start()
    flush(connector, process)
    for attempt in [connector.spawn("checkpoint", "set", "earliest"), connector.spawn("checkpoint", "skip")]:
        assert "running" in attempt.expect(1).error
    flush(connector, process)
    assert "retrying" not in process.log
    connector.assert_replay_matches(exact=True)


def test_status_tells_whether_it_runs_and_how_far_behind_it_is(db: Database, connector: Connector) -> None:
    fresh = status(connector)
    assert (fresh["name"], fresh["running"], fresh["checkpoint"]) == (connector.name, False, None)
    assert connector.checkpoint_topic not in connector.topics.names()

    process = connector.start()
    flush(connector, process)
    live = status(connector)
    assert (live["running"], live["snapshot"], live["checkpoint"]["format"]) == (True, None, 1)
    assert 0 <= live["checkpoint_age_seconds"] < 60
    flush(connector, process)
    assert "retrying" not in process.log

    process.kill()
    db.execute("CREATE TABLE t (v LONGTEXT)", "INSERT INTO t VALUES (REPEAT('x', 500000))")
    assert status(connector)["behind_bytes"] > 500_000
    assert connector.name in connector.command("status").stdout
    connector.catch_up()
    wait_until(lambda: not status(connector)["running"], "status to see that it has stopped", timeout=20, interval=0.5)


@pytest.mark.parametrize("grant", [None, "SELECT (id) ON {}.t"])
def test_a_copy_stops_where_the_account_may_not_read(db: Database, connector: Connector, grant: str | None) -> None:
    """The catalog does not show such tables and columns, so they would be left out in silence."""
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v INT)", "INSERT INTO t VALUES (1, 2)")
    with least_account(db) as account:
        db.execute("SET sql_log_bin = 0")
        db.execute(f"REVOKE SELECT ON {db.name}.* FROM {account.sql}")
        if grant:
            db.execute(f"GRANT {grant.format(db.name)} TO {account.sql}")
        connector.configure({"source": account.source | {"start": "snapshot"}})
        error = stop_message(connector.start())
        assert connector.records("t") == []
        db.execute(error.partition("fix:")[2].replace(f"'{account.user}'@'%'", account.sql))
        connector.catch_up()
    connector.assert_replay_matches()


@one_flavour
def test_a_dry_run_of_skip_moves_nothing(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    connector.catch_up()
    db.execute("INSERT INTO t VALUES (1)")
    assert f"{db.name}.t, rows to insert: 1" in connector.command("checkpoint", "skip", "--dry-run").stdout
    connector.catch_up()
    assert ids(connector) == [1]


@one_flavour
def test_an_oddly_named_table_does_not_leave_debeziums_topic_unasked(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE `a$b` (id INT PRIMARY KEY)", "INSERT INTO `a$b` VALUES (1)")
    theirs = connector.topic("a_b")
    connector.topics.admin.create_topics([NewTopic(theirs, 1, 1)])[theirs].result(60)
    connector.configure({"types": "debezium"})
    assert theirs in stop_message(connector.start())
    connector.configure({"records": {"tables": [{"match": f"{db.name}.a$b", "topic": theirs}]}})
    connector.catch_up()
    assert ids(connector, "a_b") == [1]


@pytest.mark.parametrize("flavour", ["mariadb11"])
def test_a_generated_column_that_depends_on_the_writers_zone_is_not_guessed(db: Database, connector: Connector) -> None:
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, at TIMESTAMP NULL, day DATE AS (DATE(at)) STORED)",
        "INSERT INTO t (id) VALUES (1)",
        "UPDATE t SET at = '2024-01-01 00:30:00'",
    )
    assert "time zone" in stop_message(connector.start())
    connector.configure({"records": {"columns": [{"match": f"{db.name}.t.day", "exclude": True}]}})
    connector.catch_up()
    assert ids(connector) == [1, 1]
