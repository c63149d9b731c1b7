"""A connector's HTTP endpoints, and a real Prometheus."""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import yaml

from harness import stack, wait_until


def http_get(port: int, path: str, timeout: float = 30) -> tuple[int, str]:
    with closing(HTTPConnection("127.0.0.1", port, timeout=timeout)) as connection:
        connection.request("GET", path)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def http_status(port: int, path: str, timeout: float = 30) -> int | None:
    """None if nothing answers."""
    try:
        return http_get(port, path, timeout)[0]
    except OSError:
        return None


class Endpoints:
    """Give a connector `settings`, and it serves here."""

    def __init__(self) -> None:
        self.port = stack.free_port()
        self.settings = {"http": {"listen": f"127.0.0.1:{self.port}"}}

    def healthy(self) -> bool:
        return http_status(self.port, "/healthz") == 200

    def ready(self) -> bool:
        return http_status(self.port, "/readyz") == 200

    def scrape(self) -> str:
        status, text = http_get(self.port, "/metrics")
        assert status == 200
        return text

    def series(self, name: str) -> list[tuple[dict[str, str], float]]:
        found = re.findall(rf"^{name}(?:{{(.*)}})? (\S+)$", self.scrape(), re.MULTILINE)
        return [(dict(re.findall(r'(\w+)="([^"]*)"', labels)), float(value)) for labels, value in found]

    def value(self, name: str, **labels: str) -> float:
        """The sum of the series that have these labels."""
        return sum(value for has, value in self.series(name) if labels.items() <= has.items())


@cache
def _programs() -> Path:
    return Path(stack.script("prometheus"))


def promtool(*args: object, stdin: str = "") -> None:
    command = [str(_programs() / "promtool"), *map(str, args)]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


class Prometheus:
    def __init__(self, port: int) -> None:
        self.port = port

    def api(self, path: str, **parameters: str) -> Any:
        status, text = http_get(self.port, f"/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, text
        return json.loads(text)["data"]

    def query(self, expression: str) -> list[Any]:
        return list(self.api("query", query=expression)["result"])


@contextmanager
def prometheus(directory: Path, scrape_config: dict[str, Any], rule_groups: Any) -> Iterator[Prometheus]:
    """Scrapes, and evaluates the rules, twice a second."""
    config = {
        "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
        "rule_files": ["rules.yaml"],
        "scrape_configs": [scrape_config],
    }
    (directory / "rules.yaml").write_text(yaml.safe_dump(rule_groups))
    (directory / "prometheus.yaml").write_text(yaml.safe_dump(config))
    port = stack.free_port()
    options = ["--config.file=prometheus.yaml", "--storage.tsdb.path=data", f"--web.listen-address=127.0.0.1:{port}"]
    with subprocess.Popen([_programs() / "prometheus", *options, "--log.level=warn"], cwd=directory) as process:
        try:
            wait_until(lambda: http_status(port, "/-/ready") == 200, "Prometheus")
            yield Prometheus(port)
        finally:
            process.kill()
