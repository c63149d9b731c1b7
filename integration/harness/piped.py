"""A program of the stack that takes its requests as lines of JSON."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harness import stack


class Piped:
    def __init__(self, script: str, *args: object, directory: Path) -> None:
        self.directory = directory
        self._log = directory / "log"
        with self._log.open("wb") as log:
            self._child = subprocess.Popen(
                [stack.SCRIPTS / script, *map(str, args)],
                cwd=directory,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )

    def assert_alive(self) -> None:
        assert self._child.poll() is None, self._log.read_text(errors="replace")[-4000:]

    def send(self, request: object) -> None:
        assert self._child.stdin
        self.assert_alive()
        print(json.dumps(request), file=self._child.stdin, flush=True)

    def ask(self, request: object) -> Any:
        """The answer's `output`. Its `error` is raised."""
        assert self._child.stdout
        self.send(request)
        line = self._child.stdout.readline()
        assert line, self._log.read_text(errors="replace")[-4000:]
        answer = json.loads(line)
        if "error" in answer:
            raise RuntimeError(answer["error"])
        return answer["output"]

    def end(self) -> None:
        self._child.kill()
        self._child.communicate()


@contextmanager
def piped(script: str, *args: object) -> Iterator[Piped]:
    """It runs in a directory of its own."""
    with tempfile.TemporaryDirectory(prefix="rowcast-test-") as directory:
        program = Piped(script, *args, directory=Path(directory))
        try:
            yield program
        finally:
            program.end()
