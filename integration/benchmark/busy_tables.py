"""Steady streaming of the same rows over few tables and over many, once every table has been seen."""

from contextlib import ExitStack

from benchmark import backlogs, broker, loading
from benchmark.backlogs import Backlog
from benchmark.context import Context
from benchmark.drain import Job, Watch
from benchmark.report import Run, median_rate, note, spread
from harness import stack
from harness.database import Database
from harness.topics import Topics

TABLES = (10, 100, 1000)
ROWS = 20_000_000
COLUMNS = 10


def _steady(context: Context, topics: Topics, db: Database, job: Job, name: str) -> Run:
    with context.rowcast(db, {**job.rowcast_settings, "name": name}, topics) as connector:
        names = job.topics(name, db.name)
        broker.create_topics(topics, names)
        process = connector.start()

        def assert_alive() -> None:
            assert process.status is None, process.tail

        run = Watch(topics, names, job, process.pid, assert_alive).steady_window(context.window)
        # It leaves its group, for which the next run of this name would wait.
        assert process.terminate() == 0, process.tail
        return run


class BusyTables:
    def __init__(self, scale: float) -> None:
        # BLACKHOLE logs inserts and stores nothing, which makes these quick to load.
        self.jobs = {count: Job(backlogs.grid(ROWS * scale, count, COLUMNS, "BLACKHOLE")) for count in TABLES}

    @property
    def backlogs(self) -> list[Backlog]:
        return [job.backlog for job in self.jobs.values()]

    def run(self, context: Context) -> None:
        runs: dict[int, list[Run]] = {count: [] for count in TABLES}
        # A name is kept over its runs, so that only the first has to register schemas.
        names = {count: stack.unique_name("c") for count in TABLES}
        with ExitStack() as servers:
            # The shared registry would keep these thousands of subjects in its memory.
            topics = Topics(context.topics.brokers, servers.enter_context(stack.private_registry()).url)
            databases = {count: servers.enter_context(loading.served(job.backlog)) for count, job in self.jobs.items()}
            for _ in range(context.runs):
                for count, job in self.jobs.items():
                    runs[count].append(_steady(context, topics, databases[count], job, names[count]))
                    note(f"{count:,} busy tables: {runs[count][-1]}")

        rates = {count: spread((run.rate for run in runs[count]), "rows/s") for count in TABLES}
        few, *more = TABLES
        for count in TABLES:
            context.report.drain(f"{count:,} busy tables", "Rowcast", runs[count])
        for count in more:
            share = median_rate(runs[count]) / median_rate(runs[few])
            measure = f"Steady streaming over {count:,} busy tables"
            context.report.figure(measure, rates[count], f"{few} tables: {rates[few]}", f"{share:.0%}")
