"""The bulk workload: 1.35 million changes, with the connector killed on the way."""

from collections.abc import Iterator
from itertools import islice

import pytest

from harness import stack, wait_until
from harness.connector import Connector
from harness.database import Database, Server

pytestmark = pytest.mark.long


@pytest.fixture
def server(flavour: str) -> Iterator[Server]:
    with stack.private_server(flavour) as private:
        yield private


def test_every_change_arrives_exactly_once_across_a_kill(db: Database, connector: Connector) -> None:
    connector.configure({"kafka": {"topics": {"partitions": 3}}})
    db.script(stack.WORKLOADS / "bulk.sql")
    process = connector.start()
    topic = connector.topic("orders")
    wait_until(lambda: any(islice(connector.topics.stream([topic]), 20_000, None)), "the first records")
    process.kill()
    assert sum(1 for _ in connector.topics.stream([topic])) < 1_350_000, "the kill came too late to prove anything"
    connector.catch_up(timeout=600)
    outcome = connector.replay(exact=True)
    assert (outcome.faults[:20], outcome.rows, outcome.changes) == ([], 900_000, 1_350_000)
