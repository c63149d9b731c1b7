"""The copy of existing rows: its start, its pace, its progress and what may happen meanwhile."""

import json
import os
import pty
import random
import subprocess
import termios
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress

import pytest
from confluent_kafka import Producer

from harness.admin import least_account
from harness.connector import BINARY, Connector, Process
from harness.database import Database
from harness.load import Churn, numbers
from harness.watch import Endpoint, copied, flush, status, wait_while_running

MB = 1_000_000
one_flavour = pytest.mark.parametrize("flavour", ["mariadb"])


@pytest.fixture(autouse=True)
def read_only(db: Database, connector: Connector) -> Iterator[None]:
    """Leaves `source.start` at its default."""
    with least_account(db) as account:
        connector.configure({"source": {**account.source, "start": None}})
        yield


def fill(db: Database, table: str, rows: int, key: str = "PRIMARY KEY") -> None:
    db.execute(f"CREATE TABLE {table} (id INT {key}, v INT)", f"INSERT INTO {table} SELECT n, 0 FROM {numbers(rows)}")


def begin_slowly(connector: Connector, table: str = "t", rate: int = 500) -> Process:
    connector.configure({"snapshot": {"chunk_rows": 50, "rows_per_second": rate}})
    process = connector.start()
    wait_while_running(lambda: connector.records(table), "the first chunk", process)
    return process


def finish(connector: Connector, process: Process) -> None:
    wait_while_running(lambda: status(connector)["snapshot"] is None, "the end of the copy", process)
    flush(connector, process)


@one_flavour
def test_tables_are_copied_once_and_a_newly_matching_one_at_the_next_start(db: Database, connector: Connector) -> None:
    fill(db, "t", 10)
    fill(db, "other", 20)
    connector.configure({"source": {"tables": [f"{db.name}.t*"]}})
    connector.catch_up()
    assert {record.source["snapshot"] for record in connector.records("t")} <= {"true", "incremental", "first", "last"}
    assert connector.records("other") == []

    # This one is not newly matching but new: the log holds all its rows.
    fill(db, "t2", 5)
    connector.catch_up()
    db.execute("UPDATE other SET v = 1 WHERE id = 1")
    connector.configure({"source": {"tables": [f"{db.name}.*"]}})
    for _ in range(2):
        connector.catch_up()
    assert [len(copied(connector, table)) for table in ("t", "t2", "other")] == [10, 0, 20]
    connector.assert_replay_matches()


@one_flavour
def test_a_table_that_was_left_out_for_a_while_is_copied_again(db: Database, connector: Connector) -> None:
    fill(db, "t", 10)
    connector.catch_up()
    connector.configure({"source": {"exclude": [f"{db.name}.t"]}})
    db.execute("UPDATE t SET v = 1")
    connector.catch_up()
    connector.configure({"source": {"exclude": None}})
    connector.catch_up()
    connector.assert_replay_matches()


@one_flavour
def test_the_snapshot_command_has_a_running_connector_copy_again_once(db: Database, connector: Connector) -> None:
    fill(db, "t", 10)
    fill(db, "other", 10)
    connector.configure({"source": {"start": "latest"}})
    process = connector.start()
    process.wait_for_log("streaming from")
    # A change that the log never hears of.
    db.execute("SET sql_log_bin = 0", "UPDATE t SET v = 7", "SET sql_log_bin = 1")
    connector.command("snapshot", f"{db.name}.t")
    assert [record.after["v"] for record in connector.wait_for("t", 10)] == [7] * 10
    process.kill()
    connector.catch_up()
    assert (len(connector.records("t")), len(connector.records("other"))) == (10, 0)
    assert "no_such_table" in connector.command("snapshot", f"{db.name}.no_such_table", status=None).log


