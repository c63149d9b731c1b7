"""Outboxes: a row names its event's topic, key, payload and headers."""

import itertools
import json
import random
from collections.abc import Iterator
from typing import Any

import pytest

from harness.connector import FORMATS, Connector
from harness.database import Database, Session
from harness.load import Writers
from harness.loss import lose
from harness.topics import Record
from harness.verify import reports_of, unlogged
from harness.watch import flush, status

long = pytest.mark.long
pytestmark = pytest.mark.parametrize("flavour", ["mariadb"])
both_formats = pytest.mark.parametrize("form", ["json", pytest.param("avro", marks=long)])
OUTBOX = (
    "CREATE TABLE outbox (id INT PRIMARY KEY AUTO_INCREMENT, aggregatetype VARCHAR(300), aggregateid VARCHAR(40), "
    "type VARCHAR(40), payload TEXT, part INT, created DATETIME(3))"
)
# In every value that the log must not show.
SECRET = "s3cr3t"


def route(connector: Connector, form: str = "json", **options: Any) -> None:
    """The topics begin with the connector's name, and so are deleted with it."""
    rule = {"match": f"{connector.db.name}.outbox", "outbox": {"topic": "{name}.event.{value}"} | options}
    connector.configure({**FORMATS[form], "records": {"tables": [rule]}})


def emit(db: Database | Session, **values: object) -> None:
    row = {"aggregatetype": "order", "aggregateid": "k", "type": "placed", "payload": "p"} | values
    db.query(f"INSERT INTO outbox ({', '.join(row)}) VALUES ({', '.join(['%s'] * len(row))})", *row.values())


def events(connector: Connector, value: str = "order") -> list[Record]:
    return connector.topics.read(f"{connector.name}.event.{value}")


@pytest.fixture(autouse=True)
def outbox(db: Database) -> None:
    db.execute(OUTBOX)


@pytest.fixture
def default_topic(connector: Connector) -> Iterator[str]:
    yield f"outbox.event.{connector.name}"
    connector.topics.delete(connector.topics.names(f"outbox.event.{connector.name}"))


@both_formats
def test_the_defaults(db: Database, connector: Connector, form: str, default_topic: str) -> None:
    connector.configure({**FORMATS[form], "records": {"tables": [{"match": f"{db.name}.outbox", "outbox": True}]}})
    connector.command("check")
    db.execute("BEGIN")
    emit(db, aggregatetype=connector.name, aggregateid="42", payload='{"a": 1}')
    db.execute("DELETE FROM outbox", "COMMIT")
    connector.catch_up()
    (event,) = connector.topics.wait_for(default_topic, 1)
    assert (event.key, event.value, event.header_list) == ("42", '{"a": 1}', [("id", b"1")])
    assert connector.topic_names() == []
    lines = connector.command("tail", f"{db.name}.outbox").json_lines
    assert {"topic": default_topic, "key": "42", "value": '{"a": 1}'} in lines


@pytest.mark.parametrize("form", ["avro", pytest.param("json", marks=long)])
def test_other_columns_and_placements(db: Database, connector: Connector, form: str) -> None:
    route(
        connector,
        form,
        **{"route_by": "type", "key": "id", "payload": "aggregatetype", "id": "aggregateid", "timestamp": "created"},
        rewrite={"from": r"(\w+)-v\d", "to": "$1"},
        headers=["payload:note", "part"],
        fields=["type:eventType", "part"],
        partition="part",
    )
    connector.configure({"kafka": {"topics": {"partitions": 4}}})
    emit(db, type="placed-v1", part=3, created="2024-02-29 00:00:00.250")
    emit(db, type="placed-v2", part=0, payload=None)
    emit(db, type="other")
    connector.catch_up()
    second, first = events(connector, "placed")
    assert (first.partition, first.timestamp, first.key) == (3, 1709164800250, 1)
    assert first.value == {"payload": "order", "eventType": "placed-v1", "part": 3}
    assert first.header_list == [("id", b"k"), ("note", b"p"), ("part", b"3")]
    assert second.partition == 0
    assert [name for name, value in second.header_list if value is None] == ["note"]
    assert second.timestamp > first.timestamp
    assert [event.value["part"] for event in events(connector, "other")] == [None]


