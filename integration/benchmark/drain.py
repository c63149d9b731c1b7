"""One timed pass over a backlog.

Every contender is timed by the broker's clock: from the moment each topic holds its first record to the last append,
which for Rowcast is the commit marker. Starting a process and registering schemas fall outside, for all alike.
"""

import json
import os
import re
import resource
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from confluent_kafka.admin import NewTopic, OffsetSpec

from benchmark.backlogs import Backlog
from harness import stack, wait_until
from harness.connector import Connector, Settings
from harness.database import Database
from harness.debezium import Worker, connect_worker, json_converters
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
TIMEOUT = 900


@dataclass(frozen=True)
class Format:
    """What each contender is told, so that both write the same format."""

    rowcast: Settings
    debezium: Settings


AVRO = Format({}, {})
JSON = Format({"format": "json", "types": "debezium", "registry": None}, json_converters(schemas=False))


@dataclass(frozen=True)
class Run:
    count: int  # rows
    seconds: float
    cpu_seconds: float
    peak_bytes: int | None

    @property
    def rate(self) -> float:
        return self.count / self.seconds


def create_topics(topics: Topics, names: list[str]) -> None:
    wanted = [NewTopic(name, 1, 1, config={"message.timestamp.type": "LogAppendTime"}) for name in names]
    for answer in topics.admin.create_topics(wanted).values():
        answer.result(60)
    wait_until(lambda: set(names) <= set(topics.names()), "the new topics")


@contextmanager
def consumer_of(topics: Topics, names: list[str], **settings: object) -> Iterator[Consumer]:
    """A read_committed consumer, at the start of the topics."""
    fixed = {"bootstrap.servers": topics.brokers, "group.id": "rowcast-bench", "enable.auto.commit": False}
    consumer = Consumer(fixed | {key.replace("_", "."): value for key, value in settings.items()})
    try:
        consumer.assign([TopicPartition(name, 0, OFFSET_BEGINNING) for name in names])
        yield consumer
    finally:
        consumer.close()


def _records(topics: Topics, names: list[str]) -> int:
    """Counts commit markers too."""
    answers = topics.admin.list_offsets({TopicPartition(name, 0): OffsetSpec.latest() for name in names})
    return sum(answer.result(60).offset for answer in answers.values())


def _seconds(topics: Topics, names: list[str]) -> float:
    firsts: dict[str, int] = {}
    with consumer_of(topics, names, max_partition_fetch_bytes=1024, fetch_wait_max_ms=10) as consumer:
        while len(firsts) < len(names):
            message = consumer.poll(60)
            assert message is not None, f"no record in {set(names) - set(firsts)}"
            assert message.error() is None, message.error()
            firsts.setdefault(str(message.topic()), message.timestamp()[1])
            consumer.pause([TopicPartition(str(message.topic()), 0)])
    answers = topics.admin.list_offsets({TopicPartition(name, 0): OffsetSpec.max_timestamp() for name in names})
    last: int = max(answer.result(60).timestamp for answer in answers.values())
    return max(1, last - max(firsts.values())) / 1000


def _expected(backlog: Backlog, snapshot: bool) -> tuple[int, int]:
    """Rows, and records with the tombstones."""
    return (backlog.rows, backlog.rows) if snapshot else (backlog.changes, backlog.changes + backlog.deletes)


def memory(pid: int, field: str) -> int:
    """VmRSS or VmHWM, in bytes."""
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) * 1024


def _cpu_of(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def by_rowcast(connector: Connector, backlog: Backlog, snapshot: bool) -> Run:
    """Leaves the topics for the caller to check and delete."""
    connector.configure({"source": {"start": "snapshot" if snapshot else "earliest"}})
    names = [connector.topic(table) for table in backlog.tables]
    create_topics(connector.topics, names)
    cpu = _cpu_of_children()
    process = connector.catch_up(timeout=TIMEOUT)
    cpu = _cpu_of_children() - cpu
    rows, records = _expected(backlog, snapshot)
    assert _records(connector.topics, names) >= records, f"Rowcast wrote fewer than {records} records"
    return Run(rows, _seconds(connector.topics, names), cpu, process.peak_rss())


@contextmanager
def tuned_worker(topics: Topics) -> Iterator[Worker]:
    os.environ.setdefault("DEBEZIUM_JAVA_OPTIONS", JAVA_OPTIONS)
    with connect_worker(topics) as worker:
        yield worker


def by_debezium(worker: Worker, db: Database, backlog: Backlog, snapshot: bool, format_: Format) -> Run:
    """Runs share a worker, so that all but the first find its code compiled."""
    topics, name = worker.topics, stack.unique_name("b")
    names = [f"{name}.{db.name}.{table}" for table in backlog.tables]
    rows, records = _expected(backlog, snapshot)
    create_topics(topics, names)
    try:
        cpu = _cpu_of(worker.pid)
        connector = worker.create(name, db, {**TUNING, **format_.debezium, **({} if snapshot else FROM_THE_OLDEST_LOG)})

        def done() -> bool:
            connector.assert_alive()
            return _records(topics, names) >= records

        wait_until(done, "Debezium to drain the backlog", TIMEOUT, interval=0.5)
        cpu = _cpu_of(worker.pid) - cpu
        connector.delete()
        assert _records(topics, names) == records, f"Debezium wrote more than {records} records"
        return Run(rows, _seconds(topics, names), cpu, memory(worker.pid, "VmHWM"))
    finally:
        topics.delete(names)


def by_bare_producer(program: str, topics: Topics, source: str, backlog: Backlog) -> Run:
    """Sends the records of `source` again. It holds them all, so its memory says nothing."""
    target = stack.unique_name("bare")
    create_topics(topics, [target])
    try:
        done = subprocess.run([program, topics.brokers, source, target], stdout=subprocess.PIPE, check=True)
        answer = json.loads(done.stdout)
        assert answer["records"] == backlog.changes + backlog.deletes, f"the bare producer says {answer}"
        return Run(backlog.changes, _seconds(topics, [target]), answer["cpu_seconds"], None)
    finally:
        topics.delete([target])
