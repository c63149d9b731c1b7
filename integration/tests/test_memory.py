"""Large transactions and many tables pass in bounded memory."""

import itertools
import os
import resource
import shlex
import signal
import stat
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import pytest

from harness import connector as launcher
from harness import stack
from harness.connector import Connector, Process
from harness.database import Database, Server
from harness.load import numbers
from harness.proxy import Api, KafkaProxy
from harness.topics import Topics
from harness.watch import Endpoint, flush, streaming

MB = 1_000_000
ROW_BYTES = 8000
REPETITIVE = f"REPEAT(SHA2(n, 256), {ROW_BYTES // 64})"
RANDOM = f"CONCAT({', '.join(['RANDOM_BYTES(1000)'] * (ROW_BYTES // 1000))})"
EVENT_TYPE_OFFSET = 4
TRANSACTION_PAYLOAD = b"\x28"
EMPTYING = "emptying the table cache"
long = pytest.mark.long
one_flavour = pytest.mark.parametrize("flavour", ["mariadb"])


@pytest.fixture(scope="module")
def servers() -> Iterator[Callable[[str], Server]]:
    """Private ones, so that other tests need not read past gigabytes of log."""
    with ExitStack() as started:
        yield cache(lambda flavour: started.enter_context(stack.private_server(flavour, "--innodb-doublewrite=0")))


@pytest.fixture
def server(flavour: str, servers: Callable[[str], Server]) -> Server:
    return servers(flavour)


def write_one_transaction(db: Database, megabytes: int, value: str = REPETITIVE) -> None:
    db.execute(
        "CREATE TABLE big (id INT PRIMARY KEY, v BLOB)",
        f"INSERT INTO big SELECT n, {value} FROM {numbers(megabytes * MB // ROW_BYTES)} ORDER BY n",
    )


def assert_each_row_arrived_once(connector: Connector) -> list[int]:
    """Compares checksums, so as not to hold the rows. Returns the records' offsets."""
    records = connector.topics.stream([connector.topic("big")])
    got = [(record.offset, (record.after["id"], zlib.crc32(record.after["v"]))) for record in records]
    assert [row for _, row in got] == connector.db.query("SELECT id, CRC32(v) FROM big ORDER BY id")
    return [offset for offset, _ in got]


def parts(offsets: list[int]) -> int:
    """How many Kafka transactions held these records: the end of each takes up an offset."""
    return 1 + sum(b != a + 1 for a, b in itertools.pairwise(offsets))


def open_files(process: Process, directory: Path) -> list[os.stat_result]:
    found = []
    for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
        with suppress(OSError):
            if descriptor.readlink().is_relative_to(directory):
                found.append(descriptor.stat())
    return found


def peak_of_one_transaction(connector: Connector, megabytes: int, value: str = REPETITIVE) -> int:
    write_one_transaction(connector.db, megabytes, value)
    started = time.monotonic()
    peak = connector.catch_up(timeout=900).peak_rss()
    print(f"{megabytes} MB in one transaction: {time.monotonic() - started:.1f} s, peak RSS {peak / MB:.0f} MB")
    assert_each_row_arrived_once(connector)
    return peak


@pytest.mark.parametrize(
    ("flavour", "megabytes"),
    [("mariadb", 250), pytest.param("mysql", 2000, marks=long), pytest.param("mariadb", 2000, marks=long)],
)
def test_a_large_transaction_passes_in_under_128_mb(connector: Connector, megabytes: int) -> None:
    assert peak_of_one_transaction(connector, megabytes) < 128 * MB


@pytest.mark.parametrize("flavour", ["mysql"])
@pytest.mark.parametrize(
    ("value", "megabytes"),
    [(REPETITIVE, 250), (RANDOM, 150), pytest.param(RANDOM, 900, marks=long)],
    ids=["repetitive", "random", "random-and-huge"],
)
def test_a_compressed_transaction_passes_in_under_128_mb(connector: Connector, value: str, megabytes: int) -> None:
    """Random bytes make the compressed event itself larger than that."""
    connector.db.execute("SET binlog_transaction_compression = ON")
    (before,) = connector.db.query("SHOW BINARY LOG STATUS")
    assert peak_of_one_transaction(connector, megabytes, value) < 128 * MB
    file, start = before[:2]
    # The server does not show an event that is over max_allowed_packet, so its type is read from the file.
    after_gtid = connector.db.query(f"SHOW BINLOG EVENTS IN '{file}' FROM {start} LIMIT 3")[-1][4]
    (log,) = (path for path in connector.db.server.log_files() if path.name == file)
    with log.open("rb") as events:
        events.seek(after_gtid + EVENT_TYPE_OFFSET)
        assert events.read(1) == TRANSACTION_PAYLOAD


@one_flavour
def test_a_spilled_transaction_under_the_split_size_becomes_visible_whole(db: Database, connector: Connector) -> None:
    connector.configure({"spill": {"memory_mb": 1}})
    endpoint = Endpoint(connector)
    write_one_transaction(db, 30)
    flush(connector, connector.start())
    assert endpoint.metric("rowcast_spilled_bytes_total") > 25 * MB
    assert parts(assert_each_row_arrived_once(connector)) == 1


