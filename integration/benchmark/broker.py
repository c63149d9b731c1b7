"""Topics of one partition, and what their offsets and timestamps say."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import NewTopic, OffsetSpec

from harness import stack, wait_until
from harness.topics import Topics

_NOT_READY = (
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.UNKNOWN_LEADER_EPOCH,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
)


def create_topics(topics: Topics, names: list[str]) -> None:
    """Their records bear the broker's time."""
    wanted = [NewTopic(name, 1, 1, config={"message.timestamp.type": "LogAppendTime"}) for name in names]
    for answer in topics.admin.create_topics(wanted).values():
        answer.result(120)
    wait_until(lambda: set(names) <= set(topics.names()), "the new topics")
    wait_until(lambda: ends_if_ready(topics, names), "the new topics' partitions", interval=0.2)


def await_deletions(topics: Topics) -> None:
    """A broker closes deleted topics after it has answered, but before it opens any later one."""
    probe = [stack.unique_name("probe")]
    create_topics(topics, probe)
    topics.delete(probe)


@contextmanager
def consumer_of(
    topics: Topics, names: list[str], offset: int = OFFSET_BEGINNING, **settings: object
) -> Iterator[Consumer]:
    """A read_committed consumer."""
    fixed = {"bootstrap.servers": topics.brokers, "group.id": "rowcast-bench", "enable.auto.commit": False}
    consumer = Consumer(fixed | {key.replace("_", "."): value for key, value in settings.items()})
    try:
        consumer.assign([TopicPartition(name, 0, offset) for name in names])
        yield consumer
    finally:
        consumer.close()


def _offsets(topics: Topics, names: list[str], spec: Any, committed: bool = False) -> list[Any]:
    level = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
    answers = topics.admin.list_offsets({TopicPartition(name, 0): spec for name in names}, isolation_level=level)
    return [answer.result(60) for answer in answers.values()]


def ends(topics: Topics, names: list[str], committed: bool = False) -> list[int]:
    """A commit marker takes up an offset too."""
    return [answer.offset for answer in _offsets(topics, names, OffsetSpec.latest(), committed)]


def ends_if_ready(topics: Topics, names: list[str]) -> list[int] | None:
    """The committed ends. A broker lists a new topic before it has made the partition's files."""
    try:
        return ends(topics, names, committed=True)
    except KafkaException as error:
        if error.args[0].code() in _NOT_READY:
            return None
        raise


def all_begun_at(topics: Topics, names: list[str]) -> float:
    """When the last of the topics got its first record, in seconds since 1970."""
    firsts = _offsets(topics, names, OffsetSpec.for_timestamp(1))
    assert all(first.offset == 0 for first in firsts), "a topic is empty"
    return float(max(first.timestamp for first in firsts)) / 1000


def last_append_at(topics: Topics, names: list[str]) -> float:
    return float(max(last.timestamp for last in _offsets(topics, names, OffsetSpec.max_timestamp()))) / 1000


def committed_records(topics: Topics, names: list[str]) -> int:
    """Reads them all, since offsets count markers and aborted records too."""
    count = 0
    for name in names:
        with consumer_of(topics, [name], enable_partition_eof=True, fetch_queue_backoff_ms=5) as consumer:
            count += _count_to_the_end(consumer)
    return count


def _count_to_the_end(consumer: Consumer) -> int:
    count = 0
    deadline = time.monotonic() + 600
    while time.monotonic() < deadline:
        for message in consumer.consume(10_000, 0.1):
            if error := message.error():
                assert error.code() == KafkaError._PARTITION_EOF, error
                return count
            count += 1
    raise TimeoutError(f"the topic did not end, after {count:,} records")
