"""Reads topics as a read_committed consumer."""

import json
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, IsolationLevel, KafkaError, Message, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec, ResourceType

from harness import wait_until
from harness.json_values import connect_row_fields, unwrap
from harness.registry import Registry, row_fields, schema_id


def is_avro(raw: bytes) -> bool:
    """No JSON text begins with the zero byte of Confluent's framing."""
    return raw[:1] == b"\0"


def decode(raw: bytes | None, registry: Registry) -> Any:
    """An Avro datum, or JSON without Connect's wrapper."""
    if raw is None:
        return None
    return registry.decode(raw) if is_avro(raw) else unwrap(raw)[1]


def avro_row_fields(schema: Any) -> list[Any]:
    """The fields of the row in the schema of an envelope or of a flat record."""
    return row_fields(schema) if schema["name"].endswith("Envelope") else list(schema["fields"])


@dataclass
class Record:
    """`key` and `value` read Avro and JSON. Bare text or bytes, as an outbox may have, are in the `raw_` fields."""

    topic: str
    partition: int
    offset: int
    raw_key: bytes | None
    raw_value: bytes | None
    header_list: list[tuple[str, bytes]]  # in order, with repeats; a null header has None
    timestamp: int
    registry: Registry

    def __repr__(self) -> str:
        return f"Record({self.topic}[{self.partition}]@{self.offset})"

    @cached_property
    def headers(self) -> dict[str, bytes]:
        return dict(self.header_list)

    @cached_property
    def key(self) -> Any:
        return decode(self.raw_key, self.registry)

    @cached_property
    def value(self) -> Any:
        return decode(self.raw_value, self.registry)

    @property
    def json(self) -> Any:
        """The value of a record that is not Avro, such as a checkpoint."""
        return json.loads(self.raw_value or "null")

    @property
    def schema_id(self) -> int:
        assert self.raw_value is not None, "a tombstone has no schema"
        return schema_id(self.raw_value)

    @property
    def schema(self) -> Any:
        """The registry's, or Connect's from the wrapper. None for JSON without one."""
        assert self.raw_value is not None, "a tombstone has no schema"
        return self._schema_of(self.raw_value)

    @property
    def key_schema(self) -> Any:
        assert self.raw_key is not None, "the key is null"
        return self._schema_of(self.raw_key)

    def _schema_of(self, raw: bytes) -> Any:
        return self.registry.schema(schema_id(raw)) if is_avro(raw) else unwrap(raw)[0]

    @property
    def fields(self) -> dict[str, Any]:
        """The schema's field for each column, by name."""
        if is_avro(self.raw_value or b""):
            return {field["name"]: field for field in avro_row_fields(self.schema)}
        return {field["field"]: field for field in connect_row_fields(self.schema)}

    @property
    def is_envelope(self) -> bool:
        return isinstance(self.value, dict) and self.value.keys() >= {"before", "after", "source", "op"}

    @property
    def op(self) -> str:
        """c, u, d, r, t or tombstone."""
        return "tombstone" if self.raw_value is None else str(self.value["op"])

    @property
    def before(self) -> Any:
        return self.value["before"]

    @property
    def after(self) -> Any:
        return self.value["after"]

    @property
    def source(self) -> Any:
        return self.value["source"]


class Topics:
    def __init__(self, brokers: str, registry_url: str) -> None:
        self.brokers = brokers
        self.registry = Registry(registry_url)

    @cached_property
    def admin(self) -> AdminClient:
        return AdminClient({"bootstrap.servers": self.brokers, "log_level": 2})

    def partitions(self) -> dict[str, int]:
        """The number of partitions of every topic."""
        return {name: len(topic.partitions) for name, topic in self.admin.list_topics(timeout=60).topics.items()}

    def names(self, prefix: str = "") -> list[str]:
        return sorted(name for name in self.partitions() if name.startswith(prefix))

    def settings(self, topic: str) -> dict[str, str]:
        (answer,) = self.admin.describe_configs([ConfigResource(ResourceType.TOPIC, topic)]).values()
        return {name: entry.value for name, entry in answer.result(60).items()}

    def delete(self, topics: list[str]) -> None:
        if topics:
            for answer in self.admin.delete_topics(topics).values():
                answer.result(60)

    def read(self, *topics: str) -> list[Record]:
        """All committed records, partition by partition. A topic that does not exist has none."""
        return sorted(self.stream(topics), key=lambda record: (record.topic, record.partition, record.offset))

    def wait_for(self, topic: str, count: int, timeout: float = 90) -> list[Record]:
        """The topic's records, once there are at least `count`."""

        def enough() -> list[Record] | None:
            records = self.read(topic)
            return records if len(records) >= count else None

        return wait_until(enough, f"{count} records in {topic}", timeout, interval=0.1)

    def stream(self, topics: Iterable[str]) -> Iterator[Record]:
        """Like `read`, but in constant memory, and with partitions interleaved."""
        for message in self._messages(topics):
            headers: Any = message.headers() or ()
            place: tuple[Any, Any, Any] = message.topic(), message.partition(), message.offset()
            yield Record(*place, message.key(), message.value(), list(headers), message.timestamp()[1], self.registry)

    def _messages(self, topics: Iterable[str]) -> Iterator[Message]:
        counts = self.partitions()
        unread = {(topic, partition) for topic in topics for partition in range(counts.get(topic, 0))}
        if not unread:
            return
        consumer = Consumer(
            {
                "bootstrap.servers": self.brokers,
                "group.id": "rowcast-tests",
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "isolation.level": "read_committed",
                "receive.message.max.bytes": 300_000_000,
                "fetch.wait.max.ms": 10,
                "fetch.queue.backoff.ms": 10,
                "log_level": 2,
            }
        )
        try:
            consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for topic, partition in unread])
            heard = time.monotonic()
            while unread:
                batch = consumer.consume(5000, 0.02)
                if batch:
                    heard = time.monotonic()
                assert time.monotonic() - heard < 60, "the broker went silent"
                for message in batch:
                    if (error := message.error()) is None:
                        yield message
                    else:
                        assert error.code() == KafkaError._PARTITION_EOF, error
                        unread.discard((message.topic(), message.partition()))
        finally:
            consumer.close()

    def settle(self, topics: Iterable[str], timeout: float = 2) -> None:
        """Gives the last commit's markers time to arrive: a broker writes them after it acknowledges the commit.

        A transaction that is really open, as a killed connector leaves one, just uses up the timeout.
        """
        counts = self.partitions()
        places = [TopicPartition(topic, partition) for topic in topics for partition in range(counts.get(topic, 0))]

        def ends(level: IsolationLevel) -> list[int]:
            answers = self.admin.list_offsets({place: OffsetSpec.latest() for place in places}, isolation_level=level)
            return [answers[place].result(60).offset for place in places]

        if places:
            with suppress(TimeoutError):
                wait_until(
                    lambda: ends(IsolationLevel.READ_COMMITTED) == ends(IsolationLevel.READ_UNCOMMITTED), "", timeout
                )
