"""Times a whole backlog, or a window of one.

Either way the clock starts only when each topic holds a record. Starting a process and registering schemas fall
outside, for all alike.
"""

import json
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmark import broker, usage
from benchmark.backlogs import Backlog
from benchmark.report import Run
from harness import stack, wait_until
from harness.connector import Connector, Settings
from harness.debezium import json_converters
from harness.topics import Topics

PATIENCE = 900  # seconds


@dataclass(frozen=True)
class Format:
    """What each contestant is told, so that both write the same format."""

    rowcast: Settings
    debezium: Settings


AVRO = Format({}, {})
JSON = Format({"format": "json", "types": "debezium", "registry": None}, json_converters(schemas=False))


@dataclass(frozen=True)
class Job:
    """What a contestant is to do with a backlog: stream its log, or copy the rows that it left."""

    backlog: Backlog
    snapshot: bool = False
    format: Format = AVRO

    @property
    def rows(self) -> int:
        return self.backlog.rows if self.snapshot else self.backlog.changes

    @property
    def records(self) -> int:
        return self.backlog.rows if self.snapshot else self.backlog.records

    @property
    def rowcast_settings(self) -> Settings:
        return {**self.format.rowcast, "source": {"start": "snapshot" if self.snapshot else "earliest"}}

    def topics(self, prefix: str, database: str) -> list[str]:
        return [f"{prefix}.{database}.{table}" for table in self.backlog.tables]


def _seconds(topics: Topics, names: list[str]) -> float:
    """By the broker's clock, up to the last append. For Rowcast that is the commit marker."""
    return max(0.001, broker.last_append_at(topics, names) - broker.all_begun_at(topics, names))


def by_rowcast(connector: Connector, job: Job) -> Run:
    """The whole backlog. CPU time and memory are the whole process's."""
    names = job.topics(connector.name, connector.db.name)
    broker.create_topics(connector.topics, names)
    cpu_before = usage.cpu_seconds_of_ended_children()
    process = connector.catch_up(timeout=PATIENCE)
    cpu = usage.cpu_seconds_of_ended_children() - cpu_before
    assert sum(broker.ends(connector.topics, names)) >= job.records, f"Rowcast wrote fewer than {job.records} records"
    return Run(job.rows, _seconds(connector.topics, names), cpu, process.peak_rss())


def by_bare_producer(program: str, topics: Topics, source: str, part: Backlog, seconds: float) -> Run:
    """Sends the leading `part` of `source` over and over. It holds that part, so its memory says nothing."""
    target = stack.unique_name("bare")
    broker.create_topics(topics, [target])
    try:
        command = [program, topics.brokers, source, target, str(part.records), str(seconds)]
        answer = json.loads(subprocess.check_output(command, timeout=PATIENCE))
        assert broker.ends(topics, [target]) == [answer["passes"] * part.records], "the bare producer lost records"
        return Run(answer["passes"] * part.changes, _seconds(topics, [target]), answer["cpu_seconds"], None)
    finally:
        topics.delete([target])


@dataclass(frozen=True)
class Reading:
    at: float
    offsets: int
    cpu_seconds: float


class Watch:
    """Times a running process by its topics' offsets. Each window begins where the last one ended."""

    def __init__(self, topics: Topics, names: list[str], job: Job, pid: int, assert_alive: Callable[[], None]) -> None:
        self.topics = topics
        self.names = names
        self.job = job
        self.pid = pid
        self.assert_alive = assert_alive
        # The last topic alone is the cheaper question, and is likely the last to begin.
        for awaited in (names[-1:], names):
            wait_until(partial(self._have_begun, awaited), "a record in every topic", PATIENCE)
        self.last = self._read()

    def _have_begun(self, names: list[str]) -> bool:
        self.assert_alive()
        return all(broker.ends(self.topics, names))

    def _read(self) -> Reading:
        asked = time.time()
        offsets = sum(broker.ends(self.topics, self.names))
        return Reading((asked + time.time()) / 2, offsets, usage.cpu_seconds(self.pid))

    @property
    def is_drained(self) -> bool:
        return self.last.offsets >= self.job.records

    def window(self, seconds: float) -> Run:
        """It is shorter if the backlog ends first."""
        first = self.last
        time.sleep(seconds)
        self.assert_alive()
        self.last = self._read()
        ended = broker.last_append_at(self.topics, self.names) if self.is_drained else self.last.at
        rows = round((self.last.offsets - first.offsets) * self.job.rows / self.job.records)
        cpu = self.last.cpu_seconds - first.cpu_seconds
        return Run(rows, max(0.001, ended - first.at), cpu, usage.memory(self.pid, "VmHWM"))

    def steady_window(self, seconds: float) -> Run:
        """After a tenth as long, in which the process fills its queues."""
        self.window(seconds / 10)
        assert not self.is_drained, f"{self.job.backlog.name} was drained before the timing began; raise --scale"
        return self.window(seconds)
