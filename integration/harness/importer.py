"""Runs `rowcast import-debezium` on files."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from harness.connector import Process, rowcast

BASE = {
    "connector.class": "io.debezium.connector.mysql.MySqlConnector",
    "database.hostname": "db.example.com",
    "database.port": "3307",
    "database.user": "replicator",
    "database.password": "pass-never-shown",
    "database.server.id": "5401",
    "topic.prefix": "app",
}
HEADINGS = ("Differs for consumers", "Assumed", "Not carried over")


@dataclass
class Imported:
    config: Any
    differs: list[str]
    assumed: list[str]
    left: list[str]

    @property
    def differing(self) -> set[str]:
        """The properties that the differences name."""
        return {remark.rpartition(" (")[2].removesuffix(")") for remark in self.differs}


@dataclass
class Importer:
    directory: Path

    def run(self, connector: object, offsets: object = None, status: int = 0, flags: str = "") -> Process:
        """Text and bytes are written as they are, and anything else as JSON."""
        extra = () if offsets is None else ("--offsets", self.file("offsets", offsets))
        return rowcast("import-debezium", self.file("connector", connector), *extra, *flags.split(), status=status)

    def config(self, properties: dict[str, Any], offsets: object = None) -> Any:
        return yaml.safe_load(self.run(BASE | properties, offsets).stdout)

    def imported(self, connector: object, flags: str = "") -> Imported:
        """Also asserts that Rowcast loads the result, that the remarks come first, and that no secret shows."""
        process = self.run(connector, flags=flags)
        assert "never-shown" not in process.stdout + process.log
        top = process.stdout.partition("# Imported from Debezium")[0].splitlines()
        remarks = [line.removeprefix("# ").split(": ", 1) for line in top]
        assert [heading for heading, _ in remarks] == sorted((heading for heading, _ in remarks), key=HEADINGS.index)
        for (_, remark), line in zip(remarks, process.log.splitlines(), strict=True):
            assert remark in line
        self.assert_loads(process.stdout)
        differs, assumed, left = ([text for heading, text in remarks if heading == wanted] for wanted in HEADINGS)
        return Imported(yaml.safe_load(process.stdout), differs, assumed, left)

    def refusal(self, connector: object, flags: str = "") -> str:
        process = self.run(connector, status=2, flags=flags)
        assert process.stdout == ""
        assert "fix:" in process.error
        assert "never-shown" not in process.log
        return process.error

    def assert_loads(self, text: str) -> None:
        """`registry.tls` is checked last, so its error shows that all else is valid, and nothing connects."""
        config = yaml.safe_load(text)
        config.setdefault("registry", {})["tls"] = {"cert_file": "without-a-key.pem"}
        variables = dict.fromkeys(re.findall(r"(?<!\$)\$\{(\w+)", text), "1") | {"REGISTRY_URL": "http://127.0.0.1"}
        file = self.file("imported.yaml", yaml.safe_dump(config))
        error = rowcast("checkpoint", "show", "-c", file, status=2, env=variables).error
        assert "registry.tls has half of a client certificate" in error

    def file(self, name: str, content: object) -> Path:
        if not isinstance(content, bytes):
            content = (content if isinstance(content, str) else json.dumps(content)).encode()
        (self.directory / name).write_bytes(content)
        return self.directory / name
