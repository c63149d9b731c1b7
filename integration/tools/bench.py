"""Measures Rowcast ($ROWCAST_BIN), tuned Debezium and a bare producer ($ROWCAST_BARE_PRODUCER), end to end.

Needs `make stack-up` for the broker and the registry. Loaded databases are kept in target/bench.
Figures appear on standard error as they come, and as Markdown on standard output at the end. A measure that fails,
or whose check does, is named there and makes the exit status 1; the others still run.
$ROWCAST_ENCODING_BENCH may name a build of integration/benchmark/encoding.rs, which cargo otherwise makes.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Protocol

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmark import loading, races
from benchmark.backlogs import Backlog
from benchmark.busy_tables import BusyTables
from benchmark.comparisons import Repair
from benchmark.context import Context
from benchmark.encoding import Encoding, Instructions
from benchmark.first_copy import FirstCopy
from benchmark.live import Latency, Launch
from benchmark.report import hardware, note
from benchmark.transactions import LargeTransaction
from harness import stack
from harness.topics import Topics


class Measure(Protocol):
    @property
    def backlogs(self) -> list[Backlog]: ...

    def run(self, context: Context) -> None: ...


# Each is made from the scale. Those that delete thousands of topics come late, as the broker goes on with that.
MAIN: dict[str, Callable[[float], Measure]] = {
    "bulk": races.bulk,
    "oltp": races.oltp,
    "snapshot": races.snapshot,
    "encoding": Encoding,
    "instructions": Instructions,
    "latency": partial(Latency, delivery="exactly-once"),
    "transaction": partial(LargeTransaction, compressed=False),
    "compressed": partial(LargeTransaction, compressed=True),
    "first-copy": FirstCopy,
    "tables": BusyTables,
}
MEASURES = MAIN | {
    "json": races.json,
    "at-least-once": partial(Latency, delivery="at-least-once"),
    "launch": Launch,
    "repair": Repair,
}
GROUPS = {"main": list(MAIN), "all": list(MEASURES)}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    choices = f"main, the default, is {', '.join(MAIN)}; all adds {', '.join(n for n in MEASURES if n not in MAIN)}"
    parser.add_argument("--only", default="main", metavar="NAME,...", help=choices)
    parser.add_argument("--runs", type=int, default=5, help="default: %(default)s")
    parser.add_argument("--debezium-runs", type=int, metavar="RUNS", help="default: --runs; 0 leaves Debezium out")
    parser.add_argument("--scale", type=float, default=1, help="of the backlogs; try 0.02 for a smoke test")
    parser.add_argument("--no-check", action="store_true", help="skip counting records and the comparison with SELECT")
    parser.add_argument("--load-only", action="store_true", help="load the measures' backlogs, and measure nothing")
    options = parser.parse_args()
    options.only = [name for word in options.only.split(",") for name in GROUPS.get(word, [word])]
    if options.debezium_runs is None:
        options.debezium_runs = options.runs
    if unknown := set(options.only) - set(MEASURES):
        parser.error(f"no such measure: {', '.join(sorted(unknown))}")
    if options.runs < 1 or options.scale <= 0 or options.debezium_runs < 0:
        parser.error("--runs and --scale must be positive, and --debezium-runs may not be negative")
    return options


def attempt_each(steps: Mapping[str, Callable[[], None]], tell: Callable[[str], None]) -> bool:
    """Returns whether all succeeded."""
    passed = True
    for name, step in steps.items():
        try:
            step()
        except Exception as error:
            traceback.print_exc()
            summary = str(error).partition("\n")[0]
            tell(f"**FAILED:** {name}: {type(error).__name__}: {summary}")
            passed = False
    return passed


def describe_the_setting(context: Context) -> None:
    java = subprocess.check_output([os.environ.get("DEBEZIUM_JAVA", "java"), "--version"], text=True)
    context.report.remark(
        f"Medians, with ranges in brackets, at scale {context.scale:g}. The machine has {hardware()}, shared with "
        f"MySQL, Kafka and the registry. Debezium's Java: {java.splitlines()[0]}."
    )
    if not context.checks:
        context.report.remark("Records were neither counted exactly nor compared with SELECT.")


def measure(options: argparse.Namespace, measures: Mapping[str, Measure]) -> bool:
    with ExitStack() as cleanup:
        context = Context(
            runs=options.runs,
            debezium_runs=options.debezium_runs,
            scale=options.scale,
            checks=not options.no_check,
            directory=Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="rowcast-bench-"))),
            topics=Topics(stack.shared_brokers(), stack.shared_registry()),
            cleanup=cleanup,
        )
        describe_the_setting(context)
        try:
            steps = {name: partial(each.run, context) for name, each in measures.items()}
            return attempt_each(steps, context.report.remark)
        finally:  # What was measured before an interruption is still worth having.
            print(context.report.markdown(), flush=True)


def main() -> int:
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that its servers are stopped
    measures = {name: MEASURES[name](options.scale) for name in options.only}
    # All loading comes first, so that none of it falls between timings.
    loads = {backlog.name: partial(loading.load, backlog) for each in measures.values() for backlog in each.backlogs}
    passed = attempt_each(loads, note)
    if not options.load_only:
        passed = measure(options, measures)
    note("done" if passed else "done, with failures")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
