"""Log bytes to Avro bytes on one core: encoding.rs, timed by criterion and counted by callgrind."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import Any

from benchmark import backlogs, loading
from benchmark.backlogs import Backlog
from benchmark.context import Context
from benchmark.races import BULK_SAMPLE, OLTP_SAMPLE
from benchmark.report import spread
from harness import stack

# Some 60 MB of log, which mysql_common decodes in a second or two.
TIMED_ROUNDS = 10
# Not its closures: entering a second match would turn the count off.
COUNTED_FUNCTION = "*Transcoder*::log"


def _program() -> str:
    if given := os.environ.get("ROWCAST_ENCODING_BENCH"):
        return given
    build = ["cargo", "bench", "--locked", "--features", "internals", "--bench", "encoding", "--no-run"]
    output = subprocess.check_output([*build, "--message-format=json-render-diagnostics"], cwd=stack.ROOT)
    built = [message for message in map(json.loads, output.splitlines()) if message.get("executable")]
    return str(next(message["executable"] for message in built if message["target"]["name"] == "encoding"))


def _instructions(program: str, log: Path, directory: Path) -> int:
    options = [f"--callgrind-out-file={directory}/callgrind.%p", f"--toggle-collect={COUNTED_FUNCTION}"]
    done = subprocess.run(
        [str(Path(__file__).with_name("valgrind")), "--tool=callgrind", *options, program, "--list"],
        env=os.environ | {"ROWCAST_BENCH_LOG": str(log)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    # Criterion forks, and the child reports a count too.
    count = max(map(int, re.findall(r"Collected : (\d+)", done.stderr)))
    assert count, f"callgrind met no {COUNTED_FUNCTION}: it was renamed or inlined, or the program has no symbols"
    return count


def _result(home: Path, benchmark: str, file: str) -> Any:
    return json.loads((home / benchmark / "new" / f"{file}.json").read_text())


def _rates(home: Path, benchmark: str) -> list[float]:
    """Rows a second, in each of criterion's samples."""
    rows = _result(home, benchmark, "benchmark")["throughput"]["Elements"]
    sample = _result(home, benchmark, "sample")
    return [rows * passes * 1e9 / time for passes, time in zip(sample["iters"], sample["times"], strict=True)]


class Encoding:
    def __init__(self, scale: float) -> None:
        self.timed = backlogs.bulk(TIMED_ROUNDS * min(1, scale))

    @property
    def backlogs(self) -> list[Backlog]:
        return [self.timed]

    def run(self, context: Context) -> None:
        home = context.directory / "criterion"
        subprocess.run(
            [_program(), "--bench", "--measurement-time", str(context.window)],
            env=os.environ | {"ROWCAST_BENCH_LOG": str(loading.first_log(self.timed)), "CRITERION_HOME": str(home)},
            stdout=sys.stderr,
            check=True,
        )
        ours, theirs = _rates(home, "rows/rowcast"), _rates(home, "rows/mysql_common")
        context.report.figure(
            "Log bytes to Avro bytes on one core",
            spread(ours, "rows/s"),
            f"mysql_common's decoding: {spread(theirs, 'rows/s')}",
            f"{median(ours) / median(theirs):.1f} times",
        )
        lookup = _result(home, "lookup", "estimates")["median"]["point_estimate"]
        context.report.figure("A table-map lookup", f"{lookup:.0f} ns")


class Instructions:
    """The same at any scale."""

    def __init__(self, _scale: float) -> None:
        self.samples = {"bulk.sql": BULK_SAMPLE, "oltp.sql": OLTP_SAMPLE}

    @property
    def backlogs(self) -> list[Backlog]:
        return list(self.samples.values())

    def run(self, context: Context) -> None:
        program = _program()
        for workload, sample in self.samples.items():
            count = _instructions(program, loading.first_log(sample), context.directory)
            measure = f"Instructions from log bytes to Avro bytes, `{workload}`"
            context.report.figure(measure, f"{count / sample.changes:,.0f} a row")
