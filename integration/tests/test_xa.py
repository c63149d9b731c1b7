"""XA rows reach the log at PREPARE, and must reach Kafka only at COMMIT."""

from collections.abc import Callable, Iterator

import pytest

from harness import stack, wait_until
from harness.connector import Connector
from harness.database import Database, Server


@pytest.fixture(scope="module", params=["mysql", "mariadb"])
def server(request: pytest.FixtureRequest) -> Iterator[Server]:
    """Private, because a prepared transaction holds back the checkpoint of every connector on its server."""
    with stack.private_server(request.param) as private:
        yield private


def prepare(db: Database, id_: int) -> str:
    """Leaves an insert prepared, with no session attached, and returns its XA id."""
    xid = f"'{db.name}', X'00ff{id_:02x}', 7"
    with db.session() as session:
        session.execute(f"XA START {xid}", f"INSERT INTO t VALUES ({id_})", f"XA END {xid}", f"XA PREPARE {xid}")
        thread = session.value("SELECT CONNECTION_ID()")
    wait_until(lambda: all(row[0] != thread for row in db.query("SHOW PROCESSLIST")), "the session's end")
    return xid


def published(connector: Connector) -> list[int]:
    return [record.after["id"] for record in connector.records("t")]


def test_prepared_rows_wait_for_their_verdict_across_restarts(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    committed, rolled_back, last = prepare(db, 1), prepare(db, 2), prepare(db, 3)
    db.execute("INSERT INTO t VALUES (4)")
    connector.catch_up()
    assert published(connector) == [4]

    db.execute("FLUSH BINARY LOGS", f"XA ROLLBACK {rolled_back}", f"XA COMMIT {committed}", "INSERT INTO t VALUES (5)")
    connector.catch_up()
    assert published(connector) == [4, 1, 5]

    db.execute(f"XA COMMIT {last}")
    connector.catch_up()
    connector.catch_up()
    assert published(connector) == [4, 1, 5, 3]


def test_a_transaction_prepared_before_the_start_is_published_at_its_commit(
    db: Database, make_connector: Callable[..., Connector]
) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    committed, rolled_back = prepare(db, 1), prepare(db, 2)
    db.execute("INSERT INTO t VALUES (3)", "FLUSH BINARY LOGS")
    connector = make_connector(db)
    db.execute("INSERT INTO t VALUES (4)", f"XA ROLLBACK {rolled_back}", f"XA COMMIT {committed}")
    db.execute("INSERT INTO t VALUES (5)")
    connector.catch_up()
    assert published(connector) == [4, 1, 5]


def test_a_reused_xa_id_publishes_the_rows_of_its_latest_prepare(
    db: Database, make_connector: Callable[..., Connector]
) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    db.execute(f"XA ROLLBACK {prepare(db, 1)}", "ALTER TABLE t ADD v INT INVISIBLE DEFAULT 9")
    xid = prepare(db, 1)
    connector = make_connector(db)
    db.execute(f"XA COMMIT {xid}")
    connector.catch_up()
    assert [record.after for record in connector.records("t")] == [{"id": 1, "v": 9}]
