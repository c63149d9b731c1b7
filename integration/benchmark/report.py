"""Collects figures, shows each as it comes on standard error, and ends with Markdown on standard output."""

import os
import re
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from benchmark.drain import Run

MB = 1_000_000
_STARTED = time.monotonic()


def note(text: str) -> None:
    print(f"[{time.monotonic() - _STARTED:4.0f} s] {text}", file=sys.stderr, flush=True)


def megabytes(size: float | None) -> str:
    return "" if size is None else f"{size / MB:,.0f} MB"


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{len(os.sched_getaffinity(0))} cores ({model[1] if model else 'unknown'}), {gibibytes:.0f} GiB"


def medians(runs: list[Run]) -> Run:
    peaks = [run.peak_bytes for run in runs if run.peak_bytes is not None]
    seconds, cpu = median(run.seconds for run in runs), median(run.cpu_seconds for run in runs)
    return Run(runs[0].count, seconds, cpu, round(median(peaks)) if peaks else None)


def describe(run: Run) -> str:
    return f"{run.rate:,.0f} rows/s, {run.seconds:.2f} s, {run.cpu_seconds:.2f} s of CPU {megabytes(run.peak_bytes)}"


def _table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [head, ["---"] * len(head), *rows])


@dataclass
class Report:
    targets: list[list[str]] = field(default_factory=list)
    drains: list[list[str]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def target(self, measure: str, ours: str, theirs: str, target: str, met: bool | None) -> None:
        verdict = {True: "met", False: "**missed**", None: "not measured"}[met]
        self.targets.append([measure, ours, theirs, target, verdict])
        note(" | ".join(self.targets[-1]))

    def drain(self, backlog: str, contender: str, runs: list[Run]) -> Run:
        """Returns the medians."""
        middle, rates = medians(runs), [run.rate for run in runs]
        spread = f"{min(rates):,.0f} to {max(rates):,.0f}"
        cpu = f"{middle.cpu_seconds:.1f} s ({middle.cpu_seconds / middle.count * 1e6:.1f} µs a row)"
        figures = [str(len(runs)), f"{middle.rate:,.0f}", spread, cpu, megabytes(middle.peak_bytes)]
        self.drains.append([backlog, contender, *figures])
        return middle

    def markdown(self) -> str:
        parts = [_table(["Measure", "Rowcast", "Compared with", "Target", "Result"], self.targets)]
        if self.drains:
            head = ["Backlog", "Drained by", "Runs", "Rows a second", "Range", "CPU time", "Peak memory"]
            parts.append(_table(head, self.drains))
        return "\n\n".join([*parts, *self.remarks])
