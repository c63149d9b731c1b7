"""What each real consumer is put through."""

from collections.abc import Callable
from typing import Any

import pytest
from confluent_kafka import Producer

from harness import stack, wait_until
from harness.connector import Connector, Settings, merged
from harness.consumers import System, await_equal, define
from harness.database import Database

MakeConnector = Callable[..., Connector]

# What docs/consumers.md advises.
ADVISED: Settings = {
    "source": {"start": "snapshot"},
    "kafka": {"topics": {"partitions": 3}},
    "records": {"skip_operations": ["t"]},
    "repair": {"mode": "auto", "min_interval_seconds": 0},
}
JSON: Settings = {"format": "json", "registry": None}
DEBEZIUM: Settings = {"types": "debezium"}
CONNECT_TYPES: Settings = {
    **DEBEZIUM,
    "records": {
        "type_overrides": {"date": "millis", "datetime": "millis", "timestamp": "millis", "bigint unsigned": "decimal"}
    },
}
WRAPPED: Settings = {**JSON, "json": {"schemas": True}}


def flat(deletes: str) -> Settings:
    return {"records": {"envelope": "flat", "flat": {"deletes": deletes}}}


def settings(*parts: Settings) -> dict[str, Any]:
    """Unlike `merged`, this keeps a None, for the connector's own settings to lose that key."""
    result: dict[str, Any] = {}
    for part in parts:
        result = merged(result, part) | {key: None for key, value in part.items() if value is None}
    return result


def create_orders(db: Database) -> None:
    db.execute(
        "CREATE TABLE customers (id BIGINT UNSIGNED PRIMARY KEY)",
        """CREATE TABLE orders (
            customer BIGINT UNSIGNED, price DECIMAL(12,2), line INT, quantity INT NOT NULL, visits INT, note TEXT,
            due DATE, placed DATETIME(6), paid TIMESTAMP(3) NULL, seen TIMESTAMP(6) NULL,
            PRIMARY KEY (customer, price, line), FOREIGN KEY (customer) REFERENCES customers (id) ON DELETE CASCADE)""",
        f"INSERT INTO customers VALUES (1), (2), ({2**63}), ({2**64 - 1})",
    )
    add_orders(db, 1)


def add_orders(db: Database, line: int) -> None:
    # The instants lie in the hour that the consumers' time zone has twice.
    db.execute(
        f"""INSERT INTO orders (customer, price, line, quantity, visits, note, due, placed, paid, seen)
        SELECT id, 9.50, {line}, 1, 7, 'zwölf 🙂', '2024-02-29', '2024-02-29 01:02:03.000456',
            '2024-11-03 03:45:00.120', '2024-11-03 04:45:00.123456' FROM customers
        UNION ALL SELECT id, -9999999999.99, {line}, -2, NULL, NULL, '1969-12-31', '1969-12-31 23:59:59.999999', NULL,
            NULL FROM customers"""
    )


def change_orders_for_a_sink(db: Database, make_connector: MakeConnector, form: Settings) -> Connector:
    """A snapshot, changes, a cascade, a truncate and an aborted transaction, with times in whole milliseconds."""
    create_orders(db)
    whole_millis = "UPDATE orders SET placed = '1969-12-31 23:59:59.999', seen = paid"
    db.execute(whole_millis)
    connector: Connector = make_connector(db, settings(ADVISED, form))
    connector.catch_up()
    db.execute("TRUNCATE orders")
    add_orders(db, 2)
    connector.catch_up()
    db.execute(
        whole_millis,
        "UPDATE orders SET price = 0.01 WHERE customer = 1 AND price > 0",
        f"DELETE FROM customers WHERE id = {2**63}",
    )
    connector.catch_up()
    abort_stale_records(connector, "orders")
    return connector


def abort_stale_records(connector: Connector, table: str) -> None:
    """Leaves what a kill in mid-transaction may leave. A consumer that took them would get old rows back."""
    producer = Producer({"bootstrap.servers": connector.topics.brokers, "transactional.id": stack.unique_name()})
    producer.init_transactions(60)
    producer.begin_transaction()
    for record in connector.records(table)[:8]:
        producer.produce(record.topic, record.raw_value, record.raw_key, partition=record.partition)
    producer.flush(60)
    producer.abort_transaction(60)


