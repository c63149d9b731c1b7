"""Rowcast beside and after real Debezium, which runs in Kafka Connect with Confluent's Avro converter.

The servers are private: Debezium locks a whole server for its snapshot, and parses every statement in its log.
"""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

import pytest

from harness import stack, wait_until
from harness.connector import Connector
from harness.database import Database, Server, Session
from harness.debezium import ALL_TYPES, Debezium, Worker, assert_java_reads_the_same, connect_worker, import_into
from harness.load import Writers
from harness.topics import Record, Topics

SERVERS = {"mysql": ("mysql",), "mysql-without-gtids": ("mysql", "--gtid-mode=OFF"), "mariadb": ("mariadb",)}
Start = Callable[..., Debezium]


@pytest.fixture(scope="module")
def servers() -> Iterator[Callable[[str], Server]]:
    with ExitStack() as running:
        yield cache(lambda flavour: running.enter_context(stack.private_server(*SERVERS[flavour])))


@pytest.fixture
def flavour() -> str:
    return "mysql"


@pytest.fixture
def server(servers: Callable[[str], Server], flavour: str) -> Server:
    return servers(flavour)


@pytest.fixture(scope="module")
def worker(topics: Topics) -> Iterator[Worker]:
    with connect_worker(topics) as running:
        yield running


@pytest.fixture
def start_debezium(worker: Worker, db: Database, connector: Connector) -> Iterator[Start]:
    """Starts Debezium on `db`, under the name that `connector` has."""
    started: list[Debezium] = []

    def start(properties: dict[str, object]) -> Debezium:
        started.append(worker.create(connector.name, db, properties))
        return started[-1]

    yield start
    for debezium in started:
        debezium.delete()


def saved(path: Path, answer: object) -> Path:
    path.write_text(json.dumps(answer))
    return path


def is_debeziums(record: Record) -> bool:
    return "__debezium.context.runId" in record.headers


class Shop(Writers):
    """Keeps changing a few rows in tables with every kind of key, and notes each transaction in `journal`."""

    # Each key's columns, and their values for the number {n}.
    KEYS = (
        ("plain", "id INT", "id", "{n}"),
        ("counted", "id BIGINT UNSIGNED AUTO_INCREMENT", "id", "{n} + 5000000000"),
        ("defaulted", "id SMALLINT DEFAULT 7, land CHAR(2) DEFAULT 'de'", "id, land", "{n}, 'fr'"),
        ("reordered", "id INT, word VARCHAR(20)", "word, id", "'grüß {n}', {n}"),
        ("bytes", "id BINARY(4), price DECIMAL(9,2)", "id, price", "CAST(CHAR({n}) AS BINARY(4)), -{n}.25"),
        (
            "dated",
            "day DATE, at DATETIME(6), stamp TIMESTAMP(3) NOT NULL, kind ENUM('a','b')",
            "day, at, stamp, kind",
            # No trailing zero in the TIMESTAMP: Debezium's own snapshot and stream would give it two keys.
            "DATE '2024-02-28' + INTERVAL {n} DAY, '1969-12-31 23:59:59.5', '2024-02-29 12:00:00.123', 'b'",
        ),
    )

    def __init__(self, db: Database) -> None:
        super().__init__(db)
        db.execute("CREATE TABLE journal (serial INT AUTO_INCREMENT PRIMARY KEY)")
        for table, columns, key, values in self.KEYS:
            db.execute(
                f"CREATE TABLE {table} ({columns}, version INT NOT NULL DEFAULT 1, note VARCHAR(9) DEFAULT 'none', "
                f"paid BOOLEAN, total DECIMAL(12,2), PRIMARY KEY ({key}))",
                f"INSERT INTO {table} ({key}) VALUES " + ", ".join(f"({values.format(n=n)})" for n in range(1, 9)),
            )

    def write(self, session: Session, writer: int, dice: random.Random) -> None:
        session.execute("BEGIN")
        for table, _, key, values in self.KEYS:
            row, choice = values.format(n=dice.randint(1, 10)), dice.random()
            session.execute(
                f"DELETE FROM {table} WHERE ({key}) = ({row})"
                if choice < 0.2
                else f"INSERT INTO {table} ({key}, paid, total) VALUES ({row}, {choice > 0.6}, {choice:.2f}) "
                "ON DUPLICATE KEY UPDATE version = version + 1"
            )
        session.execute(f"UPDATE IGNORE plain SET id = {dice.randint(1, 12)} WHERE id = {dice.randint(1, 12)}")
        session.execute("INSERT INTO journal () VALUES ()", "COMMIT")


