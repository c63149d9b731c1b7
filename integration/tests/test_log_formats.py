"""Logs written under server settings other than the usual ones."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache

import pytest

from harness import stack
from harness.connector import Connector
from harness.database import Database, Server
from harness.stack import PrivateServer

MARIADBS = ["mariadb", "mariadb11"]
MIB = 1 << 20


@pytest.fixture(scope="module")
def started() -> Iterator[Callable[[str], PrivateServer]]:
    with ExitStack() as servers:
        yield cache(lambda flavour: servers.enter_context(stack.private_server(flavour)))


@pytest.fixture
def server(flavour: str, started: Callable[[str], PrivateServer]) -> Server:
    return started(flavour)


def change_some_rows(db: Database, first: int) -> None:
    db.execute(
        "CREATE TABLE IF NOT EXISTS t (id INT PRIMARY KEY, body TEXT)",
        f"INSERT INTO t VALUES ({first}, REPEAT('a', 999)), ({first + 1}, REPEAT('b', 999)), ({first + 2}, NULL)",
        f"UPDATE t SET body = REPEAT('c', 999) WHERE id = {first}",
        f"DELETE FROM t WHERE id = {first + 1}",
    )


def event_types(server: Server) -> set[str]:
    return {row[2] for row in server.query(f"SHOW BINLOG EVENTS IN '{server.log_files()[-1].name}'")}


@pytest.mark.parametrize("flavour", stack.FLAVOURS)
def test_rotation_and_a_change_of_checksums_are_followed(db: Database, connector: Connector) -> None:
    process = connector.start()
    change_some_rows(db, 0)
    connector.wait_for("t", 6)
    db.execute("FLUSH BINARY LOGS", "FLUSH BINARY LOGS")
    change_some_rows(db, 10)
    with db.server.setting("binlog_checksum", "NONE"):
        change_some_rows(db, 20)
        connector.wait_for("t", 18)
        assert process.terminate() == 0
        assert "retrying" not in process.log
        change_some_rows(db, 30)
        connector.catch_up()
    change_some_rows(db, 40)
    connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == 10
    assert len({record.source["file"] for record in connector.records("t") if record.op == "c"}) == 4


@pytest.mark.parametrize("flavour", MARIADBS)
def test_compressed_row_and_query_events_are_read(db: Database, connector: Connector) -> None:
    with db.server.setting("log_bin_compress", "ON"), db.server.setting("log_bin_compress_min_len", 10):
        change_some_rows(db, 0)
        db.execute("TRUNCATE TABLE t")
        change_some_rows(db, 10)
    kinds = {"Write_rows_compressed_v1", "Update_rows_compressed_v1", "Delete_rows_compressed_v1", "Query_compressed"}
    assert kinds <= event_types(db.server)
    connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == 2


@pytest.mark.parametrize("flavour", MARIADBS)
def test_temporals_in_the_old_formats_are_read_at_every_precision(db: Database, connector: Connector) -> None:
    columns = [f"{kind}{n} {kind}({n}) NULL" for kind in ("time", "datetime", "timestamp") for n in range(7)]
    with db.server.setting("mysql56_temporal_format", "OFF"):
        db.execute(f"CREATE TABLE t (id INT PRIMARY KEY, {', '.join(columns)}, last INT)")
    assert "mariadb-5.3" in db.query("SHOW CREATE TABLE t")[0][1]
    db.execute("SET sql_mode = 'ALLOW_INVALID_DATES'")
    rows = [
        ("00:00:00", "0000-00-00 00:00:00", "0000-00-00 00:00:00"),
        ("838:59:59.999999", "9999-12-31 23:59:59.999999", "2038-01-19 03:14:07.999999"),
        ("-838:59:59.999999", "1000-01-01 00:00:00.000001", "1970-01-01 00:00:01.000001"),
        ("-00:00:00.123456", "2023-02-31 01:02:03.123456", "2024-02-29 12:34:56.123456"),
        ("-12:34:56.5", "1969-12-31 23:59:59.5", "2001-09-09 01:46:40.05"),
    ]
    for id_, row in enumerate(rows):
        values = ", ".join(f"'{value}'" for value in row for _ in range(7))
        db.execute(f"INSERT INTO t VALUES ({id_}, {values}, 0)")
    db.execute("UPDATE t SET last = id + 1")
    connector.catch_up()
    connector.assert_replay_matches(exact=True)


@pytest.mark.parametrize("flavour", ["mysql"])
def test_tagged_gtids_are_reported_and_resumed_from(db: Database, connector: Connector) -> None:
    uuid = db.value("SELECT @@server_uuid")
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    for id_, next_ in enumerate(["AUTOMATIC:batch", "AUTOMATIC", "AUTOMATIC:a_b", f"{uuid}:batch:5000000000"]):
        db.execute(f"SET gtid_next = '{next_}'", f"INSERT INTO t VALUES ({id_})", "SET gtid_next = 'AUTOMATIC'")
        if id_ % 2:
            db.execute("FLUSH BINARY LOGS")
            connector.catch_up()
    connector.catch_up()
    first, _, third, fourth = (record.source["gtid"] for record in connector.records("t"))
    assert (first, third, fourth) == (f"{uuid}:batch:1", f"{uuid}:a_b:1", f"{uuid}:batch:5000000000")


@pytest.mark.parametrize("flavour", ["mariadb"])
def test_several_gtid_domains_are_resumed_from(db: Database, connector: Connector) -> None:
    for step, domains in enumerate(([0, 7], [9, 0, 7])):
        for domain in domains:
            db.execute(f"SET gtid_domain_id = {domain}")
            change_some_rows(db, 1000 * step + 10 * domain)
        connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == 10


def test_the_statement_text_beside_row_events_is_passed_over(db: Database, connector: Connector) -> None:
    db.execute(f"SET {'binlog_annotate_row_events' if db.server.is_mariadb else 'binlog_rows_query_log_events'} = ON")
    change_some_rows(db, 0)
    assert {"Annotate_rows", "Rows_query"} & event_types(db.server)
    connector.catch_up()
    connector.assert_replay_matches(exact=True)


def test_events_of_16_mib_and_more_arrive_whole(db: Database, connector: Connector) -> None:
    connector.configure({"kafka": {"properties": {"message.max.bytes": 64 * MIB}}})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, body LONGBLOB)")

    def insert(id_: int, size: int) -> int:
        """Returns the size of the row event."""
        file, offset = db.server.file_position().split(":")
        db.execute(f"INSERT INTO t VALUES ({id_}, LEFT(REPEAT(SHA2({id_}, 256), {size // 64 + 1}), {size}))")
        events = db.query(f"SHOW BINLOG EVENTS IN '{file}' FROM {offset}")
        return next(int(end - start) for _, start, kind, _, end, _ in events if kind.startswith("Write_rows"))

    # With its leading status byte this event fills one packet exactly, so an empty packet follows it.
    full_packet = 16 * MIB - 2
    assert insert(2, full_packet - insert(1, 0)) == full_packet
    db.execute("UPDATE t SET body = CONCAT(body, 'more') WHERE id = 2", "INSERT INTO t VALUES (3, 'after')")
    connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == 3
