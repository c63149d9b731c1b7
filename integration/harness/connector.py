"""Runs the Rowcast binary: $ROWCAST_BIN, or else the debug build."""

import json
import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from harness import replay, stack, wait_until
from harness.aws_environment import Changes, environment
from harness.database import Database
from harness.topics import Record, Topics

BINARY = Path(os.environ.get("ROWCAST_BIN") or stack.ROOT / "target" / "debug" / "rowcast")
Settings = Mapping[str, Any]
JSON: Settings = {"format": "json", "registry": None}
FORMATS: dict[str, Settings] = {"avro": {}, "json": JSON}


def merged(base: Settings, changes: Settings) -> dict[str, Any]:
    """Mappings are merged at every depth, and None removes a key."""
    result = dict(base)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, Mapping):
            result[key] = merged(result.get(key, {}), value)
        else:
            result[key] = value
    return result


class Process:
    """A running or finished `rowcast`, with its output captured."""

    def __init__(self, *args: object, env: Changes | None = None, binary: Path = BINARY) -> None:
        self._output = tempfile.TemporaryDirectory(prefix="rowcast-output-")
        self._stdout, self._stderr = Path(self._output.name, "stdout"), Path(self._output.name, "stderr")
        self._peak_rss = 0
        self.args = [str(arg) for arg in args]
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            self._child = subprocess.Popen(
                [binary, *self.args],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=environment(env or {}),
            )
        self.pid = self._child.pid

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def stdout(self) -> str:
        return self._stdout.read_text()

    @property
    def log(self) -> str:
        """Standard error so far."""
        return self._stderr.read_text(errors="replace")

    @property
    def tail(self) -> str:
        return self.stdout[-2000:] + self.log[-4000:]

    @property
    def error(self) -> str:
        """The closing `error:` message, with its cause and fix."""
        found = re.search(r"^error: .*", self.log, re.MULTILINE | re.DOTALL)
        assert found, f"no error was reported:\n{self.log}"
        return found[0]

    @property
    def json_lines(self) -> list[Any]:
        return [json.loads(line) for line in self.stdout.split("\n") if line]

    @property
    def status(self) -> int | None:
        """The exit status, or None while it runs."""
        return self._child.poll()

    def peak_rss(self) -> int:
        """In bytes. After the exit, the last reading; `wait` takes one every 10 ms."""
        # Not getrusage's figure, which counts the memory of the Python process that forked.
        if self.status is None:
            with suppress(OSError):
                if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text()):
                    self._peak_rss = int(found[1]) * 1024
        return self._peak_rss

    def signal(self, number: int) -> None:
        self._child.send_signal(number)

    def kill(self) -> None:
        self.peak_rss()
        self._child.kill()
        self._child.wait()

    def terminate(self, timeout: float = 30) -> int:
        self.signal(signal.SIGTERM)
        return self.wait(timeout)

    def wait(self, timeout: float = 120) -> int:
        def ended() -> bool:
            self.peak_rss()
            return self.status is not None

        try:
            wait_until(ended, "the exit", timeout, interval=0.01)
        except TimeoutError:
            self.kill()
            raise TimeoutError(f"rowcast {self.args} still ran after {timeout} s:\n{self.log[-4000:]}") from None
        assert "panicked at" not in self.log, self.log
        return self._child.returncode

    def wait_for_log(self, text: str, count: int = 1, timeout: float = 90) -> None:
        def logged() -> bool:
            ended = self.status is not None
            found = self.log.count(text) >= count
            assert found or not ended, f"exited with {self.status} before logging {text!r}:\n{self.log[-4000:]}"
            return found

        wait_until(logged, f"{text!r} in the log", timeout)

    def expect(self, status: int | None, timeout: float = 120) -> "Process":
        """Waits for the exit and checks its status, unless that is None."""
        got = self.wait(timeout)
        assert status in (None, got), f"rowcast {self.args} exited with {got}, not {status}:\n{self.tail}"
        return self


