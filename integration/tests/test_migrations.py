"""Schema changes under the registry's BACKWARD rule, as docs/schema-changes.md gives them."""

import json
from typing import Any, NamedTuple

import pytest

from harness.connector import Connector
from harness.database import Database
from harness.registry import not_null


class Migration(NamedTuple):
    column: str  # the definition of `c`
    value: str
    alter: str
    new_value: str | None = None  # one that only the new definition can hold


MIGRATIONS = {
    "add": Migration("INT", "1", "ADD d VARCHAR(9)"),
    "add_not_null": Migration(
        "INT",
        "1",
        "ADD d INT NOT NULL DEFAULT 5 FIRST, ADD e DECIMAL(5,2) NOT NULL, ADD f BLOB NOT NULL, ADD g BIT NOT NULL, "
        "ADD h DATE NOT NULL DEFAULT '2020-01-01', ADD i DOUBLE NOT NULL, ADD j POINT DEFAULT (POINT(1, 2)); "
        "MODIFY j POINT NOT NULL",  # MySQL refuses that in one step
    ),
    "drop": Migration("INT NOT NULL", "1", "DROP c"),
    "rename": Migration("INT NOT NULL", "1", "RENAME COLUMN c TO d"),
    "reorder": Migration("VARCHAR(9)", "'a'", "MODIFY c VARCHAR(9) FIRST"),
    "int_to_bigint": Migration("INT", "-1", "MODIFY c BIGINT", "5000000000"),
    "int_to_unsigned": Migration("INT NOT NULL", "1", "MODIFY c INT UNSIGNED NOT NULL", "4000000000"),
    "int_to_bigint_unsigned": Migration("INT NOT NULL", "1", "MODIFY c BIGINT UNSIGNED NOT NULL", "~0"),
    "bigint_to_decimal": Migration("BIGINT", "-1", "MODIFY c DECIMAL(30,2)", "0.25"),
    "bigint_to_int": Migration("BIGINT", "-1", "MODIFY c INT"),
    "int_to_double": Migration("INT", "1", "MODIFY c DOUBLE", "0.1"),
    "float_to_double": Migration("FLOAT", "0.1", "MODIFY c DOUBLE", "1e300"),
    "double_to_float": Migration("DOUBLE", "0.1", "MODIFY c FLOAT"),
    "decimal_digits": Migration("DECIMAL(5,2)", "1.25", "MODIFY c DECIMAL(20,6)", "1234567.000001"),
    "bit_width": Migration("BIT(1) NOT NULL", "1", "MODIFY c BIT(12) NOT NULL", "4095"),
    "date_to_datetime": Migration("DATE", "'2024-02-29'", "MODIFY c DATETIME", "'2024-02-29 01:02:03'"),
    "datetime_digits": Migration("DATETIME", "'2024-02-29'", "MODIFY c DATETIME(6)", "'2024-02-29 01:02:03.000004'"),
    "varchar_to_text": Migration("VARCHAR(9)", "'a'", "MODIFY c MEDIUMTEXT", "REPEAT('a', 70000)"),
    "charset": Migration("VARCHAR(9) CHARACTER SET latin1", "'é'", "CONVERT TO CHARACTER SET utf8mb4", "'🌲'"),
    "enum_labels": Migration("ENUM('a','b','c')", "'b'", "MODIFY c ENUM('b','z')", "'z'"),
    "enum_to_varchar": Migration("ENUM('a')", "'a'", "MODIFY c VARCHAR(9)", "'free'"),
    "text_to_json": Migration("TEXT", "'[1,2]'", "MODIFY c JSON"),
    "null_to_not_null": Migration("INT", "1", "MODIFY c INT NOT NULL"),
    "not_null_to_null": Migration("INT NOT NULL", "1", "MODIFY c INT", "NULL"),
}


