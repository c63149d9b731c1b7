"""Shards that share a topic: migrated one after another, emptied, dropped and repaired."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import count

import pytest

from harness import replay, stack
from harness.connector import FORMATS, JSON, Connector, Settings
from harness.database import Database, Server
from harness.replay import SHARD_FIELD
from harness.topics import Record
from harness.verify import EQUAL, REPAIR_HEADER, alarms, differs, reports_of, unlogged, verdict_in
from harness.watch import flush, status, stop_message, streaming

long = pytest.mark.long
one_flavour = pytest.mark.parametrize("flavour", ["mariadb"])
FLAT = {"records": {"envelope": "flat"}}
FORMS: dict[str, Settings] = {
    **FORMATS,
    "flat-avro": FLAT,
    "flat-json": {**JSON, **FLAT},
    "debezium-avro": {"types": "debezium"},
    "debezium-json": {**JSON, "types": "debezium", "json": {"schemas": True}},
}
AUTO = {"repair": {"mode": "auto", "min_interval_seconds": 0}}
ORDERS = (
    "CREATE TABLE orders (id INT PRIMARY KEY, n INT NOT NULL DEFAULT 1, u INT DEFAULT 2, "
    "price DECIMAL(6,2) DEFAULT 3.25, at DATETIME DEFAULT '2024-02-29 01:02:03', "
    "state ENUM('new', 'paid') DEFAULT 'paid', note VARCHAR(5) DEFAULT 'short')"
)
# Each ALTER, and a value that only a shard that has had it can take.
MIGRATIONS = {
    "add": ("ADD extra INT", "extra = 7"),
    "drop": ("DROP extra", "n = 2"),
    "add again": ("ADD extra INT AFTER id", "extra = 8"),
    "bigint": ("MODIFY n BIGINT NOT NULL DEFAULT 1", "n = 1 << 40"),
    "bigint unsigned": ("MODIFY u BIGINT UNSIGNED DEFAULT 2", "u = 18446744073709551615"),
    "scale": ("MODIFY price DECIMAL(9,4) DEFAULT 3.25", "price = -12345.6789"),
    "digits": ("MODIFY at DATETIME(6) DEFAULT '2024-02-29 01:02:03'", "at = '2024-02-29 01:02:03.456789'"),
    "labels": ("MODIFY state ENUM('new', 'paid', 'sent') DEFAULT 'paid'", "state = 'sent'"),
    "length": ("MODIFY note VARCHAR(300) DEFAULT 'short'", "note = REPEAT('x', 300)"),
    "key": ("MODIFY id BIGINT", "id = id + (1 << 40)"),
    "unsigned key": ("MODIFY id BIGINT UNSIGNED", "id = id + (1 << 63)"),
}
# Debezium's types have no room for a BIGINT UNSIGNED, and other units for other digits.
NOT_FOR_DEBEZIUM = ("bigint unsigned", "unsigned key")


class Shards:
    """Three databases with a table `orders`, and a connector that merges these."""

    def __init__(self, databases: list[Database], connector: Connector) -> None:
        self.databases, self.connector = databases, connector
        self.pattern = databases[0].name[:-1] + "*"
        self.topic = f"{connector.name}.orders"
        self.rule = {"match": f"{self.pattern}.orders", "topic": "{name}.orders", "merge": True}
        self._ids = count(1)
        connector.configure({"source": {"tables": [f"{self.pattern}.*"]}, "records": {"tables": [self.rule]}})

    def each(self, *statements: str) -> None:
        for db in self.databases:
            db.execute(*statements)

    def write(self) -> int:
        """The same changes under the same keys in every shard. Returns the key of a row that stays."""
        kept, gone = next(self._ids), next(self._ids)
        self.each(
            f"INSERT INTO orders (id) VALUES ({kept}), ({gone})",
            f"UPDATE orders SET n = n + 1 WHERE id IN ({kept}, 1)",
            f"DELETE FROM orders WHERE id = {gone}",
        )
        return kept

    def records(self) -> list[Record]:
        return self.connector.topics.read(self.topic)

    def tag(self, db: Database) -> str:
        return f"{self.connector.name}.{db.name}.orders"

    def assert_equal(self) -> None:
        connector = self.connector
        for db in self.databases:
            outcome = replay.compare(db, connector.topics, connector.name, config=connector.config)
            assert not outcome.faults, f"{db.name}: {outcome.faults[:10]}"
            assert outcome.rows
        assert alarms(connector) == []

    def assert_only_touched(self, db: Database, known: int) -> list[Record]:
        """Returns the records after the first `known`."""
        gained = self.records()[known:]
        assert gained
        assert {record.key and record.key[SHARD_FIELD] for record in gained} == {self.tag(db)}
        return gained


@pytest.fixture
def shards(server: Server, make_connector: Callable[..., Connector]) -> Iterator[Shards]:
    prefix = stack.unique_name("d")
    with ExitStack() as cleanup:
        databases = [server.create_database(f"{prefix}_{number}") for number in range(3)]
        for db in databases:
            cleanup.callback(db.drop)
        made = Shards(databases, make_connector(databases[0]))
        made.each(ORDERS)
        yield made


def forms(*quick: str, among: Iterable[str] = FORMS) -> pytest.MarkDecorator:
    return pytest.mark.parametrize("form", [pytest.param(f, marks=() if f in quick else long) for f in among])


def migrate(shards: Shards, form: str, between: Callable[[], object]) -> None:
    """Calls `between` whenever a migration has reached the first shard alone."""
    connector = shards.connector
    connector.configure(FORMS[form])
    steps = [step for name, step in MIGRATIONS.items() if not ("debezium" in form and name in NOT_FOR_DEBEZIUM)]
    shards.write()
    for number, (alter, assignment) in enumerate(steps):
        turn = number % 3
        for place, db in enumerate(shards.databases[turn:] + shards.databases[:turn]):
            kept = shards.write()
            db.execute(f"ALTER TABLE orders {alter}", f"UPDATE orders SET {assignment} WHERE id = {kept}")
            shards.write()
            if place == 0:
                between()
        if alter.startswith("DROP"):  # Or the old values would stay in the topic, and show once it is added again.
            shards.each("UPDATE orders SET n = n + 1")
    connector.catch_up()
    shards.assert_equal()

    rows = [record for record in shards.records() if record.value]
    first_row = {record.raw_key for record in rows if record.key["id"] == 1}
    assert len(first_row) == 3, "a key changed its bytes"
    if "avro" in form:
        assert len(connector.registry.versions(f"{shards.topic}-value")) <= 1 + len(steps)
        ids = [record.schema_id for record in rows]
        assert ids == sorted(ids)


@one_flavour
@forms("avro", "flat-json")
def test_shards_are_migrated_one_after_another(shards: Shards, form: str) -> None:
    migrate(shards, form, lambda: None)


@long
@pytest.mark.parametrize("flavour", ["mysql"])
@pytest.mark.parametrize("form", FORMS)
def test_a_restart_and_verify_amid_each_migration(shards: Shards, form: str) -> None:
    def restart() -> None:
        shards.connector.catch_up()
        assert alarms(shards.connector) == []

    migrate(shards, form, restart)


@long
@one_flavour
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ahead", [0, 2], ids=["first is ahead", "last is ahead"])
def test_shards_that_differ_from_the_start_are_copied_and_streamed(shards: Shards, form: str, ahead: int) -> None:
    shards.connector.configure({**FORMS[form], "source": {"start": "snapshot"}})
    for name, (alter, assignment) in MIGRATIONS.items():
        if not ("debezium" in form and name in NOT_FOR_DEBEZIUM):
            kept = shards.write()
            db = shards.databases[ahead]
            db.execute(f"ALTER TABLE orders {alter}", f"UPDATE orders SET {assignment} WHERE id = {kept}")
    for _ in range(2):
        shards.connector.catch_up()
        shards.assert_equal()
        shards.write()


@one_flavour
@forms("json", among=FORMATS)
def test_the_value_has_the_columns_of_all_and_the_key_names_the_table(shards: Shards, form: str) -> None:
    connector, (a, b, _) = shards.connector, shards.databases
    connector.configure(FORMS[form])
    a.execute("ALTER TABLE orders ADD own INT NOT NULL", "INSERT INTO orders (id, own) VALUES (1, 5)")
    b.execute("INSERT INTO orders (id) VALUES (1)", "DELETE FROM orders")
    connector.catch_up()
    assert connector.topic_names() == [shards.topic]
    records = shards.records()
    assert [r.key for r in records] == [{"id": 1, SHARD_FIELD: shards.tag(db)} for db in (a, b, b, b)]
    assert [(r.source["db"], r.after["own"]) for r in records[:2]] == [(a.name, 5), (b.name, None)]
    assert [line["op"] for line in connector.command("tail", f"{b.name}.orders").json_lines] == ["c", "d"]
    assert len(connector.command("tail").json_lines) == 3


EMPTYINGS = {
    "truncate": ["TRUNCATE orders"],
    "drop and create": ["DROP TABLE orders", ORDERS],
    "replace": [ORDERS.replace("CREATE", "CREATE OR REPLACE")],
    "drop database": ["DROP DATABASE {db}", "CREATE DATABASE {db}", "USE {db}", ORDERS],
    "swap": ["CREATE TABLE fresh LIKE orders", "RENAME TABLE orders TO stale, fresh TO orders", "DROP TABLE stale"],
}
QUICK_EMPTYINGS = [("avro", "truncate")]


@one_flavour
@pytest.mark.parametrize(
    ("form", "how"),
    [
        pytest.param(form, how, marks=() if (form, how) in QUICK_EMPTYINGS else long)
        for form in ("avro", "json", "flat-avro", "flat-json")
        for how in EMPTYINGS
    ],
)
def test_emptying_one_shard_leaves_the_others_rows(shards: Shards, form: str, how: str) -> None:
    connector, db = shards.connector, shards.databases[1]
    connector.configure({**FORMS[form], **AUTO})
    shards.each("INSERT INTO orders (id) VALUES (1), (2), (3)")
    connector.catch_up()
    db.execute(*(statement.format(db=db.name) for statement in EMPTYINGS[how]))
    db.execute("INSERT INTO orders (id, n) VALUES (2, 99)")
    connector.catch_up()
    gained = shards.assert_only_touched(db, 9)
    assert sorted(record.key["id"] for record in gained if record.raw_value is None) == [1, 3]
    shards.assert_equal()


@long
@one_flavour
def test_without_automatic_repairs_only_the_truncated_shard_is_suspect(shards: Shards) -> None:
    connector, db = shards.connector, shards.databases[2]
    shards.each("INSERT INTO orders (id) VALUES (1)")
    db.execute("TRUNCATE orders")
    connector.catch_up()
    assert [record.op for record in shards.records()] == ["c"] * 3
    marks = [(mark["table"], mark["state"], mark["cause"]) for mark in status(connector)["tables"]]
    assert marks == [(f"{db.name}.orders", "suspect", "truncate")]


@one_flavour
@forms(among=("avro", "json", "flat-avro", "flat-json"))
def test_a_cascade_in_one_shard_is_mended_there_alone(shards: Shards, form: str) -> None:
    connector, db = shards.connector, shards.databases[0]
    connector.configure({**FORMS[form], **AUTO})
    shards.each(
        "CREATE TABLE customers (id INT PRIMARY KEY)",
        "INSERT INTO customers VALUES (1), (2)",
        "ALTER TABLE orders ADD FOREIGN KEY (n) REFERENCES customers (id) ON DELETE CASCADE",
        "INSERT INTO orders (id, n) VALUES (1, 1), (2, 2), (3, 2)",
    )
    connector.catch_up()
    db.execute("DELETE FROM customers WHERE id = 2")
    connector.catch_up()
    assert {record.key["id"] for record in shards.assert_only_touched(db, 9)} == {2, 3}
    shards.assert_equal()


@one_flavour
@forms()
def test_verify_and_repair_tell_the_shards_apart(shards: Shards, form: str) -> None:
    connector, db = shards.connector, shards.databases[1]
    connector.configure(FORMS[form])
    shards.each("INSERT INTO orders (id) VALUES (1), (2), (3)")
    connector.catch_up()
    unlogged(db, "UPDATE orders SET id = 4 WHERE id = 1", "UPDATE orders SET note = 'other' WHERE id = 2")
    reports = reports_of(connector.spawn("verify", "--json"))
    verdicts = [verdict_in(reports[f"{each.name}.orders"]) for each in shards.databases]
    assert verdicts == [EQUAL, differs(missing=1, extra=1, different=1), EQUAL]
    connector.command("repair", f"{shards.pattern}.orders")
    connector.catch_up()
    gained = shards.assert_only_touched(db, 9)
    assert {record.key["id"] for record in gained} == {1, 2, 4}
    assert all(REPAIR_HEADER in record.headers for record in gained if record.value)
    shards.assert_equal()


@long
@one_flavour
@pytest.mark.parametrize("form", ["avro", "flat-json"])
def test_a_shard_without_a_key_is_not_repaired(shards: Shards, form: str) -> None:
    """Its deletes would take the equal rows of other shards."""
    connector, db = shards.connector, shards.databases[1]
    connector.configure(FORMS[form])
    shards.each("ALTER TABLE orders DROP PRIMARY KEY", "INSERT INTO orders (id) VALUES (1), (1), (2)")
    db.execute("TRUNCATE orders")
    connector.catch_up()
    connector.command("repair", f"{db.name}.orders")
    assert "cannot be repaired: it has no key" in connector.command("run", "--until-caught-up", status=None).log
    assert len(shards.records()) == 9


@long
@one_flavour
def test_a_rename_merges_with_its_own_field(shards: Shards) -> None:
    connector = shards.connector
    merge = {"field": "shard", "from": r".*_(\d+)\.orders", "to": "s$1"}
    rename = {"from": r"([^.]+)\.[^.]+\.(?<table>.*)", "to": "$1.$${table}", "merge": merge}
    connector.configure({**JSON, "records": {"tables": None}, "kafka": {"topics": {"rename": [rename]}}})
    shards.each("INSERT INTO orders (id) VALUES (1)")
    connector.catch_up()
    assert [record.raw_key for record in shards.records()] == [b'{"id":1,"shard":"s%d"}' % n for n in range(3)]
    assert alarms(connector) == []


@one_flavour
@pytest.mark.parametrize("way", ["rule", "rename", "one name for all"])
def test_tables_that_could_not_be_told_apart_are_refused(shards: Shards, way: str) -> None:
    connector = shards.connector
    rename = {"from": r"([^.]+)\..*", "to": "$1.orders"}
    ways: dict[str, Settings] = {
        "rule": {"records": {"tables": [shards.rule | {"merge": False}]}},
        "rename": {**JSON, "records": {"tables": None}, "kafka": {"topics": {"rename": [rename]}}},
        "one name for all": {"records": {"tables": [shards.rule | {"merge": {"from": ".*", "to": "same"}}]}},
    }
    connector.configure(ways[way])
    shards.each("INSERT INTO orders (id) VALUES (1)")
    failure = connector.command("check", status=1).stdout.partition("FAIL")[2]
    for message in (failure, stop_message(connector.spawn("run", "--until-caught-up"))):
        assert shards.topic in message
        assert "merge" in message.partition("fix:")[2]
    assert len({record.source["db"] for record in shards.records()}) <= 1


@long
@one_flavour
@pytest.mark.parametrize("form", FORMATS)
def test_a_second_table_that_appears_later_is_refused_too(db: Database, connector: Connector, form: str) -> None:
    rule = {"match": f"{db.name}.t?", "topic": "{name}.all"}
    connector.configure({**FORMS[form], "records": {"tables": [rule]}})
    db.execute("CREATE TABLE t1 (id INT PRIMARY KEY)", "INSERT INTO t1 VALUES (1)")
    process = streaming(connector)
    flush(connector, process)
    db.execute("CREATE TABLE t2 LIKE t1", "INSERT INTO t2 VALUES (1)")
    assert "merge" in stop_message(process)
    assert [record.source["table"] for record in connector.topics.read(f"{connector.name}.all")] == ["t1"]


@long
@one_flavour
def test_a_key_column_with_the_name_of_the_merge_field_is_refused(shards: Shards) -> None:
    shards.connector.configure({**JSON, "records": {"tables": [shards.rule | {"merge": {"field": "id"}}]}})
    shards.each("INSERT INTO orders (id) VALUES (1)")
    assert "field" in shards.connector.catch_up(status=1).error.partition("fix:")[2]
    assert shards.records() == []
