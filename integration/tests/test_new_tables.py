"""New tables' topics and schemas are made together and ahead, and come out as if they were made one by one."""

import re
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import pytest
from confluent_kafka import KafkaException
from confluent_kafka.admin import NewTopic

from harness import stack, wait_until
from harness.connector import JSON, Connector
from harness.database import Database
from harness.front import Answer, RegistryFront, Request
from harness.watch import flush, status, stop_message, wait_while_running

pytestmark = pytest.mark.parametrize("flavour", ["mariadb"])

TABLES = [f"t{number:02}" for number in range(12)]
COPY = {"source": {"start": "snapshot"}}
both_ways = pytest.mark.parametrize("settings", [COPY, {}], ids=["copied", "streamed"])


@pytest.fixture
def front(connector: Connector) -> Iterator[RegistryFront]:
    with RegistryFront(stack.shared_registry()) as server:
        connector.configure({"registry": {"url": server.url}})
        yield server


def fill(db: Database, tables: list[str]) -> None:
    """One transaction gives each its row."""
    db.execute(*(f"CREATE TABLE {table} (id INT PRIMARY KEY, v INT)" for table in tables))
    db.execute("BEGIN", *(f"INSERT INTO {table} VALUES (1, 0)" for table in tables), "COMMIT")


class Gate:
    """Keeps the registry from answering about a topic until it is opened."""

    def __init__(self, topic: str) -> None:
        self.topic = topic
        self.reached = threading.Event()
        self.opened = threading.Event()
        self.requests: list[Request] = []

    def __call__(self, request: Request) -> None:
        self.requests.append(request)
        if f"/{self.topic}-" in request.path:
            self.reached.set()
            self.opened.wait(15)


def assert_each_subject_was_made_once(connector: Connector, gate: Gate) -> None:
    topics = [connector.topic(table) for table in TABLES]
    subjects = [topic + side for topic in topics for side in ("-key", "-value")]
    assert connector.topic_names() == topics
    assert connector.registry.subjects(connector.name) == subjects
    asked = Counter((request.method, request.path.split("/subjects/")[1].split("/")[0]) for request in gate.requests)
    assert asked == {(method, subject): 1 for method in ("GET", "POST") for subject in subjects}
    connector.topics.settle(topics)
    assert connector.assert_replay_matches() == len(TABLES)


@both_ways
def test_later_tables_get_their_topics_while_the_first_waits_and_an_empty_one_gets_none(
    db: Database, connector: Connector, front: RegistryFront, settings: dict[str, object]
) -> None:
    fill(db, TABLES)
    db.execute("CREATE TABLE t05_empty (id INT PRIMARY KEY)")
    connector.configure({**settings, "snapshot": {"readers": 1}})
    front.intercept = gate = Gate(connector.topic(TABLES[0]))
    process = connector.spawn("run", "--until-caught-up")
    topics = [connector.topic(table) for table in TABLES]
    wait_while_running(lambda: connector.topic_names() == topics, "all topics", process, timeout=20)
    assert not any(request.registers for request in gate.requests)
    gate.opened.set()
    process.expect(0)

    assert_each_subject_was_made_once(connector, gate)


@both_ways
def test_topics_that_were_made_beforehand_get_their_schemas_as_new_ones_do(
    db: Database, connector: Connector, front: RegistryFront, settings: dict[str, object]
) -> None:
    fill(db, TABLES)
    topics = [connector.topic(table) for table in TABLES]
    for answer in connector.topics.admin.create_topics([NewTopic(topic, 3, 1) for topic in topics]).values():
        answer.result(30)

    def are_served() -> bool:
        with suppress(KafkaException):
            connector.topics.settle(topics)
            return connector.topic_names() == topics
        return False

    wait_until(are_served, "the topics' leaders")
    connector.configure(settings)
    front.intercept = gate = Gate(connector.topic(TABLES[0]))
    gate.opened.set()
    connector.catch_up()
    assert_each_subject_was_made_once(connector, gate)


