"""Rowcast, Debezium and the bare producer take turns on one backlog, so that a slow spell of the host hits them all."""

import os
from dataclasses import dataclass, field, replace
from statistics import median

from benchmark import backlogs, broker, debezium, drain, loading
from benchmark.backlogs import Backlog
from benchmark.context import Context
from benchmark.drain import JSON, Job
from benchmark.report import Report, Run, highest_peak, median_rate, megabytes, note, spread
from harness.connector import Connector
from harness.database import Database

BULK_ROUNDS = 8 * backlogs.ROUNDS_IN_THE_FILE
OLTP_TRANSACTIONS = 6_000_000
# Small enough for the replay in Python, and for callgrind.
BULK_SAMPLE = backlogs.bulk(2)
OLTP_SAMPLE = backlogs.oltp(30_000)
# The bare producer's records: far more than the processor's caches hold.
BARE_ROUNDS = 20


@dataclass
class Results:
    ours: list[Run] = field(default_factory=list)
    theirs: list[Run] = field(default_factory=list)
    bare: list[Run] = field(default_factory=list)


@dataclass(frozen=True)
class Race:
    title: str
    job: Job
    sample: Backlog  # of the same workload
    bare_part: Backlog | None = None  # what the bare producer sends, if it takes part

    @property
    def backlogs(self) -> list[Backlog]:
        return [self.job.backlog, self.sample]

    def run(self, context: Context) -> None:
        results = Results()
        with loading.served(self.job.backlog, self.job.snapshot) as db:
            self._warm_up(context, db)
            try:
                for turn in range(max(context.runs, context.debezium_runs)):
                    self._take_turns(context, db, turn, results)
            finally:
                self._report(context.report, results)
        if context.checks:
            self._replay_the_sample(context)

    def _warm_up(self, context: Context, db: Database) -> None:
        # A new broker is slower until its code is compiled, which would count against whoever goes first.
        if not context.is_broker_warm:
            with context.rowcast(db, self.job.rowcast_settings) as connector:
                note(f"warming the broker up: {drain.by_rowcast(connector, self.job)}")
            context.is_broker_warm = True
        if context.debezium_runs:
            outcome = debezium.warm_up(context.worker, db, self.job, context.shortened(debezium.WARM_UP_WINDOW))
            context.report.remark(f"{self.title}: {outcome}.")

    def _take_turns(self, context: Context, db: Database, turn: int, results: Results) -> None:
        def keep(contestant: str, runs: list[Run], run: Run) -> None:
            runs.append(run)
            note(f"{self.title}, {contestant}: {run}")

        program = os.environ.get("ROWCAST_BARE_PRODUCER")
        with context.rowcast(db, self.job.rowcast_settings) as connector:
            if turn < context.runs:
                keep("Rowcast", results.ours, drain.by_rowcast(connector, self.job))
            if turn < context.debezium_runs:
                with debezium.draining(context.worker, db, self.job) as watch:
                    keep("Debezium", results.theirs, watch.steady_window(context.window))
            if turn < context.runs and program and self.bare_part:
                source = connector.topic(self.job.backlog.tables[0])
                # A little longer, as the timing begins only at the first append.
                run = drain.by_bare_producer(program, context.topics, source, self.bare_part, 1.02 * context.window)
                keep("bare producer", results.bare, run)
            if turn == context.runs - 1 and context.checks:
                self._count(context, connector)

    def _count(self, context: Context, connector: Connector) -> None:
        count = broker.committed_records(context.topics, self.job.topics(connector.name, connector.db.name))
        assert count == self.job.records, f"Rowcast committed {count:,} records, not {self.job.records:,}"
        context.report.remark(
            f"{self.title}: Rowcast's last run committed exactly the {count:,} records due. They were only counted."
        )

    def _replay_the_sample(self, context: Context) -> None:
        job = replace(self.job, backlog=self.sample)
        with loading.served(job.backlog) as db, context.rowcast(db, job.rowcast_settings) as connector:
            connector.catch_up()
            outcome = connector.replay(exact=True)
        assert not outcome.faults, "; ".join(outcome.faults[:3])
        assert outcome.changes == job.rows, f"the sample gave {outcome.changes:,} changes, not {job.rows:,}"
        context.report.remark(
            f"{self.title}: in an untimed run on a small backlog of the same workload, {outcome.changes:,} records "
            f"replay to the {outcome.rows:,} rows of SELECT, value for value."
        )

    def _report(self, report: Report, results: Results) -> None:
        ours, theirs, bare = results.ours, results.theirs, results.bare
        for contestant, runs in (("Rowcast", ours), ("Debezium", theirs), ("Bare producer", bare)):
            if runs:
                report.drain(self.title, contestant, runs)
        if not ours:
            return
        measure = f"{self.title}: {self.job.rows:,} rows"
        if theirs:
            turns = [our.rate / their.rate for our, their in zip(ours, theirs, strict=False)]
            ratio = (
                f"{median_rate(ours) / median_rate(theirs):.1f} times (by turn, {min(turns):.1f} to {max(turns):.1f})"
            )
            report.figure(measure, _rates(ours), f"Debezium: {_rates(theirs)}", ratio)
        else:
            report.figure(measure, _rates(ours))
        if bare:
            share = median_rate(ours) / median_rate(bare)
            report.figure(measure, _rates(ours), f"Bare producer: {_rates(bare)}", f"{share:.0%}")
        if theirs:
            our_cpu, their_cpu = (median(run.cpu_per_million for run in runs) for runs in (ours, theirs))
            cpu = f"{our_cpu:.2f} s", f"Debezium: {their_cpu:.1f} s", f"{their_cpu / our_cpu:.1f} times less"
            report.figure(f"{self.title}: CPU for a million rows", *cpu)
            peaks = megabytes(highest_peak(ours)), f"Debezium: {megabytes(highest_peak(theirs))}"
            report.figure(f"{self.title}: highest memory of any run", *peaks)


def _rates(runs: list[Run]) -> str:
    return spread((run.rate for run in runs), "rows/s")


def bulk(scale: float) -> Race:
    rounds = BULK_ROUNDS * scale
    return Race("`bulk.sql`", Job(backlogs.bulk(rounds)), BULK_SAMPLE, backlogs.bulk(min(rounds, BARE_ROUNDS)))


def json(scale: float) -> Race:
    return Race("`bulk.sql` as JSON without schemas", Job(backlogs.bulk(BULK_ROUNDS * scale), format=JSON), BULK_SAMPLE)


def oltp(scale: float) -> Race:
    return Race("`oltp.sql`", Job(backlogs.oltp(OLTP_TRANSACTIONS * scale)), OLTP_SAMPLE)


def snapshot(scale: float) -> Race:
    return Race("Snapshot of one table", Job(backlogs.bulk(BULK_ROUNDS * scale), snapshot=True), BULK_SAMPLE)
