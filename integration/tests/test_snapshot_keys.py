"""Chunks follow every kind of key, and no row is missed or copied twice at their borders."""

import pytest

from harness import wait_until
from harness.admin import least_account
from harness.connector import Connector
from harness.database import Database, quoted
from harness.load import numbers
from harness.watch import copied

ROWS = 60
LETTER = "ELT(1 + n % 6, 'a', 'B', 'ä', 'Z', '_', 'é')"
# Table: its key's columns, and their values for row n.
KEYS = {
    "sparse": ("a BIGINT", "(n - 30) * 300000000000000000"),
    "unsigned": ("a BIGINT UNSIGNED", "18446744073709551615 - n"),
    "composite": ("a INT, b VARCHAR(9), c DATE", f"n % 2, {LETTER}, '2024-01-01' + INTERVAL n DAY"),
    "case_insensitive": ("a VARCHAR(9) COLLATE utf8mb4_general_ci", f"CONCAT({LETTER}, n)"),
    "case_sensitive": ("a VARCHAR(9) COLLATE utf8mb4_bin", f"CONCAT({LETTER}, n DIV 6)"),
    "below_space": ("a VARCHAR(9) COLLATE utf8mb4_bin", "CONCAT('k', n DIV 3, ELT(1 + n % 3, '', '\\t', '!'))"),
    "swedish": ("a CHAR(9) CHARACTER SET latin1", f"CONCAT({LETTER}, n)"),
    "sjis": ("a VARCHAR(9) CHARACTER SET sjis", "CONCAT(ELT(1 + n % 3, '表', 'ソ', 'a'), n)"),
    "utf16": ("a VARCHAR(9) CHARACTER SET utf16", f"CONCAT({LETTER}, n)"),
    "quotes": ("a VARCHAR(9)", "CONCAT(ELT(1 + n % 6, '''', '\\\\', '\"', '?', '%', '\\0'), n)"),
    "digits": ("a VARCHAR(30)", "CONCAT('9007199254740992', n)"),
    "binary": ("a BINARY(3)", "CHAR(n * 4)"),
    "varbinary": ("a VARBINARY(70)", "REPEAT(X'00', n - 1)"),
    "binary_uuid": ("a BINARY(16)", "UNHEX(LEFT(SHA2(n, 256), 32))"),
    "decimal": ("a DECIMAL(40,20)", "10000000000000000000 + n * 0.00000000000000000001"),
    "float": ("a FLOAT", "1 + n / 3000000e0"),
    "double": ("a DOUBLE", "n / 7e0"),
    "datetime": ("a DATETIME(6)", "TIMESTAMP '2024-03-31 02:30:00' + INTERVAL n MICROSECOND"),
    "timestamp": ("a TIMESTAMP(3)", "FROM_UNIXTIME(1729989000 + n * 300.001)"),
    "time": ("a TIME(2)", "SEC_TO_TIME((n - 30) * 9000.25)"),
    "zero_dates": ("a DATE", "CONCAT(2000 + n DIV 3, ELT(1 + n % 3, '-00-00', '-02-00', '-02-31'))"),
    "year": ("a YEAR", "IF(n = 1, 0, 1960 + n)"),
    "bit": ("a BIT(64)", "n << 58"),
    "enum": ("a ENUM('z', 'm', '1', 'a'), b INT", "1 + n % 4, n"),
    "set": ("a SET('z', 'y', 'c', 'b', 'a', '0')", "n"),
}
MARIADB_KEYS = {
    "uuid": ("a UUID", "CONCAT(LEFT(SHA2(n, 256), 12), '1', MID(SHA2(n, 256), 14, 3), '8', RIGHT(SHA2(n, 256), 15))"),
    "inet6": ("a INET6", "CONCAT('2001:db8::', HEX(n * 999))"),
}
# Table: its definition, and the values of row n.
SHAPES = {
    "descending": ("a INT, b INT, PRIMARY KEY (a DESC, b)", "n % 5, n"),
    "reordered": ("a INT, b INT, PRIMARY KEY (b, a)", "n, n % 4"),
    "prefix": ("a TEXT NOT NULL, PRIMARY KEY (a(4))", f"CONCAT({LETTER}, n, ' and more')"),
    "unique_only": ("a INT NOT NULL, b INT, UNIQUE KEY (a)", "n, n"),
    "nullable_unique": ("a INT, b INT, UNIQUE KEY (a)", "IF(n % 2, NULL, n), 0"),
    "keyless": ("a INT, b INT", "n % 3, 0"),
    "odd`na'me; --/?#%": ("`a``; --?` INT PRIMARY KEY, `b'\\` INT", "n, n"),
}


def tables(flavour: str) -> dict[str, tuple[str, str]]:
    keys = KEYS | (MARIADB_KEYS if flavour != "mysql" else {})
    return SHAPES | {
        name: (f"{columns}, PRIMARY KEY ({', '.join(c for c in 'abc' if f', {c} ' in f', {columns}')})", values)
        for name, (columns, values) in keys.items()
    }


@pytest.mark.parametrize("flavour", ["mysql", "mariadb", pytest.param("mariadb11", marks=pytest.mark.long)])
def test_every_kind_of_key_is_copied_once_in_small_chunks(flavour: str, db: Database, connector: Connector) -> None:
    db.execute("SET sql_mode = 'ALLOW_INVALID_DATES'")
    for name, (definition, values) in tables(flavour).items():
        db.execute(
            f"CREATE TABLE {quoted(name)} ({definition})",
            f"INSERT INTO {quoted(name)} SELECT {values} FROM {numbers(ROWS)}",
        )
    db.execute("CREATE TABLE nothing (a INT PRIMARY KEY)", "CREATE VIEW a_view AS SELECT * FROM sparse")
    with least_account(db) as account:
        connector.configure({"source": account.source | {"start": "snapshot"}, "snapshot": {"chunk_rows": 7}})
        connector.catch_up()
    outcome = connector.replay(exact=True)
    assert not outcome.faults
    assert outcome.changes == outcome.rows == ROWS * len(tables(flavour))


@pytest.mark.parametrize("kind", ["composite", "swedish", "varbinary"])
@pytest.mark.parametrize("flavour", ["mysql"])
def test_a_key_survives_the_checkpoint(flavour: str, db: Database, connector: Connector, kind: str) -> None:
    definition, values = tables(flavour)[kind]
    db.execute(f"CREATE TABLE t ({definition})", f"INSERT INTO t SELECT {values} FROM {numbers(ROWS)}")
    connector.configure({"source": {"start": "snapshot"}, "snapshot": {"chunk_rows": 7, "rows_per_second": 20}})
    process = connector.start()
    wait_until(lambda: copied(connector, "t"), "the first chunk")
    process.kill()
    assert len(copied(connector, "t")) < ROWS
    connector.configure({"snapshot": {"rows_per_second": None}})
    connector.catch_up()
    connector.assert_replay_matches(exact=True)