def test_the_pace_is_limited_and_progress_shows_while_the_stream_flows(db: Database, connector: Connector) -> None:
    fill(db, "t", 3000)
    db.execute("ANALYZE TABLE t")
    endpoint, process = Endpoint(connector), begin_slowly(connector, rate=800)
    flush(connector, process)
    progress = status(connector)["snapshot"]
    assert 0 < progress["rows_copied"] < 3000
    assert 1500 < progress["rows_estimated"] < 6000
    assert progress["tables_left"] == 1
    assert [entry["table"] for entry in progress["copying"]] == [f"{db.name}.t"]
    assert endpoint.metric("rowcast_snapshot_tables_remaining") == 1
    assert 0 < endpoint.metric("rowcast_snapshot_rows_remaining") < 6000

    finish(connector, process)
    assert endpoint.metric("rowcast_snapshot_tables_remaining") == 0
    assert endpoint.metric("rowcast_snapshot_rows_remaining") == 0
    assert endpoint.metric("rowcast_rows_total", op="r") == 3000
    times = [record.value["ts_ms"] for record in connector.records("t")]
    assert 3000 / ((max(times) - min(times)) / 1000) < 800 * 1.2
    connector.assert_replay_matches(exact=True)


@one_flavour
def test_a_terminal_shows_a_progress_bar(db: Database, connector: Connector) -> None:
    fill(db, "t", 1000)
    connector.configure({"snapshot": {"chunk_rows": 50, "rows_per_second": 800}})
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 120))
    command = [str(BINARY), "run", "--until-caught-up", "-c", str(connector.file)]
    with open(ours, "rb", buffering=0) as terminal:
        try:
            subprocess.run(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}, timeout=60, check=True)
        finally:
            os.close(theirs)
        shown = b""
        with suppress(OSError):
            while more := terminal.read(1 << 16):
                shown += more
    assert shown.count(b"\x1b[2K") >= 2, shown  # The line was erased and drawn again.


@one_flavour
@pytest.mark.parametrize("readers", [1, 3])
def test_readers_is_the_number_of_tables_copied_at_once(db: Database, connector: Connector, readers: int) -> None:
    for table in "abcd":
        fill(db, table, 200)
    connector.configure({"snapshot": {"readers": readers, "chunk_rows": 20, "rows_per_second": 1000}})
    connector.catch_up()
    times = [[record.value["ts_ns"] for record in connector.records(table)] for table in "abcd"]
    assert max(sum(min(other) <= min(own) <= max(other) for other in times) for own in times) == readers
    connector.assert_replay_matches(exact=True)


@one_flavour
def test_after_a_kill_it_goes_on_from_the_last_chunk(db: Database, connector: Connector) -> None:
    fill(db, "t", 2000)
    fill(db, "keyless", 300, key="")
    seen = 0
    connector.configure({"snapshot": {"chunk_rows": 50, "rows_per_second": 600}})
    for _ in range(3):
        process = connector.start()
        seen = len(connector.wait_for("t", seen + 51))
        process.kill()
    assert seen < 2000
    connector.configure({"snapshot": None})
    connector.catch_up()
    assert [row["id"] for row in copied(connector, "t")] == list(range(1, 2001))
    connector.assert_replay_matches()


@one_flavour
def test_a_standby_goes_on_from_the_last_chunk(db: Database, connector: Connector) -> None:
    fill(db, "t", 5000)
    leader = begin_slowly(connector, rate=100)
    connector.configure({"snapshot": None})
    standby = connector.start()
    standby.wait_for_log("standing by")
    assert leader.terminate() == 0
    assert len(copied(connector, "t")) < 5000 or "leading" in standby.log
    finish(connector, standby)
    connector.assert_replay_matches(exact=True)


@pytest.mark.parametrize(
    "statements",
    [
        ["ALTER TABLE t ADD COLUMN w INT NOT NULL DEFAULT 5 AFTER id, MODIFY v BIGINT", "UPDATE t SET v = 1"],
        ["ALTER TABLE t DROP COLUMN v, ADD COLUMN w TEXT", "UPDATE t SET w = 'x'"],
        ["ALTER TABLE t RENAME COLUMN id TO number"],
        ["TRUNCATE t", "INSERT INTO t VALUES (1, 1), (900, 1)"],
        ["DROP TABLE t"],
        ["DROP TABLE t", "CREATE TABLE t (id INT PRIMARY KEY, v INT)", "INSERT INTO t VALUES (1, 1), (900, 1)"],
    ],
    ids=["add", "drop-column", "rename-key", "truncate", "drop", "recreate"],
)
def test_ddl_during_the_copy_is_not_blocked_and_leaves_the_right_rows(
    db: Database, connector: Connector, statements: list[str]
) -> None:
    fill(db, "t", 1000)
    process = begin_slowly(connector, rate=250)
    assert len(connector.records("t")) < 1000
    db.execute("SET lock_wait_timeout = 1", *statements)
    finish(connector, process)
    connector.assert_replay_matches()


