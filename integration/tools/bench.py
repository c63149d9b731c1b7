"""Measures Rowcast ($ROWCAST_BIN), tuned Debezium and a bare producer ($ROWCAST_BARE_PRODUCER), end to end.

Needs `make stack-up` for the broker and the registry. Loaded databases are kept in target/bench.
Figures appear on standard error as they come, and as Markdown on standard output once all are in. The check against
SELECT comes last, when nothing is being timed any more. Exits 1 if that check fails, not if a target is missed.
"""

import argparse
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from statistics import median

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmark import backlogs, comparisons, drain, live
from benchmark.backlogs import Backlog
from benchmark.drain import AVRO, JSON, Format, Run
from benchmark.report import MB, Report, describe, hardware, megabytes, note
from harness import replay, stack
from harness.connector import Connector, Settings
from harness.database import Database, Server
from harness.topics import Topics

MEASURES = ("bulk", "json", "oltp", "snapshot", "latency", "launch", "scaling", "encoding", "repair")
# A new broker is slower until its code is compiled, which would count against whoever goes first.
WARM_UP_DRAINS = 3


class Bench:
    def __init__(self, options: argparse.Namespace, cleanup: ExitStack) -> None:
        self.runs: int = options.runs
        self.debezium_runs: int = options.runs if options.debezium_runs is None else options.debezium_runs
        self.scale: float = options.scale
        self.cleanup = cleanup
        self.directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="rowcast-bench-")))
        self.topics = Topics(stack.shared_brokers(), stack.shared_registry())
        self.report = Report()
        self.databases: dict[str, Database] = {}
        self.unchecked: list[tuple[str, Connector, int]] = []
        self.is_broker_warm = False
        self.our_peaks: list[int] = []
        self.their_peaks: list[int] = []

    def database(self, backlog: Backlog) -> Database:
        if backlog.name not in self.databases:
            self.databases[backlog.name] = self.cleanup.enter_context(backlogs.served(backlog))
        return self.databases[backlog.name]

    @cached_property
    def live_server(self) -> Server:
        return self.cleanup.enter_context(stack.private_server("mysql"))

    def repeat(self, title: str, contender: str, count: int, one: Callable[[], Run]) -> Run:
        runs = []
        for _ in range(count):
            runs.append(one())
            note(f"{title}, {contender}: {describe(runs[-1])}")
        return self.report.drain(title, contender, runs)

    def rowcast(
        self, title: str, backlog: Backlog, snapshot: bool = False, format_: Format = AVRO
    ) -> tuple[Run, Connector]:
        """Returns the last run's connector too. Only its topics are kept."""
        db, made = self.database(backlog), list[Connector]()

        def one() -> Run:
            if made:
                made[-1].delete_topics()
            made.append(Connector(db, self.directory, format_.rowcast, self.topics))
            self.cleanup.callback(made[-1].delete_topics)
            self.cleanup.callback(made[-1].kill)
            run = drain.by_rowcast(made[-1], backlog, snapshot)
            self.our_peaks.append(run.peak_bytes or 0)
            return run

        if not self.is_broker_warm:
            for _ in range(WARM_UP_DRAINS):
                note(f"warming the broker up: {describe(one())}")
            self.is_broker_warm = True
        return self.repeat(title, "Rowcast", self.runs, one), made[-1]

    def race(
        self, title: str, backlog: Backlog, factor: int, snapshot: bool = False, format_: Format = AVRO
    ) -> tuple[Run, Connector]:
        ours, connector = self.rowcast(title, backlog, snapshot, format_)
        self.unchecked.append((title, connector, ours.count))
        rate, target = f"{ours.rate:,.0f} rows/s", f"{factor} times Debezium"
        if not self.debezium_runs:
            self.report.target(title, rate, "", target, None)
            return ours, connector
        with drain.tuned_worker(self.topics) as worker:
            db = connector.db
            theirs = self.repeat(
                title, "Debezium", self.debezium_runs, lambda: drain.by_debezium(worker, db, backlog, snapshot, format_)
            )
        self.their_peaks.append(theirs.peak_bytes or 0)
        ratio = ours.rate / theirs.rate
        self.report.target(
            title, f"{rate}, {ratio:.1f} times", f"Debezium: {theirs.rate:,.0f} rows/s", target, ratio >= factor
        )
        return ours, connector

    def bulk(self) -> None:
        backlog, target = backlogs.bulk(self.scale), "75% of the bare producer"
        ours, connector = self.race("bulk.sql", backlog, 10)
        if not (program := os.environ.get("ROWCAST_BARE_PRODUCER")):
            self.report.target("bulk.sql", "", "", target, None)
            return
        source = connector.topic("orders")
        bare = self.repeat(
            "bulk.sql",
            "Bare producer",
            self.runs,
            lambda: drain.by_bare_producer(program, self.topics, source, backlog),
        )
        share = ours.rate / bare.rate
        self.report.target("bulk.sql", f"{share:.0%}", f"bare producer: {bare.rate:,.0f} rows/s", target, share >= 0.75)

    def json(self) -> None:
        self.race("bulk.sql as JSON without schemas", backlogs.bulk(self.scale), 8, format_=JSON)

    def oltp(self) -> None:
        self.race("oltp.sql", backlogs.oltp(self.scale), 8)

    def snapshot(self) -> None:
        backlog = backlogs.bulk(self.scale)
        self.database(backlog).execute("CHECKSUM TABLE orders")  # fills the buffer pool
        self.race("Snapshot of the bulk table", backlog, 10, snapshot=True)

    def _delays(self, contender: live.Contender, warm_up: float, runs: int, peaks: list[int]) -> tuple[float, str]:
        share = min(1, max(0.25, self.scale))
        windows = live.latency(self.live_server, self.topics, contender, warm_up * share, runs, 4 * share)
        peaks.append(windows[0].peak_bytes)
        p99, p50 = median(w.p99_ms for w in windows), median(w.p50_ms for w in windows)
        rate = median(w.rate for w in windows)
        slow = f", but at only {rate:.0f} a second" if rate < 0.97 * live.RATE else ""
        return (float("inf") if slow else p99), f"p99 {p99:.0f} ms, p50 {p50:.0f} ms{slow}"

    def latency(self) -> None:
        theirs = ""
        if self.debezium_runs:
            # The JVM needs the longer warm-up to compile its code.
            _, text = self._delays(live.debezium(self.topics), 20, self.debezium_runs, self.their_peaks)
            theirs = f"Debezium, at-least-once: {text}"
        for delivery, limit in (("exactly-once", 100), ("at-least-once", 25)):
            p99, ours = self._delays(live.rowcast(self.topics, self.directory, delivery), 2, self.runs, self.our_peaks)
            measure = f"Commit to consumer at {live.RATE:,} transactions a second, {delivery}"
            self.report.target(measure, ours, theirs, f"p99 at most {limit} ms", p99 <= limit)

    def _launches(self, contender: live.Contender, runs: int) -> tuple[float, float]:
        results = [live.launch(self.live_server, self.topics, contender) for _ in range(runs)]
        return median(seconds for seconds, _ in results), median(size for _, size in results)

    def launch(self) -> None:
        seconds, size = self._launches(live.rowcast(self.topics, self.directory, "exactly-once"), self.runs)
        theirs = ("", "")
        if self.debezium_runs:
            their_seconds, their_size = self._launches(live.debezium(self.topics), self.debezium_runs)
            theirs = (f"Debezium: {their_seconds:.1f} s", f"Debezium: {megabytes(their_size)}")
        self.report.target("Launch to first record", f"{seconds:.2f} s", theirs[0], "under 1 s", seconds < 1)
        self.report.target("Memory when idle", megabytes(size), theirs[1], "at most 30 MB", size <= 30 * MB)

    def _per_value(self, rows: float, tables: int, columns: int) -> tuple[float, int]:
        """Nanoseconds a value, and peak memory."""
        backlog = backlogs.grid(rows * self.scale, tables, columns)
        run, connector = self.rowcast(f"{backlog.changes:,} rows, {tables} tables, {columns} columns", backlog)
        connector.delete_topics()
        return 1e9 / run.rate / backlog.columns, run.peak_bytes or 0

    def scaling(self) -> None:
        base, base_peak = self._per_value(300_000, 10, 10)
        for what, shape in (
            ("rows", (3_000_000, 10, 10)),
            ("tables", (300_000, 100, 10)),
            ("columns", (300_000, 10, 100)),
        ):
            cost, peak = self._per_value(*shape)
            measure, ours = f"Ten times the {what}", f"{cost:.0f} ns a value, {cost / base - 1:+.0%}"
            self.report.target(measure, ours, f"{base:.0f} ns a value", "at most 20% more", cost <= 1.2 * base)
            if what == "rows":
                flat = peak <= 1.2 * base_peak
                self.report.target(measure, megabytes(peak), megabytes(base_peak), "at most 20% more memory", flat)

    def encoding(self) -> None:
        """Criterion's benchmarks, on the log of bulk.sql."""
        log = max(self.database(backlogs.bulk(self.scale)).server.log_files(), key=lambda file: file.stat().st_size)
        home = self.directory / "criterion"
        subprocess.run(
            ["cargo", "bench", "--locked", "--features", "internals", "--bench", "encoding"],
            cwd=stack.ROOT,
            env=os.environ | {"ROWCAST_BENCH_LOG": str(log), "CRITERION_HOME": str(home)},
            stdout=sys.stderr,
            check=True,
        )

        def nanoseconds(name: str) -> float:
            return float(json.loads((home / name / "new" / "estimates.json").read_text())["median"]["point_estimate"])

        rows = json.loads((home / "rows/rowcast/new/benchmark.json").read_text())["throughput"]["Elements"]
        ours, theirs = (rows * 1e9 / nanoseconds(f"rows/{name}") for name in ("rowcast", "mysql_common"))
        self.report.target(
            "Log bytes to Avro bytes on one core",
            f"{ours:,.0f} rows/s, {ours / theirs:.1f} times",
            f"mysql_common's decoding: {theirs:,.0f} rows/s",
            "1,500,000 rows/s, or 12 times",
            ours >= 1_500_000 or ours >= 12 * theirs,
        )
        self.report.remarks.append(f"A table-map lookup takes {nanoseconds('lookup'):.0f} ns.")

    def _comparisons(self, backlog: Backlog, runs: int) -> list[comparisons.Costs]:
        costs = []
        for _ in range(runs):
            costs.append(comparisons.of_an_equal_table(self.database(backlog), self.topics, self.directory))
            note(f"{backlog.name}: {costs[-1]}")
        return costs

    def _equal_table(self) -> None:
        # The first run warms the broker and the buffer pool up.
        costs = self._comparisons(backlogs.bulk(self.scale), self.runs + 1)[1:]
        snapshot = median(cost.snapshot.seconds for cost in costs)
        for command, runs in (("verify", [c.verify for c in costs]), ("repair", [c.repair for c in costs])):
            seconds, peak = median(run.seconds for run in runs), max(run.peak_bytes for run in runs)
            ours = f"{seconds:.1f} s, {seconds / snapshot:.1f} times, {megabytes(peak)}"
            measure, theirs = f"`{command}` of {costs[0].rows:,} equal rows", f"its snapshot: {snapshot:.1f} s"
            self.report.target(measure, ours, theirs, "at most twice", seconds <= 2 * snapshot)

    def _ten_times_the_keys(self) -> None:
        few = self._comparisons(backlogs.grid(900_000 * self.scale, 1, 3), self.runs)
        many = self._comparisons(backlogs.grid(9_000_000 * self.scale, 1, 3), 1)
        base, cost = (median(1e9 * run.verify.seconds / run.rows for run in runs) for runs in (few, many))
        peak = max(many[0].verify.peak_bytes, many[0].repair.peak_bytes)
        measure, ours = f"`verify` of {many[0].rows:,} keys", f"{cost:.0f} ns a key, {cost / base - 1:+.0%}"
        self.report.target(measure, ours, f"a tenth of them: {base:.0f} ns", "at most 25% more", cost <= 1.25 * base)
        self.report.target("The same, or their repair", megabytes(peak), "", "under 128 MB", peak < 128 * MB)

    def _delays_during_a_repair(self) -> None:
        usual, equal, different = [], [], []
        orders = backlogs.bulk(self.scale).sql
        with comparisons.beside_ticks(self.live_server, self.topics, self.directory, orders) as ticks:
            for _ in range(self.runs):
                usual.append(ticks.p99_ms(seconds=6))
                equal.append(ticks.p99_ms(awaited="needs no repair"))
                ticks.change_every_row_unlogged()
                different.append(ticks.p99_ms(awaited="repaired"))
                note(f"p99 in ms: usual {usual[-1]:.0f}, equal {equal[-1]:.0f}, all different {different[-1]:.0f}")
        for what, delays in (("an equal table", equal), ("a table in which every row differs", different)):
            measure, p99 = f"Another table's changes during the repair of {what}", median(delays)
            theirs = f"usually {median(usual):.0f} ms"
            self.report.target(measure, f"p99 {p99:.0f} ms", theirs, "at most twice", p99 <= 2 * median(usual))

    def repair(self) -> None:
        self._equal_table()
        self._ten_times_the_keys()
        self._delays_during_a_repair()

    def summarise(self) -> None:
        if self.our_peaks:
            peak = max(self.our_peaks)
            theirs = f"Debezium: {megabytes(max(self.their_peaks))}" if self.their_peaks else ""
            self.report.target("Highest memory of any run", megabytes(peak), theirs, "at most 128 MB", peak <= 128 * MB)
        java = subprocess.check_output([os.environ.get("DEBEZIUM_JAVA", "java"), "--version"], text=True)
        self.report.remarks.append(
            f"Medians at scale {self.scale:g}, on {hardware()}, shared with MySQL, Kafka and the registry. "
            f"Debezium's Java: {java.splitlines()[0]}."
        )

    def check(self) -> bool:
        """Replays the last run of each race and compares it with SELECT."""
        note("checking against SELECT")
        passed = True
        with ProcessPoolExecutor(len(os.sched_getaffinity(0)), multiprocessing.get_context("spawn")) as pool:
            jobs = [pool.submit(replayed, c.db.server, c.db.name, c.config) for _, c, _ in self.unchecked]
            for (title, _, count), job in zip(self.unchecked, jobs, strict=True):
                outcome = job.result()
                if outcome.changes != count:
                    outcome.faults.append(f"{outcome.changes:,} changes instead of {count:,}")
                if outcome.faults:
                    passed = False
                    print(f"- {title}: **FAILED**: {'; '.join(outcome.faults[:3])}.", flush=True)
                else:
                    print(f"- {title}: {count:,} records replay to the {outcome.rows:,} rows of SELECT.", flush=True)
        note("done")
        return passed


