"""Faults that need a person, and the commands that the person then uses."""

import json

import pytest
from confluent_kafka import Producer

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
