"""The recipe for Iceberg in docs/consumers.md, with its real sink for Kafka Connect. ClickHouse reads the table."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml
from confluent_kafka.admin import NewTopic

from harness import stack, wait_until
from harness.consumer_trials import WRAPPED, MakeConnector, change_orders_for_a_sink, settings
from harness.consumers import ClickHouse, Row, await_equal
from harness.database import Database
from harness.debezium import Debezium, Worker
from harness.piped import piped
from harness.sinks import printed_sink, sink_worker, start_sink
from harness.topics import Topics

# MariaDB logs no cascades.
pytestmark = [pytest.mark.long, pytest.mark.parametrize("flavour", ["mariadb"])]


def recipe(language: str) -> str:
    section = (stack.ROOT / "docs" / "consumers.md").read_text().partition("\n## Iceberg\n")[2]
    return str(re.findall(f"```{language}\n(.*?)```", section, re.DOTALL)[0])


@pytest.fixture(scope="module")
def worker(topics: Topics) -> Iterator[Worker]:
    with sink_worker(topics) as worker:
        yield worker


@pytest.fixture(scope="module")
def clickhouse() -> Iterator[ClickHouse]:
    with piped("clickhouse", "run", "data") as program:
        yield ClickHouse(program)


@dataclass
class LatestRows:
    sink: Debezium
    clickhouse: ClickHouse
    table: Path

    def rows(self) -> list[Row]:
        self.sink.assert_alive()
        query = recipe("sql").replace("shop.orders_changes", f"icebergLocal('{self.table}')").rstrip(";\n")
        names = [name for name, *_ in self.clickhouse.query(f"DESCRIBE ({query})")]
        rows = self.clickhouse.query(f"SELECT * APPLY toString FROM ({query}) SETTINGS session_timezone = 'UTC'")
        return [dict(zip(names, row, strict=True)) for row in rows]


@pytest.mark.parametrize("format", ["avro", "json"])
def test_the_latest_rows_of_the_iceberg_table_equal_select(
    worker: Worker, clickhouse: ClickHouse, db: Database, make_connector: MakeConnector, format: str
) -> None:
    form = settings(yaml.safe_load(recipe("yaml")), WRAPPED if format == "json" else {})
    connector = change_orders_for_a_sink(db, make_connector, form)
    control_topic = connector.topic("control")
    # ClickHouse reads files only below its own directory.
    warehouse = clickhouse.directory / db.name
    local = {
        "iceberg.catalog.type": "hadoop",
        "iceberg.catalog.warehouse": str(warehouse),
        "iceberg.control.topic": control_topic,
        "iceberg.control.commit.interval-ms": "2000",
        "iceberg.control.commit.timeout-ms": "5000",
        "iceberg.kafka.bootstrap.servers": connector.topics.brokers,
        "iceberg.kafka.auto.offset.reset": "earliest",
    }
    connector.topics.admin.create_topics([NewTopic(control_topic, 1)])[control_topic].result()
    sink = start_sink(worker, printed_sink(connector, "orders"), json.loads(recipe("json")) | local)
    table = warehouse / "shop" / "orders_changes"

    def has_commit() -> bool:
        sink.assert_alive()
        return (table / "metadata" / "v2.metadata.json").exists()

    wait_until(has_commit, "the sink's first commit", 180, interval=0.5)
    await_equal(LatestRows(sink, clickhouse, table), db, "orders")
    (schema,) = json.loads((table / "metadata" / "v2.metadata.json").read_text())["schemas"]
    types = {field["name"]: field["type"] for field in schema["fields"]}
    assert (types["due"], types["placed"], types["paid"]) == ("date", "timestamptz", "timestamptz")
    sink.delete()