@both_formats
def test_raw_keys_and_payloads_and_empty_ones(db: Database, connector: Connector, form: str) -> None:
    route(connector, form, raw_key=True, raw_payload=True)
    db.execute("ALTER TABLE outbox MODIFY payload BLOB")
    sent = [("grüß".encode(), b"\x00\xff"), (b"", b""), (None, None)]
    for key, payload in sent:
        emit(db, aggregateid=key, payload=payload)
    connector.catch_up()
    assert [(e.raw_key, e.raw_value) for e in events(connector)] == sent
    assert connector.registry.subjects(connector.name) == []
    assert [line["value"] for line in connector.command("tail").json_lines] == ["0x00ff", "", None]


@long
@both_formats
def test_an_empty_payload_may_be_a_tombstone(db: Database, connector: Connector, form: str) -> None:
    route(connector, form, tombstone_on_empty=True, fields=["type"])
    for payload in ("", None, "p"):
        emit(db, payload=payload)
    connector.catch_up()
    got = [(event.key, event.raw_value and event.value) for event in events(connector)]
    assert got == [("k", None), ("k", None), ("k", {"payload": "p", "type": "placed"})]


@pytest.mark.parametrize(("keep_nulls", "schemas"), [(True, False), pytest.param(False, True, marks=long)])
def test_a_json_payload_is_expanded(db: Database, connector: Connector, keep_nulls: bool, schemas: bool) -> None:
    route(connector, expand_json=True, keep_nulls=keep_nulls)
    connector.configure({"json": {"schemas": schemas}})
    document = {"n": 1, "big": 2**70, "text": 'grüß "🌲"', "inner": {"list": [1.5, 2.5], "empty": []}}
    others = ["no JSON", '{"a": 1} junk', '{"a":', "[" * 5000]
    for payload in (json.dumps(document | {"nothing": None}, indent=1), "[1, 2]", *others):
        emit(db, payload=payload)
    connector.catch_up()
    expanded = document | ({"nothing": None} if keep_nulls else {})
    assert [event.value for event in events(connector)] == [expanded, [1, 2], *others]


def test_an_update_is_warned_of_or_stops_it(db: Database, connector: Connector) -> None:
    route(connector)
    emit(db)
    db.execute(f"UPDATE outbox SET payload = '{SECRET}'")
    log = connector.catch_up().log
    assert any("WARN" in line and f"{db.name}.outbox" in line for line in log.splitlines())
    route(connector, updates="stop")
    db.execute(f"UPDATE outbox SET payload = '{SECRET}2'")
    stopped = connector.catch_up(status=1)
    assert "updates" in stopped.error.partition("fix:")[2]
    assert SECRET not in log + stopped.log
    assert [event.value for event in events(connector)] == ["p"]


@long
@pytest.mark.parametrize("form", FORMATS)
def test_alters_of_the_outbox_go_through(db: Database, connector: Connector, form: str) -> None:
    route(connector, form)
    for alter in ("ADD extra INT FIRST", "MODIFY payload LONGTEXT NOT NULL", "MODIFY aggregateid CHAR(50) NOT NULL"):
        emit(db)
        db.execute(f"ALTER TABLE outbox {alter}")
    emit(db)
    connector.catch_up()
    assert [(event.key, event.value) for event in events(connector)] == [("k", "p")] * 4
    assert len({event.raw_key for event in events(connector)}) == 1, "one aggregate's events change partition"


@long
def test_a_masked_column_is_masked_in_every_place(db: Database, connector: Connector) -> None:
    route(connector, headers=["type"], fields=["type"])
    connector.configure({"records": {"columns": [{"match": f"{db.name}.outbox.type", "mask": "***"}]}})
    connector.configure({"kafka": {"dead_letter_topic": "{name}.dead"}})
    emit(db, type=SECRET)
    emit(db, type=SECRET, aggregatetype=None)
    connector.catch_up()
    (event,) = events(connector)
    assert (event.value["type"], event.headers["type"]) == ("***", b"***")
    assert [letter.json["row"]["type"] for letter in connector.topics.read(f"{connector.name}.dead")] == ["(hidden)"]


