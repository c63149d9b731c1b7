"""What every measure is given."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from benchmark.debezium import tuned_worker
from benchmark.report import LEAST_SECONDS, Report
from harness.connector import Connector, Settings
from harness.database import Database
from harness.debezium import Worker
from harness.topics import Topics


@dataclass
class Context:
    runs: int
    debezium_runs: int
    scale: float
    checks: bool
    directory: Path
    topics: Topics
    cleanup: ExitStack  # at the end of the whole benchmark
    report: Report = field(default_factory=Report)
    is_broker_warm: bool = False

    @cached_property
    def worker(self) -> Worker:
        """One for all measures, so that what the JVM compiles for one serves the next."""
        return self.cleanup.enter_context(tuned_worker(self.topics))

    def shortened(self, seconds: float) -> float:
        """Waits shrink with the backlogs, down to a tenth."""
        return seconds * min(1, max(0.1, self.scale))

    @property
    def window(self) -> float:
        """How long to time a contestant that is stopped before the end of its backlog."""
        return self.shortened(LEAST_SECONDS)

    @contextmanager
    def rowcast(self, db: Database, settings: Settings, topics: Topics | None = None) -> Iterator[Connector]:
        """Its processes and topics end with the block."""
        connector = Connector(db, self.directory, settings, topics or self.topics)
        try:
            yield connector
        finally:
            connector.kill()
            connector.delete_topics()
