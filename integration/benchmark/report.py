"""Collects figures, shows each as it comes on standard error, and ends with Markdown on standard output."""

import os
import re
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

MB = 1_000_000
# A shorter drain measures the host more than the contestant.
LEAST_SECONDS = 10
_STARTED = time.monotonic()


def note(text: str) -> None:
    print(f"[{time.monotonic() - _STARTED:4.0f} s] {text}", file=sys.stderr, flush=True)


def megabytes(size: float | None) -> str:
    return "" if size is None else f"{size / MB:,.0f} MB"


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{len(os.sched_getaffinity(0))} cores ({model[1] if model else 'unknown'}), {gibibytes:.0f} GiB"


def spread(values: Iterable[float], unit: str = "", digits: int = 0) -> str:
    """The median, and the range if there is one."""
    ordered = sorted(values)
    middle = f"{median(ordered):,.{digits}f} {unit}".rstrip()
    return f"{middle} ({ordered[0]:,.{digits}f} to {ordered[-1]:,.{digits}f})" if len(ordered) > 1 else middle


@dataclass(frozen=True)
class Run:
    rows: int
    seconds: float
    cpu_seconds: float
    peak_bytes: int | None

    @property
    def rate(self) -> float:
        return self.rows / self.seconds

    @property
    def cpu_per_million(self) -> float:
        return self.cpu_seconds / max(1, self.rows) * 1e6

    def __str__(self) -> str:
        peak = f", {megabytes(self.peak_bytes)}" if self.peak_bytes else ""
        return f"{self.rate:,.0f} rows/s for {self.seconds:.1f} s, {self.cpu_per_million:.2f} CPU s a million{peak}"


def median_rate(runs: list[Run]) -> float:
    return median(run.rate for run in runs)


def highest_peak(runs: list[Run]) -> int | None:
    return max((run.peak_bytes for run in runs if run.peak_bytes), default=None)


def _table(head: list[str], rows: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in [head, ["---"] * len(head), *rows]) if rows else ""


@dataclass
class Report:
    figures: list[list[str]] = field(default_factory=list)
    drains: list[list[str]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def figure(self, measure: str, ours: str, theirs: str = "", ratio: str = "") -> None:
        self.figures.append([measure, ours, theirs, ratio])
        note(" | ".join(filter(None, self.figures[-1])))

    def remark(self, text: str) -> None:
        self.remarks.append(text)
        note(text)

    def drain(self, backlog: str, contestant: str, runs: list[Run]) -> None:
        seconds = spread((run.seconds for run in runs), digits=1)
        rate = spread(run.rate for run in runs)
        cpu = spread((run.cpu_per_million for run in runs), digits=2)
        self.drains.append([backlog, contestant, str(len(runs)), seconds, rate, cpu, megabytes(highest_peak(runs))])
        note(" | ".join(filter(None, self.drains[-1])))
        if short := sum(run.seconds < LEAST_SECONDS for run in runs):
            self.remark(
                f"**Too short:** {backlog}, {contestant}: {short} of {len(runs)} lasted under {LEAST_SECONDS} s."
            )

    def markdown(self) -> str:
        head = [
            "Backlog",
            "Drained by",
            "Runs",
            "Seconds",
            "Rows a second",
            "CPU seconds a million rows",
            "Peak memory",
        ]
        parts = [
            _table(["Measure", "Rowcast", "Compared with", "Ratio"], self.figures),
            _table(head, self.drains),
            "\n".join(f"- {remark}" for remark in self.remarks),
        ]
        return "\n\n".join(filter(None, parts))