@pytest.mark.parametrize(("flavour", "restart"), [("mysql", False), ("mysql", True), ("mariadb", True)])
def test_ordinary_migrations_never_stop_the_stream(db: Database, connector: Connector, restart: bool) -> None:
    for table, migration in MIGRATIONS.items():
        db.execute(f"CREATE TABLE `{table}` (id INT PRIMARY KEY, c {migration.column}, rev INT NOT NULL)")
        db.execute(f"INSERT INTO `{table}` VALUES (1, {migration.value}, 0), (2, {migration.value}, 0)")
    if restart:
        connector.catch_up()
    for table, migration in MIGRATIONS.items():
        db.execute(*(f"ALTER TABLE `{table}` {step}" for step in migration.alter.split(";")))
        db.execute(f"UPDATE `{table}` SET rev = 1")
        if migration.new_value:
            db.execute(f"UPDATE `{table}` SET c = {migration.new_value} WHERE id = 2")
    connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == 2 * len(MIGRATIONS)

    def type_of_c(table: str) -> Any:
        return connector.records(table)[-1].fields["c"]["type"]

    assert type_of_c("null_to_not_null") == ["null", "int"]
    assert type_of_c("bigint_to_int") == ["null", "long"]
    assert type_of_c("double_to_float") == ["null", "double"]
    assert type_of_c("bit_width") == ["bytes", "boolean"]
    assert len(connector.registry.versions(connector.topic("add") + "-value")) == 2
    assert len(connector.registry.versions(connector.topic("add") + "-key")) == 1


def test_undoing_a_migration_does_not_stop_the_stream(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, c INT NOT NULL, rev INT)", "INSERT INTO t VALUES (1, 1, 0)")
    there_and_back = ["MODIFY c BIGINT", "MODIFY c DECIMAL(30,0)", "MODIFY c INT NOT NULL", "ADD d INT", "DROP d"]
    for alter in [*there_and_back, "ADD d VARCHAR(9)"]:
        db.execute(f"ALTER TABLE t {alter}", "UPDATE t SET rev = rev + 1")
    connector.catch_up()
    connector.assert_replay_matches(exact=True)


def test_an_online_tools_table_swap_continues_on_the_same_topic(db: Database, connector: Connector) -> None:
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, v INT)",
        "INSERT INTO t VALUES (1, 1), (2, 2)",
        "CREATE TABLE _t_gho LIKE t",
        "ALTER TABLE _t_gho ADD note VARCHAR(9) NOT NULL DEFAULT 'new' AFTER id",
        "INSERT INTO _t_gho (id, v) SELECT * FROM t",
        "RENAME TABLE t TO _t_del, _t_gho TO t",
        "DROP TABLE _t_del",
        "UPDATE t SET v = v + 1",
    )
    connector.catch_up()
    assert [record.op for record in connector.records("t")] == ["c", "c", "u", "u"]
    connector.assert_replay_matches(exact=True)


KEY_CHANGES = {
    "to_bigint": ("INT", "MODIFY id BIGINT"),
    "to_unsigned": ("SMALLINT", "MODIFY id INT UNSIGNED"),
    "to_bigint_unsigned": ("INT UNSIGNED", "MODIFY id BIGINT UNSIGNED"),
    "to_longer": ("VARCHAR(5) CHARACTER SET latin1", "MODIFY id VARCHAR(100) CHARACTER SET utf8mb4"),
    "renamed": ("INT", "RENAME COLUMN id TO ident"),
    "moved": ("INT", "MODIFY id INT AFTER v"),
}


