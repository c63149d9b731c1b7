"""Each backlog is a MySQL data directory of its own, so that its log holds that workload and nothing else."""

import hashlib
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from harness import stack
from harness.database import Database

DIRECTORY = stack.ROOT / "target" / "bench"
OPTIONS = ("--innodb-buffer-pool-size=1G", "--innodb-redo-log-capacity=256M", "--binlog-expire-logs-seconds=0")


@dataclass(frozen=True)
class Backlog:
    name: str
    sql: str
    tables: tuple[str, ...]
    changes: int
    deletes: int = 0
    rows: int = 0  # left in the end; needed for snapshots only
    columns: int = 0  # needed for the time per value only


def _workload(name: str, limits: dict[str, int]) -> str:
    """A workload file with its loops' limits replaced."""
    sql = (stack.WORKLOADS / f"{name}.sql").read_text()
    for condition, limit in limits.items():
        assert sql.count(f"WHILE {condition} DO") == 1, f"{name}.sql has no loop on {condition}"
        sql = sql.replace(f"WHILE {condition} DO", f"WHILE {condition.rpartition(' ')[0]} {limit} DO")
    return sql


def bulk(scale: float) -> Backlog:
    inserts, updates, deletes = (max(1, round(batches * scale)) for batches in (1000, 250, 100))
    sql = _workload("bulk", {"b < 250": updates, "b < 350": updates + deletes, "b < 1000": inserts})
    changes = (inserts + updates + deletes) * 1000
    return Backlog("bulk", sql, ("orders",), changes, deletes * 1000, (inserts - deletes) * 1000)


def oltp(scale: float) -> Backlog:
    rounds = max(1, round(100_000 * scale))
    return Backlog("oltp", _workload("oltp", {"n <= 100000": rounds}), ("accounts", "payments", "sessions"), 3 * rounds)


def grid(rows: float, tables: int, columns: int) -> Backlog:
    """Inserts of 500 rows that go round the tables, after one row in each. Columns are integers and short strings."""
    names = tuple(f"t{n}" for n in range(tables))
    kinds = [("INT", "n + {}") if n % 2 else ("VARCHAR(20)", "CONCAT('value ', n + {})") for n in range(1, columns)]
    definition = ", ".join(f"c{n} {kind}" for n, (kind, _) in enumerate(kinds))
    values = ", ".join(value.format(n) for n, (_, value) in enumerate(kinds))
    batches = max(tables, round(rows / 500))
    statements = [
        "CREATE TEMPORARY TABLE numbers "
        "WITH RECURSIVE r(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM r WHERE i < 500) SELECT i FROM r",
        *(f"CREATE TABLE {name} (id INT PRIMARY KEY, {definition})" for name in names),
        *(f"INSERT INTO {name} (id) VALUES (0)" for name in names),
        *(
            f"INSERT INTO {names[b % tables]} SELECT n, {values} FROM (SELECT {b * 500} + i AS n FROM numbers) AS batch"
            for b in range(batches)
        ),
    ]
    name = f"{batches * 500}-rows-{tables}-tables-{columns}-columns"
    return Backlog(name, ";\n".join(statements), names, batches * 500 + tables, columns=columns)


@contextmanager
def served(backlog: Backlog) -> Iterator[Database]:
    """Starts MySQL on the backlog, loading it on first use."""
    directory = DIRECTORY / f"{backlog.name}-{hashlib.sha256(backlog.sql.encode()).hexdigest()[:12]}"
    loaded = directory / "loaded"
    server = stack.PrivateServer("mysql", stack.free_port(), directory, OPTIONS)
    db = Database(server, "shop")
    server.stop()  # An interrupted run may have left it running, on another port.
    if not loaded.exists():
        shutil.rmtree(directory, ignore_errors=True)
    try:
        server.start()
        if not loaded.exists():
            print(f"loading {backlog.name} into {directory}", file=sys.stderr)
            server.create_database(db.name).script(backlog.sql)
            # The restart writes out dirty pages, which would otherwise happen during a measurement.
            server.stop()
            os.sync()
            loaded.touch()
            server.start()
        for file in server.log_files():  # into the page cache
            with file.open("rb") as log:
                while log.read(1 << 24):
                    pass
        yield db
    finally:
        db.close()
        server.stop()