@one_flavour
def test_a_table_that_is_swapped_by_an_online_schema_change_is_copied_whole(db: Database, connector: Connector) -> None:
    connector.configure({"source": {"exclude": [f"{db.name}._*"]}})
    fill(db, "t", 1000)
    fill(db, "_t_new", 1000)
    process = begin_slowly(connector, rate=250)
    db.execute("RENAME TABLE t TO _t_old, _t_new TO t", "DROP TABLE _t_old")
    finish(connector, process)
    connector.assert_replay_matches()


def test_a_table_without_a_key_is_copied_by_one_consistent_read(db: Database, connector: Connector) -> None:
    fill(db, "t", 1000, key="")
    process = begin_slowly(connector, rate=1000)
    db.execute("UPDATE t SET v = 1")
    finish(connector, process)
    rows = copied(connector, "t")
    assert sorted(row["id"] for row in rows) == list(range(1, 1001))
    assert len({row["v"] for row in rows}) == 1
    assert sum(record.op == "u" for record in connector.records("t")) == 1000


@one_flavour
def test_very_wide_rows_are_copied_in_bounded_memory(db: Database, connector: Connector) -> None:
    """Narrow rows come first, so that a chunk size learnt from them is far too large."""
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, v LONGBLOB)",
        "SET sql_log_bin = 0",
        f"INSERT INTO t SELECT n, REPEAT(SHA2(n, 256), IF(n > 3000, 12000, 1)) FROM {numbers(3300)}",
    )
    peak = connector.catch_up().peak_rss()
    print(f"230 MB in rows of 768 kB: peak RSS {peak / MB:.0f} MB")
    got = [(r.after["id"], zlib.crc32(r.after["v"])) for r in connector.topics.stream([connector.topic("t")])]
    assert got == db.query("SELECT id, CRC32(v) FROM t ORDER BY id")
    assert peak < 200 * MB


@pytest.mark.parametrize(("rows", "kills"), [(20_000, 3), pytest.param(1_000_000, 25, marks=pytest.mark.long)])
def test_a_table_under_constant_change_is_copied_across_kills(
    db: Database, connector: Connector, rows: int, kills: int
) -> None:
    endpoint, dice = Endpoint(connector), random.Random(rows)
    share = rows // (kills + 2)
    connector.configure({"snapshot": {"chunk_rows": share // 8, "rows_per_second": share * 2}})
    connector.configure({"kafka": {"topics": {"partitions": 3}}})
    peak = landed = 0
    with Churn(db, rows) as churn:
        started = time.monotonic()
        for _ in range(kills):
            process = connector.start()
            process.wait_for_log("streaming from")
            goal = share * dice.uniform(0.3, 1)
            while endpoint.metric("rowcast_rows_total", op="r") < goal:
                assert time.monotonic() - started < 30 * kills, "the copy does not advance"
                time.sleep(0.02)
            landed += endpoint.metric("rowcast_snapshot_tables_remaining") > 0
            peak = max(peak, process.peak_rss())
            process.kill()
        connector.configure({"snapshot": {"rows_per_second": None}})
        peak = max(peak, connector.catch_up(timeout=600).peak_rss())
        elapsed = time.monotonic() - started
    connector.catch_up()
    print(f"{rows} rows, {churn.commits} writes, {landed} kills: {elapsed:.1f} s, peak RSS {peak / MB:.0f} MB")
    assert landed == kills
    connector.assert_replay_matches()


@one_flavour
def test_a_checkpoint_that_knows_nothing_of_copies_still_opens(db: Database, connector: Connector) -> None:
    fill(db, "t", 10)
    connector.catch_up()
    older = {key: value for key, value in connector.checkpoint().items() if key in ("format", "position")}
    producer = Producer({"bootstrap.servers": connector.topics.brokers})
    producer.produce(connector.checkpoint_topic, json.dumps(older).encode(), connector.name.encode())
    assert producer.flush(60) == 0
    db.execute("UPDATE t SET v = 1")
    connector.catch_up()
    connector.assert_replay_matches(exact=True)
