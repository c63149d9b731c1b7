"""Ways to see how far a running connector has come."""

import json
import secrets
from collections.abc import Callable
from http.client import HTTPConnection
from typing import Any

from harness import stack, wait_until
from harness.connector import Connector, Process
from harness.database import Database


def wait_while_running(probe: Callable[[], object], what: str, *processes: Process, timeout: float = 90) -> None:
    """Like `wait_until`, but fails as soon as one of the processes ends."""

    def checked() -> object:
        for process in processes:
            assert process.status is None, f"exited with {process.status} before {what}:\n{process.log[-4000:]}"
        return probe()

    wait_until(checked, what, timeout, interval=0.1)


def streaming(connector: Connector) -> Process:
    """Starts the connector, and returns once it reads the log."""
    process = connector.start()
    process.wait_for_log("streaming from")
    return process


def flush(connector: Connector, *processes: Process, db: Database | None = None, timeout: float = 90) -> None:
    """Writes a row to the table `beacon` and waits for its record, and so for all that was logged before it.

    Fails as soon as one of `processes` ends.
    """
    token = secrets.randbits(62)
    with (db or connector.db).session() as session:
        if not session.query("SHOW TABLES LIKE 'beacon'"):
            session.execute("CREATE TABLE beacon (token BIGINT PRIMARY KEY)")
        session.execute(f"INSERT INTO beacon VALUES ({token})")

    def arrived() -> bool:
        return any(record.key["token"] == token for record in connector.records("beacon"))

    wait_while_running(arrived, "the beacon", *processes, timeout=timeout)
    connector.topics.settle(connector.topic_names(), timeout=0.5)


def status(connector: Connector) -> Any:
    return json.loads(connector.command("status", "--json").stdout)


def copied(connector: Connector, table: str) -> list[Any]:
    """The rows that were published as `op: r`."""
    return [record.after for record in connector.records(table) if record.op == "r"]


def stop_message(process: Process) -> str:
    """Waits for a stop that needs a person, and returns its message, which must give a cause and a fix."""
    error = process.expect(1, timeout=60).error
    assert "cause:" in error, error
    assert "fix:" in error, error
    return error


def refusal(process: Process) -> str:
    """Waits until the process stops or retries, ends it, and returns its log."""
    wait_until(lambda: process.status is not None or "retrying" in process.log, "a refusal", timeout=60)
    assert process.status != 0, process.log
    process.kill()
    return process.log


class Endpoint:
    """Turns on the connector's HTTP server for the processes started next."""

    def __init__(self, connector: Connector) -> None:
        self.port = stack.free_port()
        connector.configure({"http": {"listen": f"127.0.0.1:{self.port}"}})

    def get(self, path: str) -> tuple[int, str]:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=30)
        try:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.status, reply.read().decode()
        finally:
            connection.close()

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series that have these labels."""
        return sum(
            float(line.rsplit(" ", 1)[1])
            for line in self.get("/metrics")[1].splitlines()
            if line.startswith((name + "{", name + " ")) and all(f'{k}="{v}"' in line for k, v in labels.items())
        )