@pytest.mark.parametrize("flavour", SERVERS)
def test_rowcast_takes_over_from_debezium_in_the_middle_of_a_workload(
    flavour: str, db: Database, connector: Connector, start_debezium: Start, tmp_path: Path
) -> None:
    with Shop(db) as shop:
        debezium = start_debezium({"topic.creation.default.partitions": 4})
        wait_until(lambda: debezium.streamed(connector.topic("journal")) >= 40, "Debezium to stream", 180, 0.2)
        debezium.stop()
        shop.advance()

        by_rest = saved(tmp_path / "offsets.json", debezium.get("/offsets"))
        offsets = debezium.worker.offsets_file if flavour == "mysql-without-gtids" else by_rest
        import_into(connector, saved(tmp_path / "connector.json", debezium.get()), "--offsets", offsets)
        running = connector.start()
        running.wait_for_log("streaming from")
        shop.advance()
    assert running.terminate() == 0
    connector.catch_up()

    assert_java_reads_the_same(connector.topics, *connector.topic_names())
    connector.assert_replay_matches()

    # Debezium's offset names the start of the last transaction that it sent. That one alone may come twice.
    serials = Counter(record.key["serial"] for record in connector.records("journal"))
    assert serials.total() - len(serials) <= 1

    assert connector.registry.request("GET", "/config")["compatibilityLevel"] == "BACKWARD"
    for table, *_ in Shop.KEYS:
        places, writers = defaultdict(set), defaultdict(set)
        for record in connector.records(table):
            places[repr(record.key)].add((record.raw_key, record.partition))
            writers[repr(record.key)].add(is_debeziums(record))
            assert is_debeziums(record) or record.op != "r"
        assert all(len(found) == 1 for found in places.values()), table
        assert sum(len(found) == 2 for found in writers.values()) >= 5, f"{table}: too few keys were written by both"
        assert len(connector.registry.versions(f"{connector.topic(table)}-key")) == 1


@dataclass
class Pair:
    """Debezium, and Rowcast with the imported configuration. Rowcast has topics and subjects of its own, so it
    gets no help from the schemas that Debezium registered."""

    debezium: Debezium
    connector: Connector

    @classmethod
    def start(cls, connector: Connector, start: Start, properties: dict[str, object], seed: str) -> "Pair":
        """Returns when both have copied `seed`, a table with a row."""
        debezium = start(properties)
        import_into(connector, saved(connector.file.with_suffix(".json"), debezium.get()))
        template = "{name}.ours.{table}"
        connector.configure({"source": {"server_id": None}, "kafka": {"topics": {"template": template}}})
        debezium.wait_for(connector.topic(seed), 1)
        connector.catch_up()
        return cls(debezium, connector)

    def records(self, table: str, count: int) -> tuple[list[Record], list[Record]]:
        """Debezium's, once it has written `count`, and Rowcast's."""
        self.debezium.wait_for(self.connector.topic(table), count)
        return self.connector.records(table), self.connector.topics.read(f"{self.connector.name}.ours.{table}")


def comparable(record: Record) -> dict[str, Any]:
    """All but the connector's version and the time of processing."""
    headers = {name: text for name, text in record.headers.items() if not name.startswith("__debezium.context.")}
    value = record.value and record.value | dict.fromkeys(("ts_ms", "ts_us", "ts_ns"))
    if value:
        value["source"] = value["source"] | {"version": None}
    return {"key": record.key, "headers": headers, "value": value}


MODES: dict[str, dict[str, object]] = {
    "defaults": {},
    "other-types": {
        "decimal.handling.mode": "string",
        "bigint.unsigned.handling.mode": "precise",
        "binary.handling.mode": "hex",
        "time.precision.mode": "connect",
        "tombstones.on.delete": "false",
    },
    "shaped": {
        "decimal.handling.mode": "double",
        "binary.handling.mode": "base64",
        "column.exclude.list": r".*\.(tiu|bl),.*\.G",
        "column.mask.with.5.chars": r".*\.vc",
        "column.truncate.to.3.chars": r".*\.tx,.*\.c",
        "message.key.columns": r".*\.kinds:bi,id",
        "provide.transaction.metadata": "true",
    },
}