def rowcast(*args: object, status: int | None = 0, timeout: float = 120, env: Changes | None = None) -> Process:
    """Runs a command to its end."""
    return Process(*args, env=env).expect(status, timeout)


class Connector:
    """A configuration that captures one database, from where its server's log ends now."""

    def __init__(
        self, db: Database, directory: Path, settings: Settings | None = None, topics: Topics | None = None
    ) -> None:
        self.db = db
        self.topics = topics or Topics(stack.shared_brokers(), stack.shared_registry())
        self.registry = self.topics.registry
        self.processes: list[Process] = []
        self.env: dict[str, str | None] = {}
        self.binary = BINARY
        self.file = directory / f"{stack.unique_name('config-')}.yaml"
        self.config: dict[str, Any] = {
            "name": stack.unique_name("c"),
            "source": {"url": db.server.url, "tables": [f"{db.name}.*"], "start": db.server.position()},
            "kafka": {"brokers": self.topics.brokers},
            "registry": {"url": self.registry.url},
        }
        self.configure(settings or {})

    def __enter__(self) -> "Connector":
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def name(self) -> str:
        return str(self.config["name"])

    def configure(self, changes: Settings) -> None:
        """Rewrites the file; see `merged`."""
        self.config = merged(self.config, changes)
        self.file.write_text(yaml.safe_dump(self.config))

    def spawn(self, *args: object) -> Process:
        """Starts any subcommand in the background, with `-c` added."""
        self.processes.append(Process(*args, "-c", self.file, env=self.env, binary=self.binary))
        return self.processes[-1]

    def command(self, *args: object, status: int | None = 0, timeout: float = 120) -> Process:
        """Runs any subcommand to its end, with `-c` added."""
        return self.spawn(*args).expect(status, timeout)

    def start(self) -> Process:
        return self.spawn("run")

    def catch_up(self, status: int = 0, timeout: float = 120) -> Process:
        process = self.command("run", "--until-caught-up", status=status, timeout=timeout)
        if status == 0:
            self.topics.settle([*self.topic_names(), self.checkpoint_topic])
        return process

    def kill(self) -> None:
        for process in self.processes:
            process.kill()

    def topic(self, table: str) -> str:
        return f"{self.name}.{self.db.name}.{table}"

    def topic_names(self) -> list[str]:
        return self.topics.names(f"{self.name}.")

    def records(self, table: str) -> list[Record]:
        return self.topics.read(self.topic(table))

    def wait_for(self, table: str, count: int, timeout: float = 90) -> list[Record]:
        return self.topics.wait_for(self.topic(table), count, timeout)

    @property
    def checkpoint_topic(self) -> str:
        return f"rowcast-checkpoint.{self.name}"

    @property
    def schema_topic(self) -> str:
        return f"rowcast-schemas.{self.name}"

    def checkpoint(self) -> Any:
        """The last committed checkpoint, read from Kafka; None before the first."""
        records = self.topics.read(self.checkpoint_topic)
        return records[-1].json if records else None

    def replay(self, exact: bool = False, by_name: bool = False) -> replay.Outcome:
        exclude = self.config["source"].get("exclude", ())
        return replay.compare(self.db, self.topics, self.name, exact, by_name, exclude, self.config)

    def assert_replay_matches(self, exact: bool = False, by_name: bool = False) -> int:
        """Returns the number of rows, which must not be 0."""
        outcome = self.replay(exact, by_name)
        assert not outcome.faults, "\n".join(outcome.faults[:20])
        assert outcome.rows, "there is no row to compare"
        return outcome.rows

    def delete_topics(self) -> None:
        own = (
            self.checkpoint_topic,
            f"rowcast-signals.{self.name}",
            self.schema_topic,
            f"__debezium-heartbeat.{self.name}",
        )
        self.topics.delete([t for t in self.topics.names() if t in own or t.startswith(f"{self.name}.")])
