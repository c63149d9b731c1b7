"""A database server that restarts, loses patience or purges its log."""

import time
from collections.abc import Callable, Iterator

import pytest

from harness import stack, wait_until
from harness.admin import purge_logs
from harness.connector import Connector
from harness.database import Database
from harness.load import Load, numbers
from harness.proxy import KafkaProxy
from harness.stack import PrivateServer
from harness.watch import copied, flush, stop_message, streaming


@pytest.fixture(scope="module", params=["mysql", "mariadb"])
def server(request: pytest.FixtureRequest) -> Iterator[PrivateServer]:
    with stack.private_server(request.param, "--net-write-timeout=1") as started:
        yield started


def test_it_rides_out_a_shutdown_and_a_crash(server: PrivateServer, db: Database, connector: Connector) -> None:
    with Load(db) as load:
        process = connector.start()
        for end in (server.stop, server.kill):
            flush(connector, process)
            end()
            server.start()
            load.advance()
    flush(connector, process)
    assert "retrying" in process.log
    load.assert_exactly_once(connector)


def test_back_pressure_may_outlast_the_servers_write_timeout(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v TEXT)", "INSERT INTO t VALUES (0, '')")
    with KafkaProxy(stack.shared_brokers()) as kafka:
        connector.configure({"kafka": {"brokers": kafka.brokers}})
        process = connector.start()
        flush(connector, process)
        with kafka.stalled():
            for batch in range(60):
                db.execute(f"INSERT INTO t SELECT {batch * 20} + n, REPEAT(SHA2(n, 256), 800) FROM {numbers(20)}")
            time.sleep(2.5)
        flush(connector, process)
    connector.assert_replay_matches(exact=True)


def test_the_checkpoint_advances_while_only_uncaptured_tables_change(
    server: PrivateServer, db: Database, connector: Connector
) -> None:
    connector.configure({"source": {"exclude": [f"{db.name}.busy"]}})
    db.execute("CREATE TABLE quiet (id INT PRIMARY KEY)", "CREATE TABLE busy (id INT PRIMARY KEY)")
    process = connector.start()
    flush(connector, process)
    db.execute("INSERT INTO busy VALUES (1)", "FLUSH LOCAL BINARY LOGS", "INSERT INTO busy VALUES (2)")
    end = server.gtid_position()
    wait_until(lambda: end in str(connector.checkpoint()), "the checkpoint to advance", timeout=20, interval=0.2)
    process.kill()
    purge_logs(server)
    db.execute("INSERT INTO quiet VALUES (1)", "DROP TABLE busy")
    connector.catch_up()
    connector.assert_replay_matches(exact=True)


def test_a_purged_position_stops_it_and_a_new_copy_is_the_way_back(
    server: PrivateServer, db: Database, connector: Connector
) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v INT)", "INSERT INTO t VALUES (1, 0), (2, 0)")
    connector.catch_up()
    before = connector.checkpoint()
    db.execute("UPDATE t SET v = 1", "INSERT INTO t VALUES (3, 1)")
    purge_logs(server)
    db.execute("INSERT INTO t VALUES (4, 1)")

    message = stop_message(connector.start())
    assert "purged" in message
    assert "rowcast snapshot" in message
    assert len(connector.records("t")) == 2
    assert connector.checkpoint() == before

    connector.command("checkpoint", "set", "latest")
    connector.command("snapshot", f"{db.name}.*")
    connector.catch_up()
    assert len(copied(connector, "t")) == 4
    connector.assert_replay_matches()


def test_earliest_is_the_oldest_log_that_is_left(server: PrivateServer, db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    purge_logs(server)
    db.execute("INSERT INTO t VALUES (2)")
    connector.command("checkpoint", "set", "earliest")
    connector.catch_up()
    assert [record.after["id"] for record in connector.records("t")] == [2]


def test_a_second_reader_with_the_same_server_id_stops_one_of_them(
    db: Database, connector: Connector, make_connector: Callable[..., Connector]
) -> None:
    twins = connector, make_connector(db)
    for twin in twins:
        twin.configure({"source": {"server_id": 4242}})
    processes = [streaming(twin) for twin in twins]
    stopped = wait_until(lambda: [p for p in processes if p.status is not None], "one of them to stop", timeout=60)
    message = stop_message(stopped[0])
    assert "4242" in message
    assert "server_id" in message
