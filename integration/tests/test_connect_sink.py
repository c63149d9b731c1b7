"""Under what `rowcast consumer` printed, a sink in real Kafka Connect is handed rows and deletes that equal SELECT."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest

from harness import wait_until
from harness.connector import Connector
from harness.consumer_trials import CONNECT_TYPES, WRAPPED, MakeConnector, change_orders_for_a_sink, flat, settings
from harness.consumers import Row, await_equal
from harness.database import Database
from harness.debezium import Debezium, Worker
from harness.sinks import printed_sink, sink_worker, start_sink
from harness.topics import Topics

# MariaDB logs no cascades.
pytestmark = [pytest.mark.long, pytest.mark.parametrize("flavour", ["mariadb"])]

FORMS = {
    "avro": settings(),
    "avro_debezium": settings(CONNECT_TYPES),
    "avro_flat": settings(flat("tombstone")),
    "json": settings(WRAPPED, CONNECT_TYPES),
    "json_flat": settings(WRAPPED, CONNECT_TYPES, flat("tombstone")),
}


@pytest.fixture(scope="module")
def worker(topics: Topics) -> Iterator[Worker]:
    with sink_worker(topics) as worker:
        yield worker


@dataclass
class Upserts:
    """What a sink holds that upserts by key, and deletes at a tombstone."""

    sink: Debezium
    file: Path

    def rows(self) -> list[Row]:
        self.sink.assert_alive()
        lines = self.file.read_bytes().split(b"\n")[:-1] if self.file.exists() else []
        latest = {json.dumps(key): value for key, value in map(json.loads, lines)}
        return [row for row in latest.values() if row is not None]


def test_it_runs_as_printed_with_kafkas_own_sink(worker: Worker, db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (at DATETIME PRIMARY KEY, n INT)", "INSERT INTO t VALUES ('2024-02-29 01:02:03', 7)")
    connector.catch_up()
    worker.request("POST", "/connectors", printed_sink(connector, "t"))
    expected = "Struct{at=Thu Feb 29 01:02:03 UTC 2024,n=7}"
    wait_until(lambda: expected in (worker.directory / "server.log").read_text(), "the row on standard output")


@pytest.mark.parametrize("form", FORMS)
def test_a_sink_gets_times_keys_and_deletes(
    worker: Worker, db: Database, make_connector: MakeConnector, tmp_path: Path, form: str
) -> None:
    connector = change_orders_for_a_sink(db, make_connector, FORMS[form])
    file = tmp_path / "records"
    sink = start_sink(
        worker, printed_sink(connector, "orders"), {"connector.class": "RecordingSink", "file": str(file)}
    )
    await_equal(Upserts(sink, file), db, "orders")
    sink.delete()