def test_a_row_keeps_its_key_bytes_and_partition_when_its_key_column_changes(
    db: Database, connector: Connector
) -> None:
    connector.configure({"kafka": {"topics": {"partitions": 3}}})
    for table, (column, _) in KEY_CHANGES.items():
        db.execute(f"CREATE TABLE {table} (id {column} PRIMARY KEY, v INT)")
        db.execute(f"INSERT INTO {table} VALUES (1, 0), (64, 0), (30000, 0)")
    connector.catch_up()
    for table, (_, alter) in KEY_CHANGES.items():
        db.execute(f"ALTER TABLE {table} {alter}", f"UPDATE {table} SET v = 1")
    db.execute("INSERT INTO to_bigint_unsigned VALUES (~0, 1), (1 << 63, 1)")
    connector.catch_up()
    for table in KEY_CHANGES:
        records = connector.records(table)
        old = {(record.raw_key, record.partition) for record in records if record.after["v"] == 0}
        assert {(record.raw_key, record.partition) for record in records if record.op == "u"} == old, table
    connector.assert_replay_matches(exact=True)


def test_an_incompatible_change_stops_and_resumes_with_nothing_lost_once_relaxed(
    db: Database, connector: Connector
) -> None:
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, code INT)",
        "CREATE TABLE other (id INT PRIMARY KEY, code INT)",
        "INSERT INTO t VALUES (1, 1)",
        "ALTER TABLE t MODIFY code VARCHAR(9)",
        "BEGIN",
        "INSERT INTO other VALUES (1, 1)",
        "UPDATE t SET code = 'one'",
        "COMMIT",
    )
    subject = connector.topic("t") + "-value"
    error = connector.catch_up(status=1).error
    for part in (f"{db.name}.t", "code", "int", "varchar", "relax", subject):
        assert part in error
    assert connector.records("other") == []

    connector.configure({"registry": {"relax": [subject]}})
    connector.catch_up()
    assert [record.op for record in connector.records("t")] == ["c", "u"]
    connector.assert_replay_matches(exact=True)

    db.execute("ALTER TABLE other MODIFY code VARCHAR(9)", "UPDATE other SET code = 'one'")
    assert f"{db.name}.other" in connector.catch_up(status=1).error


@pytest.mark.parametrize("flavour", ["mysql"])
def test_a_new_primary_key_stops_until_the_key_subject_is_relaxed(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, shop VARCHAR(9) NOT NULL)", "INSERT INTO t VALUES (1, 'a')")
    db.execute("ALTER TABLE t DROP PRIMARY KEY, ADD PRIMARY KEY (shop, id)", "INSERT INTO t VALUES (1, 'b')")
    subject = connector.topic("t") + "-key"
    assert subject in connector.catch_up(status=1).error
    connector.configure({"registry": {"relax": [subject]}})
    connector.catch_up()
    assert [record.key for record in connector.records("t")] == [{"id": 1}, {"shop": "b", "id": 1}]


@pytest.mark.parametrize("flavour", ["mysql"])
def test_moving_the_key_to_another_column_of_the_same_type_stops(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (a INT PRIMARY KEY, b INT NOT NULL)", "INSERT INTO t VALUES (1, 2)")
    db.execute("ALTER TABLE t DROP PRIMARY KEY, ADD PRIMARY KEY (b)", "INSERT INTO t VALUES (2, 1)")
    assert connector.topic("t") + "-key" in connector.catch_up(status=1).error


@pytest.mark.parametrize("flavour", ["mysql"])
def test_lookup_only_registers_nothing_and_uses_what_is_registered(db: Database, connector: Connector) -> None:
    subject = connector.topic("t") + "-value"
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    connector.catch_up()
    connector.configure({"registry": {"register": False}})
    db.execute("INSERT INTO t VALUES (2)")
    connector.catch_up()

    db.execute("ALTER TABLE t ADD v INT", "UPDATE t SET v = id")
    assert subject in connector.catch_up(status=1).error
    (schema,) = connector.registry.versions(subject)

    added = {"name": "v", "type": ["null", "int"], "default": None, "sqlType": "int"}
    not_null(schema["fields"][0]["type"])["fields"].append(added)
    connector.registry.request("POST", f"/subjects/{subject}/versions", {"schema": json.dumps(schema)})
    connector.catch_up()
    assert len(connector.registry.versions(subject)) == 2
    connector.assert_replay_matches(exact=True)