def test_the_stream_goes_on_while_a_copy_waits_for_the_registry_and_no_stale_row_follows(
    db: Database, connector: Connector, front: RegistryFront
) -> None:
    db.execute("CREATE TABLE a (id INT PRIMARY KEY)", "INSERT INTO a VALUES (1)")
    connector.configure({"source": {"start": db.server.position()}, "snapshot": {"readers": 1}})
    fill(db, ["b", "c"])
    db.execute("INSERT INTO b VALUES (2, 0), (3, 0)")
    process = connector.start()
    flush(connector, process)
    front.intercept = gate = Gate(connector.topic("a"))
    connector.command("snapshot", f"{db.name}.*")
    process.wait_for_log(f"copying {db.name}.c")
    assert gate.reached.wait(5)

    # The only reader has passed b, whose rows now wait behind those of a.
    db.execute("UPDATE b SET v = 1 WHERE id = 1", "DELETE FROM b WHERE id = 2")
    flush(connector, process, timeout=10)
    assert not connector.records("a")
    # A statement waits for its table's topic, so no beacon can tell that it has been read.
    db.execute("ALTER TABLE c ADD w INT DEFAULT 7")
    time.sleep(1)
    gate.opened.set()
    process.wait_for_log("the copy is done")
    flush(connector, process)
    assert [record.after for record in connector.records("b") if record.op == "r"] == [{"id": 3, "v": 0}]
    assert [record.after for record in connector.records("c") if record.op == "r"] == [{"id": 1, "v": 0, "w": 7}]
    connector.assert_replay_matches()


@both_ways
@pytest.mark.parametrize("mode", ["auto", None])
def test_a_table_whose_schema_is_refused_fails_at_its_turn_and_gets_no_key(
    db: Database, connector: Connector, front: RegistryFront, settings: dict[str, object], mode: str | None
) -> None:
    fill(db, TABLES[:5])
    connector.configure({**settings, "snapshot": {"readers": 1}, "repair": {"mode": mode}})
    refused = connector.topic("t02")
    front.intercept = lambda request: (
        Answer.error(422) if request.registers and f"{refused}-value" in request.path else None
    )
    error = stop_message(connector.spawn("run", "--until-caught-up"))
    assert f"refuses a request for {refused}-value" in error
    assert connector.registry.subjects(refused) == []
    connector.topics.settle(connector.topic_names())
    published = [table for table in TABLES[:5] if connector.records(table)]
    if mode:
        assert [entry["table"] for entry in status(connector)["tables"]] == [f"{db.name}.t02"]
        assert published == ["t00", "t01", "t03", "t04"]
    else:
        assert published == (["t00", "t01"] if settings else [])

    front.intercept = None
    connector.catch_up()
    assert connector.assert_replay_matches() == 5


@both_ways
def test_of_two_colliding_topics_the_first_keeps_its_name(
    db: Database, connector: Connector, settings: dict[str, object]
) -> None:
    fill(db, ["a", "b", "c"])
    rules = [
        {"match": f"{db.name}.{table}", "topic": topic} for table, topic in (("b", "{name}.x_y"), ("c", "{name}.x.y"))
    ]
    connector.configure({**settings, "snapshot": {"readers": 1}, "records": {"tables": rules}})
    connector.catch_up()
    (second, first) = connector.topics.names(f"{connector.name}.x")
    assert first == f"{connector.name}.x_y"
    assert re.fullmatch(rf"{connector.name}\.x\.y-\w+", second)
    assert [record.source["table"] for topic in (first, second) for record in connector.topics.read(topic)] == [
        "b",
        "c",
    ]


def test_a_topic_that_exists_keeps_its_own_settings_among_new_ones(db: Database, connector: Connector) -> None:
    fill(db, ["a", "c"])
    db.execute("CREATE TABLE b (v INT)", "INSERT INTO b VALUES (1)")
    compacted = NewTopic(connector.topic("b"), 1, 1, config={"cleanup.policy": "compact"})
    connector.topics.admin.create_topics([compacted])[compacted.topic].result(30)
    connector.configure({**COPY, **JSON, "repair": {"mode": "auto"}})
    assert f"the topic {compacted.topic} is compacted" in stop_message(connector.spawn("run", "--until-caught-up"))
    assert [len(connector.wait_for(table, 1)) for table in "ac"] == [1, 1]


def test_a_full_cache_repeats_nothing_of_tables_that_were_read_ahead(db: Database, connector: Connector) -> None:
    tables = [f"t{number:03}" for number in range(130)]
    db.execute(*(f"CREATE TABLE {table} ENGINE = MEMORY SELECT 1 AS v" for table in tables))
    connector.configure({"source": {"start": "snapshot", "table_cache_mb": 1}, "snapshot": {"readers": 1}})
    connector.catch_up()
    records = connector.topics.read(*map(connector.topic, tables))
    assert [(record.source["table"], record.op) for record in records] == [(table, "r") for table in tables]