def live_through_everything(system: System, db: Database, make_connector: MakeConnector, form: Settings) -> None:
    """One definition from before the first run lasts to the end. A second, after the ALTER, has the new column."""
    create_orders(db)
    connector = make_connector(db, settings(ADVISED, form))
    if form.get("format") != "json":
        wide = [{"match": f"*.{column}", "type": "decimal"} for column in ("id", "customer", "visits")]
        connector.configure({"records": {"type_overrides": {"bigint unsigned": "long"}, "columns": wide}})
    printed = connector.command("consumer", f"{db.name}.orders", "--for", system.name)
    assert "TRUNCATE" not in printed.log
    assert "union" not in printed.log
    process = connector.start()
    wait_until(lambda: connector.topic("orders") in connector.topic_names(), "the topic")
    system.define(printed.stdout, "orders")
    await_equal(system, db, "orders")

    add_orders(db, 2)
    db.execute(
        "UPDATE orders SET quantity = 5, placed = '9999-12-31 23:59:59.999999', due = '1000-01-01' WHERE customer = 1",
        f"UPDATE orders SET price = 0.01 WHERE customer = {2**64 - 1} AND price > 0",
        "DELETE FROM orders WHERE line = 1 AND price < 0",
        f"DELETE FROM customers WHERE id = {2**63}",
    )
    await_equal(system, db, "orders")

    db.execute("TRUNCATE orders")
    add_orders(db, 3)
    await_equal(system, db, "orders")

    for line in range(4, 40):
        add_orders(db, line)
        if line == 30:
            process.kill()
    abort_stale_records(connector, "orders")
    connector.start()
    db.execute(
        """ALTER TABLE orders ADD currency CHAR(3) NOT NULL DEFAULT 'EUR', ADD returned INT NOT NULL DEFAULT 0,
        MODIFY line BIGINT UNSIGNED, MODIFY visits BIGINT UNSIGNED""",
        f"UPDATE orders SET line = {2**40}, visits = {2**62}, currency = 'USD' WHERE line = 5",
    )
    await_equal(system, db, "orders", without=["currency", "returned"])

    define(system, connector, "orders")
    db.execute(f"UPDATE orders SET visits = {2**64 - 1} WHERE line = 6")
    await_equal(system, db, "orders")


ODD_TABLE = "it's `odd`; -- \\"
KINDS = """(
    id INT, code VARCHAR(10), since DATETIME(3), tiny TINYINT NOT NULL, whole INT UNSIGNED, big BIGINT,
    huge BIGINT UNSIGNED, single FLOAT, twice DOUBLE, amount DECIMAL(38,10), flag BIT(1), born YEAR, due DATE,
    lasted TIME(6), placed DATETIME, exact DATETIME(6), paid TIMESTAMP NULL, seen TIMESTAMP(6) NULL, raw VARBINARY(9),
    size ENUM('s', 'm'), tags SET('a', 'b'), doc JSON, spot POINT, area GEOMETRY, embedding VECTOR(2), op TEXT,
    `after` TEXT, key_id INT, record_offset INT, `it's a ``b``; -- "c" \\` TEXT, `größe.x` INT,
    PRIMARY KEY (id, code, since))"""
VALUES = """-128, 4294967295, -9223372036854775808, 9223372036854775807, 1.1, -2.5e-300,
    -1234567890123456789012345678.0123456789, 1, 2155, '1000-01-01', '-838:59:58.999999', '0001-01-01 00:00:00',
    '1582-10-10 01:02:03.000001', '2038-01-19 03:14:07', '1970-01-01 00:00:01.000001', x'00ff80', 'm', 'a,b',
    '{"a": [1, "é"]}', POINT(1, 2), ST_GeomFromText('LINESTRING(0 0, 1 1)'), STRING_TO_VECTOR('[1.5, -2]'),
    'd', 'x', 1, 2, 'y', 3"""