@pytest.mark.parametrize("mode", MODES)
def test_both_write_the_same_records_for_every_type(
    mode: str, db: Database, connector: Connector, start_debezium: Start
) -> None:
    sql = ALL_TYPES.read_text()
    if mode == "other-types":  # Kafka Connect's Time is a time of day.
        sql = sql.replace("'-12:34:56", "'12:34:56")
    db.script(sql + "RENAME TABLE kinds TO copied;")
    pair = Pair.start(connector, start_debezium, MODES[mode], "copied")
    db.script(sql)
    connector.catch_up()

    theirs, ours = pair.records("kinds", 6 if mode == "other-types" else 8)
    assert ours[0].fields == theirs[0].fields
    assert (ours[0].key_schema, ours[0].schema) == (theirs[0].key_schema, theirs[0].schema)
    assert [record.raw_key for record in ours] == [record.raw_key for record in theirs]
    for mine, other in zip(ours, theirs, strict=True):
        assert comparable(mine) == comparable(other)

    (their_copy,), (our_copy,) = pair.records("copied", 1)
    assert (our_copy.op, our_copy.raw_key, our_copy.before) == ("r", their_copy.raw_key, None)
    # Debezium's snapshot spells two values unlike its stream. Rowcast has the stream's spelling in both.
    assert our_copy.after == their_copy.after | {name: theirs[0].after[name] for name in ("j", "ts3")}

    if mode == "shaped":
        boundaries = connector.topics.wait_for(f"{connector.name}.transaction", 20)
        # Both write to this topic, and no header tells them apart: each record must be there once from each.
        copies = Counter((record.raw_key, record.raw_value) for record in boundaries)
        assert list(copies.values()) == [2] * 10, [record.value for record in boundaries]


def days(year: int, month: int, day: int) -> int:
    return (date(year, month, day) - date(1970, 1, 1)).days


# Column, the value stored, and what Debezium and Rowcast publish. docs/debezium.md lists these.
DIFFERENCES: list[tuple[str, str, object, object]] = [
    ("CHAR(3)", "NULL", "***", None),  # masked
    ("INT DEFAULT 5", "NULL", 5, None),
    ("BOOLEAN", "2", True, 2),
    ("REAL", "1.1", pytest.approx(1.100000023841858, abs=0), 1.1),
    ("YEAR", "0", 1900, 0),
    ("DATE", "'0050-01-01'", days(2050, 1, 1), days(50, 1, 1)),
    ("DATE NOT NULL", "'0000-00-00'", 0, days(1, 1, 1)),
    ("ENUM('a,b')", "'a,b'", "a\\,b", "a,b"),
    ("JSON", "JSON_ARRAY(1e20)", "[100000000000000000000]", "[1e20]"),
]


def test_the_deliberate_differences_are_as_documented(
    db: Database, connector: Connector, start_debezium: Start
) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)", "SET sql_mode = ''")
    pair = Pair.start(connector, start_debezium, {"column.mask.with.3.chars": r".*\.c0"}, "t")
    columns, stored, debeziums, rowcasts = zip(*DIFFERENCES, strict=True)
    db.execute(
        f"CREATE TABLE odd ({', '.join(f'c{n} {column}' for n, column in enumerate(columns))})",
        f"INSERT INTO odd VALUES ({', '.join(stored)})",
        "DELETE FROM odd",
        *("XA START 'x'", "INSERT INTO t VALUES (2)", "XA END 'x'", "XA PREPARE 'x'", "XA ROLLBACK 'x'"),
        "INSERT INTO t VALUES (3)",
        "CREATE TABLE big (n BIGINT UNSIGNED)",
    )
    connector.catch_up()

    theirs, ours = pair.records("odd", 3)
    assert tuple(theirs[0].after.values()) == debeziums
    assert tuple(ours[0].after.values()) == rowcasts
    assert ([r.op for r in theirs], [r.op for r in ours]) == (["c", "d", "tombstone"], ["c", "d"])

    theirs, ours = pair.records("t", 3)
    assert ([r.key["id"] for r in theirs], [r.key["id"] for r in ours]) == ([1, 2, 3], [1, 3])

    db.execute("INSERT INTO big VALUES (18446744073709551615)")
    assert "type: decimal" in connector.catch_up(status=1).error
    theirs, ours = pair.records("big", 1)
    assert (theirs[0].after, ours) == ({"n": -1}, [])
