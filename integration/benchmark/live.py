"""Measures on a server that is being written to, or is idle."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from confluent_kafka import Consumer

from benchmark.backlogs import Backlog
from benchmark.broker import consumer_of, create_topics
from benchmark.context import Context
from benchmark.debezium import TUNING, tuned_worker
from benchmark.report import MB, note, spread
from benchmark.usage import memory
from harness import stack
from harness.connector import Connector
from harness.database import Database, Server, Session
from harness.topics import Topics

RATE = 1000  # transactions a second
# Long enough for the broker's JVM, and Debezium's, to compile what this load runs.
WARM_UP = 30  # seconds

# Given a database and a name, runs a connector that copies the database and then follows it. Yields its pid.
Contender = Callable[[Database, str], AbstractContextManager[int]]


def rowcast(topics: Topics, directory: Path, delivery: str) -> Contender:
    @contextmanager
    def running(db: Database, name: str) -> Iterator[int]:
        settings = {"name": name, "delivery": delivery, "source": {"start": "snapshot"}}
        connector = Connector(db, directory, settings, topics)
        try:
            yield connector.start().pid
        finally:
            connector.kill()
            for process in connector.processes:
                assert "error: " not in process.log, process.log
            topics.delete([t for t in topics.names("rowcast-") if t.endswith(f".{name}")])

    return running


def debezium(topics: Topics) -> Contender:
    @contextmanager
    def running(db: Database, name: str) -> Iterator[int]:
        with tuned_worker(topics) as worker:
            worker.create(name, db, TUNING | {"poll.interval.ms": 1, "producer.override.linger.ms": 0})
            yield worker.pid

    return running


@dataclass
class Started:
    db: Database
    consumer: Consumer
    pid: int
    seconds: float  # from the launch until a consumer had the first record


@contextmanager
def _started(server: Server, topics: Topics, contender: Contender) -> Iterator[Started]:
    db, name = server.create_database(stack.unique_name("d")), stack.unique_name("b")
    db.execute("CREATE TABLE ticks (id INT PRIMARY KEY, sent_ns BIGINT NOT NULL)", "INSERT INTO ticks VALUES (-1, 0)")
    topic = f"{name}.{db.name}.ticks"
    create_topics(topics, [topic])
    try:
        with consumer_of(topics, [topic]) as consumer:
            consumer.poll(0.2)  # connects
            launched = time.monotonic()
            with contender(db, name) as pid:
                first = consumer.poll(120)
                assert first is not None, "no record came"
                assert first.error() is None, first.error()
                yield Started(db, consumer, pid, time.monotonic() - launched)
    finally:
        topics.delete([topic])
        db.drop()


def _launch(server: Server, topics: Topics, contender: Contender) -> tuple[float, int]:
    """Seconds from a very first start to its first record, and the resident bytes after two idle seconds."""
    with _started(server, topics, contender) as started:
        time.sleep(2)
        return started.seconds, memory(started.pid, "VmRSS")


def write_ticks(port: int, database: str, count: int) -> None:
    with Session(port, database) as session:
        start = time.monotonic()
        for n in range(count):
            time.sleep(max(0, start + n / RATE - time.monotonic()))
            session.execute(f"INSERT INTO ticks VALUES ({n}, {time.time_ns()})")


@dataclass(frozen=True)
class Window:
    p50_ms: float
    p99_ms: float
    rate: float  # that the writer reached


def _windows(
    server: Server, topics: Topics, contender: Contender, warm_up: float, windows: int, seconds: float
) -> list[Window]:
    """From just before each INSERT is sent until a read_committed consumer holds its record."""
    size, skipped = round(RATE * seconds), round(RATE * warm_up)
    count = skipped + windows * size
    with _started(server, topics, contender) as started:
        writer = multiprocessing.get_context("spawn").Process(
            target=write_ticks, args=(server.port, started.db.name, count)
        )
        writer.start()
        arrivals = []
        try:
            for _ in range(count):
                message = started.consumer.poll(60)
                assert message is not None, "records stopped coming"
                arrivals.append((time.time_ns(), message.value() or b""))
        finally:
            writer.kill()
            writer.join()

    rows = [topics.registry.decode(value)["after"] for _, value in arrivals]
    assert [row["id"] for row in rows] == list(range(count)), "records are missing, repeated or out of order"
    results = []
    for first in range(skipped, count, size):
        delays = sorted((arrivals[n][0] - rows[n]["sent_ns"]) / 1e6 for n in range(first, first + size))
        rate = (size - 1) * 1e9 / (rows[first + size - 1]["sent_ns"] - rows[first]["sent_ns"])
        results.append(Window(delays[size // 2], delays[size * 99 // 100], rate))
    return results


def _delays(context: Context, server: Server, contender: Contender, runs: int) -> str:
    windows = _windows(server, context.topics, contender, context.shortened(WARM_UP), runs, context.window)
    rate = min(window.rate for window in windows)
    slow = f", **but at only {rate:.0f} a second**" if rate < 0.97 * RATE else ""
    return f"p99 {spread((w.p99_ms for w in windows), 'ms')}, p50 {spread((w.p50_ms for w in windows), 'ms')}{slow}"


class Latency:
    def __init__(self, _scale: float, delivery: str) -> None:
        self.delivery = delivery
        self.backlogs: list[Backlog] = []

    def run(self, context: Context) -> None:
        measure = f"Commit to consumer at {RATE:,} transactions a second, {self.delivery}"
        theirs = ""
        with stack.private_server("mysql") as server:
            ours = _delays(context, server, rowcast(context.topics, context.directory, self.delivery), context.runs)
            if self.delivery == "at-least-once" and context.debezium_runs:
                note(f"{measure}, Rowcast: {ours}")
                theirs = f"Debezium: {_delays(context, server, debezium(context.topics), context.debezium_runs)}"
        context.report.figure(measure, ours, theirs)


class Launch:
    def __init__(self, _scale: float) -> None:
        self.backlogs: list[Backlog] = []

    def run(self, context: Context) -> None:
        contenders = {
            "Rowcast": (rowcast(context.topics, context.directory, "exactly-once"), context.runs),
            "Debezium": (debezium(context.topics), context.debezium_runs),
        }
        times: dict[str, list[float]] = {name: [] for name in contenders}
        sizes: dict[str, list[float]] = {name: [] for name in contenders}
        with stack.private_server("mysql") as server:
            for turn in range(max(context.runs, context.debezium_runs)):
                for name, (contender, runs) in contenders.items():
                    if turn < runs:
                        seconds, size = _launch(server, context.topics, contender)
                        times[name].append(seconds)
                        sizes[name].append(size / MB)
                        note(f"launch, {name}: {seconds:.2f} s, then {size / MB:.0f} MB")
        for measure, values, unit, digits in (
            ("Launch to first record", times, "s", 2),
            ("Memory when idle", sizes, "MB", 0),
        ):
            theirs = f"Debezium: {spread(values['Debezium'], unit, digits)}" if context.debezium_runs else ""
            context.report.figure(measure, spread(values["Rowcast"], unit, digits), theirs)
