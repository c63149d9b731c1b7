"""The SQL files of integration/scenarios/*/: cases in which it matters when the connector runs, and how it is set up.

`$DB` stands for the scenario's database. A line `-- catch up` runs the connector until it has caught up, as does the
end of the file; what follows that line has a new session. Besides a case's `-- servers:`, the header may give:

    -- server options: --lower-case-table-names=1
    -- config: {source: {tables: ["$DB.orders"]}}
    -- start: snapshot
    -- quick on: mariadb

Without `start`, the connector reads the log from the scenario's first statement. A folder's `defaults.yaml` may give a
`config` for all its files, `exact: false` where the connector has reason to publish a row again, and `by_name: true`
where rows of older schemas may remain (see replay.py). Tables in `source.exclude` are not compared.

With `quick on`, `make test` runs the scenario only on those flavours, or on `none`; `make test-long` runs the rest.
"""

import re
import shlex
from dataclasses import dataclass
from typing import Any

import yaml

from harness.cases import Case
from harness.connector import Connector, Settings, merged
from harness.stack import INTEGRATION, SHARED_FLAVOURS


@dataclass(frozen=True)
class Scenario(Case):
    @property
    def server_options(self) -> list[str]:
        return shlex.split(self._header("server options"))

    def needs_private_server(self, flavour: str) -> bool:
        sets_a_global = re.search(r"\bSET\s+(GLOBAL|PERSIST|@@GLOBAL)", self.path.read_text(), re.IGNORECASE)
        return bool(self.server_options or sets_a_global or flavour not in SHARED_FLAVOURS)

    def is_long(self, flavour: str) -> bool:
        """A private server takes seconds to start, so a quick run gives a scenario one only on its first server."""
        if quick := self._header("quick on").split():
            return flavour not in quick
        return flavour != self.flavours[0] and self.needs_private_server(flavour)

    @property
    def _defaults(self) -> dict[str, Any]:
        file = self.path.with_name("defaults.yaml")
        return dict(yaml.safe_load(file.read_text())) if file.exists() else {}

    def _settings(self, database: str) -> Settings:
        own = yaml.safe_load(self._header("config").replace("$DB", database)) or {}
        settings = merged(self._defaults.get("config", {}), own)
        return merged(settings, {"source": {"start": start}}) if (start := self._header("start")) else settings

    def run(self, connector: Connector) -> None:
        """Plays the file in the connector's database, and holds the replayed topics and `verify` against SELECT."""
        db = connector.db
        if db.server.flavour == "mysql57":  # It logs no column names.
            connector.configure({"source": {"names_from_catalog": True}})
        connector.configure(self._settings(db.name))
        for part in re.split(r"^-- catch up *$", self.path.read_text().replace("$DB", db.name), flags=re.MULTILINE):
            db.script(part)
            connector.catch_up()
        connector.assert_replay_matches(self._defaults.get("exact", True), self._defaults.get("by_name", False))
        connector.command("verify")


def all_scenarios() -> list[Scenario]:
    return [Scenario(path) for path in sorted((INTEGRATION / "scenarios").glob("*/*.sql"))]
