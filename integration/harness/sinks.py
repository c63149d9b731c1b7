"""Sinks in a real Kafka Connect worker, configured with what `rowcast consumer` printed."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from harness import stack
from harness.connector import Connector
from harness.debezium import Debezium, Worker, connect_worker
from harness.topics import Topics


@contextmanager
def sink_worker(topics: Topics) -> Iterator[Worker]:
    # An idle task is woken only this often, and Iceberg's must be awake in order to commit.
    with connect_worker(topics, f"plugin.path={stack.script('sinks')}", "offset.flush.interval.ms=500") as worker:
        yield worker


def printed_sink(connector: Connector, table: str) -> Any:
    return json.loads(connector.command("consumer", f"{connector.db.name}.{table}", "--for", "connect").stdout)


def start_sink(worker: Worker, printed: Any, own: Mapping[str, str]) -> Debezium:
    """`own` is what a user adds for the sink that they choose."""
    name = stack.unique_name("sink")
    worker.request("POST", "/connectors", {"name": name, "config": printed["config"] | dict(own)})
    return Debezium(worker, name)
