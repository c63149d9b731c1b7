"""What comparing a table with its topic costs: time, memory, and the delay of other tables' changes."""

import multiprocessing
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from confluent_kafka import OFFSET_END

from benchmark import backlogs, live, loading
from benchmark.backlogs import Backlog
from benchmark.broker import consumer_of, create_topics
from benchmark.context import Context
from benchmark.report import megabytes, note, spread
from harness import stack
from harness.connector import Connector, Process
from harness.database import Database, Server
from harness.topics import Topics

PATIENCE = 1800  # seconds
# The writer stops at the end of the measure, long before this.
MOST_TICKS = 10**9


@dataclass(frozen=True)
class Cost:
    seconds: float  # from the launch to the exit
    peak_bytes: int


@dataclass(frozen=True)
class Costs:
    snapshot: Cost
    verify: Cost
    repair: Cost
    rows: int


def _timed(connector: Connector, *args: str) -> tuple[Cost, Process]:
    began = time.monotonic()
    process = connector.command(*args, timeout=PATIENCE)
    return Cost(time.monotonic() - began, process.peak_rss()), process


def of_an_equal_table(db: Database, topics: Topics, directory: Path) -> Costs:
    """Copies the database's one table, verifies it, and repairs it."""
    with Connector(db, directory, {"source": {"start": "snapshot"}}, topics) as connector:
        try:
            snapshot, _ = _timed(connector, "run", "--until-caught-up")
            verify, verdicts = _timed(connector, "verify", "--json")
            connector.command("repair", "*.*")
            repair, process = _timed(connector, "run", "--until-caught-up")
            assert "needs no repair" in process.log, process.log
            return Costs(snapshot, verify, repair, verdicts.json_lines[0]["tables"][0]["rows"])
        finally:
            connector.delete_topics()


