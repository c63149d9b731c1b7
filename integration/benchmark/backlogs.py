"""The SQL of each backlog, and what it must yield. At scale 1, a timed one keeps Rowcast busy for over ten seconds."""

from dataclasses import dataclass

from harness import stack

# One round of bulk.sql, in batches of 1,000 rows. It has the file's own mix and is short, so that any leading part of
# a backlog has that mix too.
INSERTS, UPDATES, DELETES = 20, 5, 2
ROUNDS_IN_THE_FILE = 50
GRID_BATCH = 500  # rows
BLOB_BYTES = 8000


@dataclass(frozen=True)
class Backlog:
    name: str
    sql: str
    tables: tuple[str, ...]
    changes: int
    deletes: int = 0
    rows: int = 0  # left in the end; needed for snapshots only

    @property
    def records(self) -> int:
        """A delete is followed by a tombstone."""
        return self.changes + self.deletes


def _definitions(workload: str) -> str:
    """A workload file without its closing CALL."""
    definitions, call, _ = (stack.WORKLOADS / f"{workload}.sql").read_text().rpartition("CALL fill(")
    assert call, f"{workload}.sql does not call fill"
    return definitions


def _numbers(count: int) -> str:
    """Makes a table `numbers`, whose `i` runs from 1 to `count`. It is temporary, and so stays out of the log."""
    return (
        f"SET cte_max_recursion_depth = {count + 1};\nCREATE TEMPORARY TABLE numbers "
        f"WITH RECURSIVE r(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM r WHERE i < {count}) SELECT i FROM r"
    )


def bulk(rounds: float) -> Backlog:
    count = max(1, round(rounds))
    calls = "".join(f"CALL fill({n * INSERTS}, {INSERTS}, {UPDATES}, {DELETES});\n" for n in range(count))
    inserts, updates, deletes = (count * batches * 1000 for batches in (INSERTS, UPDATES, DELETES))
    changes = inserts + updates + deletes
    return Backlog(f"bulk-{changes}", _definitions("bulk") + calls, ("orders",), changes, deletes, inserts - deletes)


def oltp(transactions: float) -> Backlog:
    tables = ("accounts", "payments", "sessions")
    rounds = max(1, round(transactions / len(tables)))
    changes = rounds * len(tables)
    return Backlog(f"oltp-{changes}", f"{_definitions('oltp')}CALL fill({rounds});\n", tables, changes)


def grid(rows: float, tables: int, columns: int, engine: str = "InnoDB") -> Backlog:
    """One row in each table, and then batches that go round the tables. Columns are integers and short strings."""
    names = tuple(f"t{n}" for n in range(tables))
    kinds = [("INT", "n + {}") if n % 2 else ("VARCHAR(20)", "CONCAT('value ', n + {})") for n in range(1, columns)]
    definition = ", ".join(f"c{n} {kind}" for n, (kind, _) in enumerate(kinds))
    values = ", ".join(value.format(n) for n, (_, value) in enumerate(kinds))
    batches = round(rows / GRID_BATCH)
    statements = [
        _numbers(GRID_BATCH),
        *(f"CREATE TABLE {name} (id INT PRIMARY KEY, {definition}) ENGINE = {engine}" for name in names),
        *(f"INSERT INTO {name} (id) VALUES (0)" for name in names),
        *(
            f"INSERT INTO {names[b % tables]} SELECT n, {values} "
            f"FROM (SELECT {b * GRID_BATCH} + i AS n FROM numbers) AS batch"
            for b in range(batches)
        ),
    ]
    changes = batches * GRID_BATCH + tables
    name = f"{changes}-rows-{tables}-tables-{columns}-columns"
    return Backlog(name, ";\n".join(statements), names, changes, rows=changes)


def one_transaction(size: float, compressed: bool) -> Backlog:
    """About `size` bytes. A quarter of them are random, so that even the compressed event is large."""
    rows = max(1, round(size / BLOB_BYTES))
    value = f"RPAD(CONCAT(RANDOM_BYTES(1000), RANDOM_BYTES(1000)), {BLOB_BYTES}, UNHEX(SHA2(i, 256)))"
    statements = [
        _numbers(rows),
        "CREATE TABLE big (id INT PRIMARY KEY, v BLOB)",
        f"SET binlog_transaction_compression = {'ON' if compressed else 'OFF'}",
        f"INSERT INTO big SELECT i, {value} FROM numbers",
        # Only the log is needed.
        "SET sql_log_bin = 0",
        "TRUNCATE big",
    ]
    name = f"{'compressed' if compressed else 'plain'}-transaction-{rows}"
    return Backlog(name, ";\n".join(statements), ("big",), rows)
