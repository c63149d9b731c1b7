"""Drives the Rowcast binary against real servers, and reads what it wrote as an independent consumer would.

stack       addresses of the shared servers; private ones for tests that stop or reconfigure a server
database    SQL on a server, or in one test's own database
connector   a configuration file and the processes run from it
topics      committed records, raw and decoded
registry    the schemas behind them
replay      the topics, replayed and compared with SELECT
cases       the SQL files of integration/cases
"""

import time
from collections.abc import Callable
from typing import TypeVar

from harness import aws_environment

T = TypeVar("T")

aws_environment.confine()


def wait_until(probe: Callable[[], T | None], what: str, timeout: float = 90, interval: float = 0.05) -> T:
    """Returns the probe's first true result."""
    deadline = time.monotonic() + timeout
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(interval)
    return result
