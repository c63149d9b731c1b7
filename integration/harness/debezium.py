"""Real Debezium in a Kafka Connect worker, and Confluent's Java deserializer."""

import json
import shutil
import tempfile
import urllib.error
import urllib.request
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from harness import stack, wait_until
from harness.connector import Connector, rowcast
from harness.database import Database
from harness.topics import Topics

ALL_TYPES = stack.INTEGRATION / "debezium" / "all-types.sql"
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass
class Worker(stack.Private):
    port: int
    directory: Path
    topics: Topics
    properties: tuple[str, ...]

    @property
    def pid(self) -> int:
        return int((self.directory / "pid").read_text())

    @property
    def offsets_file(self) -> Path:
        return self.directory / "offsets.dat"

    def start(self) -> None:
        stack.script("debezium", "start", self.directory, self.port, self.topics.brokers, *self.properties)

    def request(self, method: str, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        url = f"http://127.0.0.1:{self.port}{path}"
        request = urllib.request.Request(url, data, {"Content-Type": "application/json"}, method=method)
        try:
            with _DIRECT.open(request, timeout=120) as reply:
                return json.loads(reply.read() or "null")
        except urllib.error.HTTPError as error:
            raise RuntimeError(f"{method} {path}: {error.read().decode()}") from None

    def properties_of(self, name: str, db: Database, changes: Mapping[str, object]) -> dict[str, str]:
        defaults = connector_config(name, db, self.topics)
        # Only the Avro converter has a registry.
        for side in ("key", "value"):
            if f"{side}.converter" in changes and changes[f"{side}.converter"] != defaults[f"{side}.converter"]:
                del defaults[f"{side}.converter.schema.registry.url"]
        return defaults | {key: str(value) for key, value in changes.items()}

    def create(self, name: str, db: Database, properties: Mapping[str, object] | None = None) -> "Debezium":
        """Starts a connector that captures `db`, with `name` as its topic prefix."""
        config = self.properties_of(name, db, properties or {})
        self.request("POST", "/connectors", {"name": name, "config": config})
        return Debezium(self, name)


@dataclass(frozen=True)
class Debezium:
    worker: Worker
    name: str

    def get(self, path: str = "") -> Any:
        return self.worker.request("GET", f"/connectors/{self.name}{path}")

    def assert_alive(self) -> None:
        for task in self.get("/status")["tasks"]:
            assert task["state"] != "FAILED", task["trace"]

    def streamed(self, topic: str) -> int:
        """The number of records in the topic that did not come from the snapshot."""
        self.assert_alive()
        return sum(record.op != "r" for record in self.worker.topics.read(topic))

    def wait_for(self, topic: str, count: int) -> None:
        def enough() -> bool:
            self.assert_alive()
            return len(self.worker.topics.read(topic)) >= count

        wait_until(enough, f"{count} records from Debezium in {topic}", 180, interval=0.2)

    def wait_for_streaming(self) -> None:
        """Until the snapshot is over. The worker must store offsets often."""
        self._wait_for_offset(lambda offset: offset.get("snapshot") in (None, False), "Debezium's snapshot")

    def wait_for_position(self, position: int) -> None:
        """Until Kafka has its records up to that place in the log's file. The worker must store offsets often."""
        self._wait_for_offset(lambda offset: offset["pos"] >= position, f"Debezium to reach {position}")

    def _wait_for_offset(self, is_wanted: Callable[[Any], bool], what: str) -> None:
        def stored() -> bool:
            self.assert_alive()
            return any(is_wanted(entry["offset"]) for entry in self.get("/offsets")["offsets"])

        wait_until(stored, what, 90, interval=0.2)

    def stop(self) -> None:
        """Returns once the task has ended and stored its offset."""
        self.worker.request("PUT", f"/connectors/{self.name}/stop")

        def stopped() -> bool:
            status = self.get("/status")
            return status["connector"]["state"] == "STOPPED" and not status["tasks"]

        wait_until(stopped, "Debezium to stop")

    def delete(self) -> None:
        self.worker.request("DELETE", f"/connectors/{self.name}")


def connector_config(name: str, db: Database, topics: Topics) -> dict[str, str]:
    """Debezium's defaults, with Confluent's Avro converter."""
    kind = "mariadb.MariaDb" if db.server.is_mariadb else "mysql.MySql"
    return {
        "connector.class": f"io.debezium.connector.{kind}Connector",
        "database.hostname": "127.0.0.1",
        "database.port": str(db.server.port),
        "database.user": "cdc",
        "database.password": "cdc",
        "database.server.id": str(100_000 + zlib.crc32(name.encode()) // 4),
        "database.include.list": db.name,
        "topic.prefix": name,
        "topic.creation.default.partitions": "1",
        "topic.creation.default.replication.factor": "1",
        "include.schema.changes": "false",
        "poll.interval.ms": "10",
        "schema.history.internal": "io.debezium.storage.file.history.FileSchemaHistory",
        "schema.history.internal.file.filename": f"{name}.history",
        "key.converter": "io.confluent.connect.avro.AvroConverter",
        "key.converter.schema.registry.url": topics.registry.url,
        "value.converter": "io.confluent.connect.avro.AvroConverter",
        "value.converter.schema.registry.url": topics.registry.url,
    }


def json_converters(schemas: bool, key_schemas: bool | None = None, decimals: str | None = None) -> dict[str, str]:
    properties = {}
    for side, enabled in (("key", schemas if key_schemas is None else key_schemas), ("value", schemas)):
        properties[f"{side}.converter"] = "org.apache.kafka.connect.json.JsonConverter"
        properties[f"{side}.converter.schemas.enable"] = str(enabled).lower()
        if decimals:
            properties[f"{side}.converter.decimal.format"] = decimals
    return properties


def transforms(**chain: Mapping[str, str]) -> dict[str, str]:
    """The properties for these transforms, in this order."""
    options = {f"transforms.{name}.{key}": text for name, each in chain.items() for key, text in each.items()}
    return {"transforms": ",".join(chain)} | options


@contextmanager
def connect_worker(topics: Topics, *properties: str) -> Iterator[Worker]:
    worker = Worker(stack.free_port(), Path(tempfile.mkdtemp(prefix="rowcast-test-")), topics, properties)
    try:
        worker.start()
        yield worker
    finally:
        worker.kill()
        shutil.rmtree(worker.directory)


def import_into(connector: Connector, *arguments: object) -> str:
    """Replaces the connector's file with what `import-debezium` prints, unedited. Returns its standard error."""
    process = rowcast("import-debezium", *arguments)
    connector.file.write_text(process.stdout)
    connector.config = yaml.safe_load(process.stdout)
    connector.env |= {
        "DB_PASSWORD": "cdc",
        "KAFKA_BROKERS": connector.topics.brokers,
        "REGISTRY_URL": connector.registry.url,
    }
    return process.log


def read_with_java(topics: Topics, *names: str) -> list[Any]:
    """{topic, partition, key, value} of each committed record, as Confluent's deserializer reads it."""
    output = stack.script("debezium", "read", topics.brokers, topics.registry.url, *names)
    return [json.loads(line) for line in output.split("\n") if line]


def as_java_prints(value: Any) -> Any:
    """A decoded key or value in the form that `read_with_java` gives."""
    if isinstance(value, dict):
        return {name: as_java_prints(item) for name, item in value.items()}
    if isinstance(value, list):
        return [as_java_prints(item) for item in value]
    return value.hex() if isinstance(value, bytes) else value


def assert_java_reads_the_same(topics: Topics, *names: str) -> None:
    """Confluent's deserializer must find in the topics just what the tests' own reader does."""
    theirs = sorted(read_with_java(topics, *names), key=lambda line: (line["topic"], line["partition"]))
    records = topics.read(*names)
    assert len(theirs) == len(records) > 0, f"Java read {len(theirs)} records of {len(records)}"
    for line, r in zip(theirs, records, strict=True):
        ours = as_java_prints({"topic": r.topic, "partition": r.partition, "key": r.key, "value": r.value})
        assert line == ours, f"Java read {r} as {line}, not {ours}"
