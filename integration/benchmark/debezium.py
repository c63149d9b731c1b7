"""Debezium at its best: tuned, and warm."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import pymysql

from benchmark import broker
from benchmark.drain import Job, Watch
from benchmark.report import note
from harness import stack
from harness.database import Database
from harness.debezium import Worker, connect_worker
from harness.topics import Topics

JAVA_OPTIONS = "-Xmx2g -XX:+UseParallelGC"
TUNING = {
    "max.batch.size": 8192,
    "max.queue.size": 65536,
    "poll.interval.ms": 10,
    "database.ssl.mode": "disabled",
    "extended.headers.enabled": "false",
    "statistics.metrics.enabled": "false",
    "producer.override.compression.type": "lz4",
    "producer.override.batch.size": 1 << 19,
    "producer.override.linger.ms": 20,
}
FROM_THE_OLDEST_LOG = {
    "snapshot.mode": "configuration_based",
    "snapshot.mode.configuration.based.start.stream": "true",
}
# It is warm once this many windows in a row are at most this much faster than the best before them.
FLAT_WINDOWS, GAIN = 3, 1.03
WARM_UP_WINDOW = 5  # seconds
# While the JVM compiles and its heap grows, it can stall for some seconds and then go on gaining.
LEAST_WINDOWS, MOST_WINDOWS = 6, 24


@contextmanager
def tuned_worker(topics: Topics) -> Iterator[Worker]:
    os.environ.setdefault("DEBEZIUM_JAVA_OPTIONS", JAVA_OPTIONS)
    with connect_worker(topics) as worker:
        yield worker


def _disconnect_others(db: Database) -> None:
    """Of a backlog's own server. A snapshot that is stopped would go on to read the rest of its table."""
    others = "SELECT id FROM information_schema.processlist WHERE user = 'cdc' AND id != CONNECTION_ID()"
    for (connection,) in db.query(others):
        with suppress(pymysql.OperationalError):  # It has just ended.
            db.execute(f"KILL {connection}")


@contextmanager
def draining(worker: Worker, db: Database, job: Job) -> Iterator[Watch]:
    """A new connector at work on the backlog, until the block ends."""
    name = stack.unique_name("b")
    names = job.topics(name, db.name)
    with ExitStack() as cleanup:
        broker.create_topics(worker.topics, names)
        cleanup.callback(worker.topics.delete, names)
        start = {} if job.snapshot else FROM_THE_OLDEST_LOG
        connector = worker.create(name, db, {**TUNING, **job.format.debezium, **start})
        cleanup.callback(connector.delete)
        if job.snapshot:
            cleanup.callback(_disconnect_others, db)
        yield Watch(worker.topics, names, job, worker.pid, connector.assert_alive)


def has_levelled_off(rates: list[float]) -> bool:
    earlier, latest = rates[:-FLAT_WINDOWS], rates[-FLAT_WINDOWS:]
    return len(rates) >= LEAST_WINDOWS and max(latest) <= GAIN * max(earlier)


def warm_up(worker: Worker, db: Database, job: Job, window: float) -> str:
    """Drains until it stops getting faster. Returns how that went."""
    rates: list[float] = []
    with draining(worker, db, job) as watch:
        while not (has_levelled_off(rates) or watch.is_drained or len(rates) == MOST_WINDOWS):
            run = watch.window(window)
            note(f"warming Debezium up: {run}")
            if not watch.is_drained:
                rates.append(run.rate)
    outcome = "stopped getting faster" if has_levelled_off(rates) else "**had not levelled off**"
    best = max(rates, default=0)
    return f"Debezium {outcome} after {len(rates) * window:.0f} s of warming up, at {best:,.0f} rows/s at best"