def test_a_split_transaction_is_exactly_once_across_kills(db: Database, connector: Connector, tmp_path: Path) -> None:
    spill = tmp_path / "spill"
    spill.mkdir()
    with KafkaProxy(stack.shared_brokers()) as kafka:
        connector.configure(
            {
                "kafka": {"brokers": kafka.brokers, "split_transaction_mb": 1},
                "spill": {"memory_mb": 1, "directory": str(spill)},
            }
        )
        write_one_transaction(db, 24)
        rows, visible = db.value("SELECT COUNT(*) FROM big"), 0
        kafka.delays[Api.END_TXN] = 0.2
        for ending in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL):
            process = connector.start()
            connector.wait_for("big", visible + 1)
            (file,) = open_files(process, spill)
            assert file.st_nlink == 0 or stat.S_IMODE(file.st_mode) == 0o600
            process.signal(ending)
            process.wait()
            visible = len(connector.records("big"))
            assert visible < rows or ending == signal.SIGTERM
            if visible == rows:
                break
        assert list(spill.iterdir()) == []
        kafka.delays.clear()
        connector.catch_up()
    assert parts(assert_each_row_arrived_once(connector)) >= 12


@one_flavour
def test_a_full_disk_loses_nothing(db: Database, connector: Connector, tmp_path: Path) -> None:
    """With SIGXFSZ ignored, a write past the file size limit fails as one to a full disk does."""
    wrapper = tmp_path / "rowcast"
    wrapper.write_text(f"#!/bin/sh\ntrap '' XFSZ\nexec {shlex.quote(str(launcher.BINARY))} \"$@\"\n")
    wrapper.chmod(0o700)
    connector.binary = wrapper
    connector.configure({"spill": {"memory_mb": 1, "directory": str(tmp_path)}})
    process = streaming(connector)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (4 * MB, resource.RLIM_INFINITY))
    write_one_transaction(db, 12)
    db.execute("CREATE TABLE later (id INT PRIMARY KEY)", "INSERT INTO later VALUES (1)")
    process.wait_for_log("File too large")
    assert connector.records("big") == connector.records("later") == []
    process.kill()
    assert "spill" in process.log or str(tmp_path) in process.log
    connector.catch_up()
    connector.assert_replay_matches(exact=True)


def resident(process: Process) -> int:
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * resource.getpagesize()


@one_flavour
@pytest.mark.parametrize("ids", [4000, pytest.param(100_000, marks=long)])
def test_memory_stays_flat_over_endless_table_ids(db: Database, connector: Connector, ids: int) -> None:
    """A table gets a new id each time it is opened."""
    columns = ", ".join(f"column_with_a_long_name_{n} INT" for n in range(100))
    db.execute(f"CREATE TABLE t (id INT PRIMARY KEY, v INT, {columns})", "INSERT INTO t (id, v) VALUES (1, 0)")
    endpoint, process = Endpoint(connector), connector.start()
    sizes = []
    for _ in range(4):
        db.execute(
            f"BEGIN NOT ATOMIC FOR i IN 1..{ids // 4} DO FLUSH LOCAL TABLES t; UPDATE t SET v = v + 1; END FOR; END"
        )
        flush(connector, process)
        sizes.append(resident(process))
    print(f"RSS after each quarter of {ids} table ids:", ", ".join(f"{size / MB:.0f} MB" for size in sizes))
    assert endpoint.metric("rowcast_table_map_cache_entries") < 10
    assert sizes[-1] < sizes[0] + 16 * MB
    connector.assert_replay_matches(exact=True)


@pytest.fixture
def own_topics(request: pytest.FixtureRequest, topics: Topics) -> Iterator[Topics]:
    """Thousands of topics would slow the shared broker and registry for every later test."""
    if request.node.get_closest_marker("long") is None:
        yield topics
        return
    with stack.private_kafka() as kafka, stack.private_registry() as registry:
        yield Topics(kafka.brokers, registry.url)


@one_flavour
@pytest.mark.parametrize(("tables", "cache_mb"), [(200, 1), pytest.param(10_000, None, marks=long)])
def test_memory_stays_flat_over_many_tables(
    db: Database, own_topics: Topics, make_connector: Callable[..., Connector], tables: int, cache_mb: int | None
) -> None:
    connector = make_connector(db, topics=own_topics)
    connector.configure({"source": {"table_cache_mb": cache_mb}})
    columns = ", ".join(f"c{n} VARCHAR(20)" for n in range(20))
    process, sizes = connector.start(), []
    for n in range(1, tables + 1):
        db.execute(
            f"CREATE TABLE t{n} (id INT PRIMARY KEY, {columns}) ENGINE = MEMORY", f"INSERT INTO t{n} (id) VALUES ({n})"
        )
        if n % (tables // 4) == 0:
            flush(connector, process, timeout=1200)
            sizes.append(process.peak_rss())
    print(f"Peak RSS after each quarter of {tables} tables:", ", ".join(f"{size / MB:.0f} MB" for size in sizes))
    records = own_topics.stream([connector.topic(f"t{n}") for n in range(1, tables + 1)])
    assert sorted((r.after["id"], r.source["table"]) for r in records) == [(n, f"t{n}") for n in range(1, tables + 1)]
    assert sizes[-1] < min(sizes[1] + 16 * MB, 200 * MB)
    assert process.log.count(EMPTYING) >= 2
    assert "retrying" not in process.log


@one_flavour
def test_a_full_table_cache_does_not_make_a_copy_begin_again(db: Database, connector: Connector) -> None:
    db.execute(f"CREATE TABLE a_keyless SELECT n FROM {numbers(1000)}")
    for n in range(100):
        db.execute(f"CREATE TABLE t{n} (id INT PRIMARY KEY) SELECT {n} AS id")
    pace = {"chunk_rows": 2, "rows_per_second": 100, "readers": 4}
    connector.configure({"source": {"start": "snapshot", "table_cache_mb": 1}, "snapshot": pace})
    process = connector.start()
    process.wait_for_log(EMPTYING)
    process.wait_for_log("the copy is done")
    flush(connector, process)
    assert [record.op for record in connector.records("a_keyless")] == ["r"] * 1000
    connector.assert_replay_matches()
