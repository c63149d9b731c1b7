"""The first copy of many one-row tables, whose topics and subjects do not exist yet.

Each contestant is timed from its start until a read_committed consumer could read a record in every topic.
"""

import json
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import median

from confluent_kafka import Producer
from confluent_kafka.admin import NewTopic

from benchmark import backlogs, broker, debezium, loading
from benchmark.backlogs import Backlog
from benchmark.context import Context
from benchmark.drain import PATIENCE, Job
from benchmark.report import note, spread
from harness import stack, wait_until
from harness.database import Database
from harness.topics import Record, Topics

TABLES = 500
COLUMNS = 10
# Enough to keep the registry busy.
REGISTRY_CLIENTS = 4
# A run of Debezium's takes so long that noise has little hold on it.
MOST_DEBEZIUM_RUNS = 3


@dataclass(frozen=True)
class Template:
    """What Rowcast wrote for one table, for the broker and the registry alone to be given the like."""

    connector: str
    table: str
    record: Record
    schemas: dict[str, str]  # by the subject's suffix

    def subjects(self, connector: str, database: str, table: str) -> dict[str, str]:
        """With new names inside too, since a registry stores equal schemas once."""
        return {
            f"{connector}.{database}.{table}-{side}": re.sub(rf"\b{self.table}\b", table, schema).replace(
                self.connector, connector
            )
            for side, schema in self.schemas.items()
        }


@dataclass(frozen=True)
class Copies:
    context: Context
    topics: Topics
    db: Database
    job: Job

    def _start_the_clock(self) -> float:
        broker.await_deletions(self.topics)  # of the previous contestant's topics
        return time.monotonic()

    def _await_records(self, names: list[str], assert_alive: Callable[[], None]) -> None:
        def is_last_listed() -> bool:
            assert_alive()
            return bool(self.topics.admin.list_topics(names[-1], timeout=60).topics[names[-1]].partitions)

        def are_all_written() -> bool:
            assert_alive()
            # Asking about one topic first keeps this polling from loading the broker.
            return all(all(broker.ends_if_ready(self.topics, part) or [0]) for part in (names[-1:], names))

        wait_until(is_last_listed, "the last topic", PATIENCE, interval=0.1)
        wait_until(lambda: set(names) <= set(self.topics.names()), "every topic", PATIENCE, interval=0.1)
        wait_until(are_all_written, "a record in every topic", PATIENCE, interval=0.1)

    def by_rowcast(self) -> tuple[float, Template]:
        """From the launch of the process."""
        with self.context.rowcast(self.db, self.job.rowcast_settings, self.topics) as connector:
            names = sorted(self.job.topics(connector.name, self.db.name))
            began = self._start_the_clock()
            process = connector.start()

            def assert_alive() -> None:
                assert process.status is None, process.tail

            self._await_records(names, assert_alive)
            seconds = time.monotonic() - began
            records = self.topics.read(*names)
            assert [record.topic for record in records] == names, "not every topic has exactly one record"
            first = records[0]
            schemas = {"key": json.dumps(first.key_schema), "value": json.dumps(first.schema)}
            return seconds, Template(connector.name, first.source["table"], first, schemas)

    def by_debezium(self, tables: tuple[str, ...]) -> float:
        """From the request to a running worker."""
        name = stack.unique_name("b")
        names = sorted(f"{name}.{self.db.name}.{table}" for table in tables)
        settings = {f"{side}.converter.schema.registry.url": self.topics.registry.url for side in ("key", "value")}
        if tables != self.job.backlog.tables:
            settings["table.include.list"] = ",".join(f"{self.db.name}.{table}" for table in tables)
        worker = self.context.worker
        began = self._start_the_clock()
        connector = worker.create(name, self.db, {**debezium.TUNING, **settings})
        try:
            self._await_records(names, connector.assert_alive)
            return time.monotonic() - began
        finally:
            connector.delete()
            self.topics.delete(self.topics.names(f"{name}."))

    def alone(self, template: Template) -> float:
        """One request makes all topics while the schemas are registered. Then come the records, with no transaction."""
        name = stack.unique_name("c")
        names = self.job.topics(name, self.db.name)
        subjects = [
            subject
            for table in self.job.backlog.tables
            for subject in template.subjects(name, self.db.name, table).items()
        ]
        producer = Producer({"bootstrap.servers": self.topics.brokers, "retry.backoff.ms": 20, "log_level": 2})
        began = self._start_the_clock()
        try:
            creations = self.topics.admin.create_topics([NewTopic(topic, 1, 1) for topic in names])
            with ThreadPoolExecutor(REGISTRY_CLIENTS) as pool:
                list(pool.map(self._register, subjects))
            for creation in creations.values():
                creation.result(PATIENCE)
            for topic in names:
                producer.produce(topic, template.record.raw_value, template.record.raw_key, partition=0)
            producer.list_topics(timeout=60)  # or it would wait a second before it asked where they are
            producer.flush(PATIENCE)
            self._await_records(names, lambda: None)
            return time.monotonic() - began
        finally:
            self.topics.delete(self.topics.names(f"{name}."))

    def _register(self, subject: tuple[str, str]) -> None:
        name, schema = subject
        self.topics.registry.request("POST", f"/subjects/{name}/versions", {"schema": schema})


class FirstCopy:
    def __init__(self, scale: float) -> None:
        self.job = Job(backlogs.grid(0, max(2, round(TABLES * scale)), COLUMNS), snapshot=True)

    @property
    def backlogs(self) -> list[Backlog]:
        return [self.job.backlog]

    def run(self, context: Context) -> None:
        tables = self.job.backlog.tables
        measure = f"First copy of {len(tables):,} one-row tables"
        debezium_runs = min(context.debezium_runs, MOST_DEBEZIUM_RUNS)
        times: dict[str, list[float]] = {"Rowcast": [], "Debezium": [], "The broker and registry alone": []}

        def keep(contestant: str, seconds: float) -> None:
            times[contestant].append(seconds)
            note(f"{measure}, {contestant}: {seconds:.1f} s")

        # The shared registry would keep these thousands of subjects in its memory.
        with stack.private_registry() as registry, loading.served(self.job.backlog, snapshot=True) as db:
            copies = Copies(context, Topics(context.topics.brokers, registry.url), db, self.job)
            note(f"warming the broker and the registry up: {copies.by_rowcast()[0]:.1f} s")
            if debezium_runs:
                note(f"warming Debezium up: {copies.by_debezium(tables[: 1 + len(tables) // 5]):.1f} s")
            for turn in range(context.runs):
                seconds, template = copies.by_rowcast()
                keep("Rowcast", seconds)
                if turn < debezium_runs:
                    keep("Debezium", copies.by_debezium(tables))
                keep("The broker and registry alone", copies.alone(template))

        if 0 < debezium_runs < context.runs:
            context.report.remark(f"{measure}: Debezium ran in only {debezium_runs} of the {context.runs} turns.")
        ours = times.pop("Rowcast")
        text = f"{spread(ours, 's', 1)}, {1000 * median(ours) / len(tables):.0f} ms a table"
        for contestant, theirs in times.items():
            if theirs:
                compared = f"{contestant}: {spread(theirs, 's', 1)}"
                context.report.figure(measure, text, compared, f"{median(theirs) / median(ours):.2f} times as fast")