def replayed(server: Server, database: str, config: Settings) -> replay.Outcome:
    topics = Topics(stack.shared_brokers(), stack.shared_registry())
    return replay.compare(Database(server, database), topics, config["name"], exact=True, config=config)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default=",".join(MEASURES), metavar="NAME,...", help="default: %(default)s")
    parser.add_argument("--runs", type=int, default=3, help="default: %(default)s")
    parser.add_argument("--debezium-runs", type=int, metavar="RUNS", help="default: --runs; 0 leaves Debezium out")
    parser.add_argument("--scale", type=float, default=1, help="of the backlogs; try 0.02 for a smoke test")
    parser.add_argument("--no-check", action="store_true", help="skip the comparison with SELECT")
    options = parser.parse_args()
    chosen = options.only.split(",")
    if unknown := set(chosen) - set(MEASURES):
        parser.error(f"no such measure: {', '.join(sorted(unknown))}")
    if options.runs < 1 or options.scale <= 0:
        parser.error("--runs and --scale must be positive")

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that its servers are stopped
    with ExitStack() as cleanup:
        bench = Bench(options, cleanup)
        try:
            for name in chosen:
                getattr(bench, name)()
        finally:  # What was measured before a failure is still worth having.
            bench.summarise()
            print(bench.report.markdown() + "\n", flush=True)
        return 0 if options.no_check or bench.check() else 1


if __name__ == "__main__":
    sys.exit(main())