def publish_every_type(db: Database, make_connector: MakeConnector, form: Settings, table: str) -> Connector:
    """With names that need quotes, or that a definition has a use for."""
    connector: Connector = make_connector(db, settings({"kafka": {"topics": {"partitions": 2}}}, form))
    name = "`" + table.replace("`", "``") + "`"
    db.execute(
        f"CREATE TABLE {name} {KINDS}",
        *(f"INSERT INTO {name} VALUES ({id}, 'k', '2024-02-29 01:02:03.004', {VALUES})" for id in range(1, 5)),
        f"INSERT INTO {name} (id, code, since, tiny, raw, amount) VALUES (5, '', '1960-01-01', 0, '', 0.5)",
        f"UPDATE {name} SET op = 'changed', raw = NULL WHERE id = 2",
        f"UPDATE {name} SET id = 6 WHERE id = 3",
        f"DELETE FROM {name} WHERE id = 4",
    )
    connector.catch_up()
    return connector


def read_every_type(system: System, db: Database, make_connector: MakeConnector, form: Settings) -> None:
    define(system, publish_every_type(db, make_connector, form, ODD_TABLE), ODD_TABLE)
    await_equal(system, db, ODD_TABLE)


def read_merged_shards(system: System, db: Database, make_connector: MakeConnector, form: Settings) -> None:
    """The shards have the same keys."""
    rule = {"match": f"{db.name}.shard_*", "topic": "{name}.all", "merge": True}
    connector = make_connector(db, settings(form, {"records": {"tables": [rule]}}))
    for shard in ("shard_1", "shard_2"):
        db.execute(
            f"CREATE TABLE {shard} (id INT PRIMARY KEY, note TEXT)",
            f"INSERT INTO {shard} VALUES (1, 'same'), (2, '{shard}'), (3, '{shard}')",
        )
    db.execute("DELETE FROM shard_1 WHERE id = 2", "UPDATE shard_2 SET note = 'changed' WHERE id = 3")
    connector.catch_up()
    define(system, connector, "shard_1")
    await_equal(system, db, "shard_1", "shard_2")


def read_keyless_inserts(system: System, db: Database, make_connector: MakeConnector, form: Settings) -> None:
    connector = make_connector(db, form)
    db.execute("CREATE TABLE log (n INT, note TEXT)", "INSERT INTO log VALUES (1, 'a'), (1, 'a'), (2, NULL)")
    connector.catch_up()
    assert "the table has no key" in define(system, connector, "log")
    await_equal(system, db, "log")


def ignore_a_truncate_and_fail_at_a_union(system: System, db: Database, make_connector: MakeConnector) -> None:
    connector = make_connector(db)
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, n INT)", "INSERT INTO t VALUES (1, 1)", "TRUNCATE t")
    db.execute("INSERT INTO t VALUES (2, 2)")
    connector.catch_up()
    warnings = define(system, connector, "t")
    assert "a TRUNCATE is ignored" in warnings
    assert "would make its type a union" in warnings
    wait_until(lambda: sorted(int(row["id"]) for row in system.rows()) == [1, 2], "both rows", interval=0.3)
    db.execute("ALTER TABLE t MODIFY n BIGINT UNSIGNED", "INSERT INTO t VALUES (3, 3)")
    connector.catch_up()
    with pytest.raises(RuntimeError, match=r"(?i)avro"):
        wait_until(lambda: len(system.rows()) > 2, "the failure", interval=0.3)


def _forms(**forms: tuple[Settings, ...]) -> dict[str, Settings]:
    return {name: settings(*parts) for name, parts in forms.items()}


FORMS = _forms(
    avro=(),
    avro_without_tombstones=({"records": {"tombstones": False}},),
    avro_debezium=(DEBEZIUM,),
    avro_rewrite=(flat("rewrite"),),
    avro_tombstone=(flat("tombstone"),),
    json=(JSON,),
    json_wrapped=(WRAPPED,),
    json_base64=(JSON, DEBEZIUM),
    json_debezium=(JSON, DEBEZIUM, {"json": {"decimals": "number"}}),
    json_wrapped_rewrite=(WRAPPED, flat("rewrite-with-tombstone")),
    json_wrapped_tombstone=(WRAPPED, DEBEZIUM, {"json": {"decimals": "number"}}, flat("tombstone")),
    json_rewrite=(JSON, flat("rewrite")),
    json_tombstone=(JSON, flat("tombstone")),
)