class Ticks:
    """A running connector, with a table that is written all the time beside the one that is repaired."""

    def __init__(self, connector: Connector, process: Process) -> None:
        self.connector, self.process = connector, process
        self.topic = connector.topic("ticks")

    def p99_ms(self, seconds: float = 0, awaited: str = "") -> float:
        """Over that many seconds; or over a repair of `orders`, until the log has `awaited` once more."""
        topics, db = self.connector.topics, self.connector.db
        db.execute("DELETE FROM ticks")
        writer = multiprocessing.get_context("spawn").Process(
            target=live.write_ticks, args=(db.server.port, db.name, MOST_TICKS)
        )
        arrivals = []
        # Reading earlier rounds' ticks again would make the consumer itself late.
        with consumer_of(topics, [self.topic], OFFSET_END) as consumer:

            def receive(until: float) -> None:
                while time.monotonic() < until:
                    if (message := consumer.poll(0.05)) is not None and message.value():
                        arrivals.append((time.time_ns(), message.value() or b""))

            writer.start()
            try:
                receive(time.monotonic() + 4)
                began, logged = time.time_ns(), self.process.log.count(awaited)
                if awaited:
                    self.connector.spawn("repair", f"{db.name}.orders")
                receive(time.monotonic() + seconds)
                while awaited and self.process.log.count(awaited) == logged:
                    assert self.process.status is None, self.process.log
                    receive(time.monotonic() + 0.2)
                ended = time.time_ns()
                receive(time.monotonic() + 1)
            finally:
                writer.kill()
                writer.join()
        rows = ((at, topics.registry.decode(value)["after"]) for at, value in arrivals if at >= began)
        delays = sorted((at - row["sent_ns"]) / 1e6 for at, row in rows if row and began <= row["sent_ns"] <= ended)
        return float(delays[len(delays) * 99 // 100])

    def change_every_row_unlogged(self) -> None:
        with self.connector.db.session() as session:
            session.execute("SET sql_log_bin = 0", "UPDATE orders SET quantity = quantity + 1")


@contextmanager
def beside_ticks(server: Server, topics: Topics, directory: Path, orders_sql: str) -> Iterator[Ticks]:
    db = server.create_database(stack.unique_name("d"))
    db.script(f"SET sql_log_bin = 0;\n{orders_sql}")
    db.execute("CREATE TABLE ticks (id INT PRIMARY KEY, sent_ns BIGINT NOT NULL)")
    with Connector(db, directory, {"source": {"start": "snapshot"}}, topics) as connector:
        try:
            create_topics(topics, [connector.topic("ticks")])
            process = connector.start()
            process.wait_for_log("the copy is done", timeout=PATIENCE)
            yield Ticks(connector, process)
        finally:
            connector.kill()
            connector.delete_topics()
            db.drop()


def _costs(context: Context, backlog: Backlog, runs: int) -> list[Costs]:
    costs = []
    with loading.served(backlog, snapshot=True) as db:
        for _ in range(runs):
            costs.append(of_an_equal_table(db, context.topics, context.directory))
            note(f"{backlog.name}: {costs[-1]}")
    return costs


class Repair:
    def __init__(self, scale: float) -> None:
        self.orders = backlogs.bulk(backlogs.ROUNDS_IN_THE_FILE * scale)
        self.few_keys = backlogs.grid(900_000 * scale, 1, 3)
        self.many_keys = backlogs.grid(9_000_000 * scale, 1, 3)

    @property
    def backlogs(self) -> list[Backlog]:
        return [self.orders, self.few_keys, self.many_keys]

    def run(self, context: Context) -> None:
        self._equal_table(context)
        self._ten_times_the_keys(context)
        self._delays(context)

    def _equal_table(self, context: Context) -> None:
        # The first run warms the broker up.
        costs = _costs(context, self.orders, context.runs + 1)[1:]
        snapshots = [cost.snapshot.seconds for cost in costs]
        for command, runs in (("verify", [c.verify for c in costs]), ("repair", [c.repair for c in costs])):
            seconds = [run.seconds for run in runs]
            context.report.figure(
                f"`{command}` of {costs[0].rows:,} equal rows",
                f"{spread(seconds, 's', 1)}, {megabytes(max(run.peak_bytes for run in runs))}",
                f"Their snapshot: {spread(snapshots, 's', 1)}",
                f"{median(seconds) / median(snapshots):.1f} times as long",
            )

    def _ten_times_the_keys(self, context: Context) -> None:
        few = [1e9 * run.verify.seconds / run.rows for run in _costs(context, self.few_keys, context.runs)]
        (many,) = _costs(context, self.many_keys, 1)
        cost = 1e9 * many.verify.seconds / many.rows
        context.report.figure(
            f"`verify` of {many.rows:,} keys",
            f"{cost:,.0f} ns a key",
            f"A tenth of them: {spread(few, 'ns')}",
            f"{cost / median(few):.2f} times as long",
        )
        peak = max(many.verify.peak_bytes, many.repair.peak_bytes)
        context.report.figure("Peak memory for the same, or their repair", megabytes(peak))

    def _delays(self, context: Context) -> None:
        usual, equal, different = [], [], []
        with (
            stack.private_server("mysql") as server,
            beside_ticks(server, context.topics, context.directory, self.orders.sql) as ticks,
        ):
            for _ in range(context.runs):
                usual.append(ticks.p99_ms(seconds=context.shortened(6)))
                equal.append(ticks.p99_ms(awaited="needs no repair"))
                ticks.change_every_row_unlogged()
                different.append(ticks.p99_ms(awaited="repaired"))
                note(f"p99 in ms: usual {usual[-1]:.0f}, equal {equal[-1]:.0f}, all different {different[-1]:.0f}")
        for what, delays in (("an equal table", equal), ("a table in which every row differs", different)):
            context.report.figure(
                f"Another table's changes during the repair of {what}",
                f"p99 {spread(delays, 'ms')}",
                f"Without a repair: {spread(usual, 'ms')}",
                f"{median(delays) / median(usual):.1f} times as long",
            )