class Emitters(Writers):
    """Inserts and deletes each event in one transaction, of which some are rolled back."""

    def __init__(self, db: Database) -> None:
        super().__init__(db)
        self.committed: list[str] = []
        self._serial = itertools.count()

    def write(self, session: Session, writer: int, dice: random.Random) -> None:
        payloads = [str(next(self._serial)) for _ in range(3)]
        session.execute("BEGIN")
        for payload in payloads:
            emit(session, aggregatetype=f"t{int(payload) % 3}", payload=payload)
        is_kept = dice.random() > 0.1
        session.execute("DELETE FROM outbox", "COMMIT" if is_kept else "ROLLBACK")
        self.committed += payloads * is_kept


@pytest.mark.parametrize(("form", "kills"), [("json", 1), pytest.param("avro", 8, marks=long)])
def test_each_event_arrives_once_and_in_order_across_kills(
    db: Database, connector: Connector, form: str, kills: int
) -> None:
    route(connector, form)
    with Emitters(db) as load:
        for _ in range(kills):
            process = connector.start()
            flush(connector, process)
            load.advance(5)
            process.kill()
    connector.catch_up()
    for number in range(3):
        assert [event.value for event in events(connector, f"t{number}")] == load.committed[number::3]


def bad_rows(connector: Connector) -> dict[str, dict[str, object]]:
    """For a template that is the value alone."""
    name = connector.name
    return {
        "illegal": {"aggregatetype": f"{name}.{SECRET} /ü"},
        "too long": {"aggregatetype": f"{name}.{SECRET}{'x' * 250}"},
        "null": {"aggregatetype": None},
        "empty": {"aggregatetype": ""},
        "dots": {"aggregatetype": ".."},
        "checkpoint": {"aggregatetype": connector.checkpoint_topic},
        "schemas": {"aggregatetype": connector.schema_topic},
        "heartbeat": {"aggregatetype": f"__debezium-heartbeat.{name}"},
        "a table's": {"aggregatetype": connector.topic(SECRET)},
        "no such partition": {"aggregatetype": f"{name}.good", "part": 7},
    }


@pytest.mark.parametrize("case", ["illegal", *(pytest.param(case, marks=long) for case in ("null", "checkpoint"))])
def test_a_row_without_a_topic_stops_it_and_loses_nothing(db: Database, connector: Connector, case: str) -> None:
    route(connector, topic="{value}", max_topics=1_000_000)
    connector.env["ROWCAST_LOG"] = "debug"
    emit(db, aggregatetype=f"{connector.name}.good", payload="before")
    emit(db, aggregateid=SECRET, payload=SECRET, **bad_rows(connector)[case])
    emit(db, aggregatetype=f"{connector.name}.good", payload="after")
    stopped = connector.catch_up(status=1)
    wanted = (f"{db.name}.outbox", "aggregatetype", "dead_letter_topic")
    assert [part for part in wanted if part not in stopped.error] == []
    assert SECRET not in stopped.log
    connector.configure({"kafka": {"dead_letter_topic": "{name}.dead"}})
    connector.catch_up()
    assert [event.value for event in connector.topics.read(f"{connector.name}.good")] == ["before", "after"]
    assert len(connector.topics.read(f"{connector.name}.dead")) == 1


@both_formats
def test_a_row_without_a_topic_becomes_a_dead_letter(db: Database, connector: Connector, form: str) -> None:
    route(connector, form, topic="{value}", max_topics=1_000_000, partition="part")
    connector.configure({"kafka": {"dead_letter_topic": "{name}.dead"}})
    connector.env["ROWCAST_LOG"] = "debug"
    rows = bad_rows(connector) | {"dead letters": {"aggregatetype": f"{connector.name}.dead"}}
    for case, row in rows.items():
        emit(db, aggregateid=SECRET, payload=SECRET, type=case, **row)
    emit(db, aggregatetype=f"{connector.name}.good")
    assert SECRET not in connector.catch_up().log
    letters = [letter.json for letter in connector.topics.read(f"{connector.name}.dead")]
    assert [letter["row"]["type"] for letter in letters] == list(rows)
    assert all(letter["reason"] and letter["row"]["payload"] == SECRET for letter in letters)
    assert connector.topic_names() == [f"{connector.name}.dead", f"{connector.name}.good"]


