"""The SQL files of integration/cases. What SELECT shows after a case has run is the right answer.

A case opens with a comment that says what it tries, and a line `-- servers: mysql mariadb` that names where it
runs. `mariadb` means every MariaDB version of the stack; `mariadb11` means that one alone.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from harness.database import Database
from harness.stack import INTEGRATION

_FLAVOURS = {"mysql": ("mysql",), "mariadb": ("mariadb", "mariadb11"), "mariadb11": ("mariadb11",)}


@dataclass(frozen=True)
class Case:
    path: Path

    @property
    def name(self) -> str:
        return self.path.stem

    @property
    def flavours(self) -> list[str]:
        header = re.search(r"^-- servers: *(\S.*)$", self.path.read_text(), re.MULTILINE)
        assert header, f"{self.path} has no `-- servers:` line"
        return [flavour for server in header[1].split() for flavour in _FLAVOURS[server]]

    def load(self, db: Database) -> None:
        db.script(self.path)


def all_cases() -> list[Case]:
    return [Case(path) for path in sorted((INTEGRATION / "cases").glob("*.sql"))]


def cases_for(flavour: str) -> list[Case]:
    return [case for case in all_cases() if flavour in case.flavours]