@long
def test_the_number_of_topics_is_bounded_across_restarts(db: Database, connector: Connector) -> None:
    route(connector, max_topics=2)
    for value in ("a", "b", SECRET, "a"):
        emit(db, aggregatetype=value)
    for _ in range(2):
        stopped = connector.catch_up(status=1)
        assert "max_topics" in stopped.error.partition("fix:")[2]
        assert SECRET not in stopped.log
    connector.configure({"kafka": {"dead_letter_topic": "{name}.dead"}})
    connector.catch_up()
    counts = {topic.rpartition(".")[2]: len(connector.topics.read(topic)) for topic in connector.topic_names()}
    assert counts == {"a": 2, "b": 1, "dead": 1}


@long
@both_formats
def test_names_that_kafka_takes_for_one_get_a_topic_each(db: Database, connector: Connector, form: str) -> None:
    """A broker refuses a topic that differs from another only in `.` and `_`."""
    route(connector, form)
    for value in ("a.b", "a_b", "a.b"):
        emit(db, aggregatetype=value, payload=value)
    connector.catch_up()
    held = [[event.value for event in connector.topics.read(topic)] for topic in connector.topic_names()]
    assert held == [["a.b", "a.b"], ["a_b"]]


@long
def test_an_outbox_is_never_suspect_verified_or_repaired(db: Database, connector: Connector) -> None:
    route(connector)
    connector.configure({"repair": {"mode": "auto", "min_interval_seconds": 0}})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    for statement in ("TRUNCATE outbox", "DROP TABLE outbox", "ALTER TABLE outbox ADD filled INT DEFAULT 5"):
        emit(db)
        db.execute(statement, OUTBOX.replace("TABLE", "TABLE IF NOT EXISTS"))
    unlogged(db, "INSERT INTO outbox (aggregatetype, aggregateid, payload) VALUES ('order', 'k', 'unlogged')")
    connector.catch_up()
    assert status(connector)["tables"] == []
    assert list(reports_of(connector.spawn("verify", "--json"))) == [f"{db.name}.t"]
    for command in ("verify", "repair"):
        refused = connector.command(command, f"{db.name}.outbox", status=None)
        assert refused.status != 0
        assert "an outbox" in refused.error
    connector.command("repair", f"{db.name}.*")
    connector.catch_up()
    assert [event.raw_value for event in events(connector)] == [b'"p"'] * 3


@long
def test_the_first_copy_publishes_the_rows_that_wait(db: Database, connector: Connector) -> None:
    route(connector)
    connector.configure({"source": {"start": "snapshot"}})
    emit(db, payload="old")
    connector.catch_up()
    emit(db, payload="new")
    connector.catch_up()
    assert [event.value for event in events(connector)] == ["old", "new"]


@pytest.mark.parametrize(
    ("options", "column"),
    [({"key": "absent"}, "absent"), ({"headers": ["absent:h"]}, "absent"), ({"timestamp": "type"}, "type")],
    ids=["key", "header", "timestamp of another type"],
)
def test_check_and_run_name_a_column_that_will_not_do(
    db: Database, connector: Connector, options: Any, column: str
) -> None:
    route(connector, **options)
    emit(db)
    error = connector.catch_up(status=1).error
    for message in (error, connector.command("check", status=1).stdout.partition("FAIL")[2]):
        assert [part for part in (f"{db.name}.outbox", column, "fix:") if part not in message] == []


@long
def test_a_lost_checkpoint_does_not_send_the_events_again(db: Database, connector: Connector) -> None:
    route(connector)
    emit(db)
    connector.catch_up()
    lose(connector.topics, connector.checkpoint_topic)
    assert "no checkpoint" in connector.catch_up(status=1).error
    assert len(events(connector)) == 1
