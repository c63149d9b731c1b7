"""Random tables, boundary values and migrations. The replay must equal SELECT.

ROWCAST_SEEDS=200    runs that many seeds, not just two
ROWCAST_SEED=17      is the first of them; alone, it runs only that one
"""

import os
from collections.abc import Iterable
from pathlib import Path
from random import Random

import pytest

from harness import stack
from harness.connector import Connector
from harness.database import Database
from harness.random_tables import RandomTable

FIRST = int(os.environ.get("ROWCAST_SEED") or 0)
COUNT = int(os.environ.get("ROWCAST_SEEDS") or (1 if os.environ.get("ROWCAST_SEED") else 2))
TABLES, ROUNDS, STEPS = 6, 2, 10


@pytest.mark.parametrize("flavour", stack.FLAVOURS)
@pytest.mark.parametrize("seed", range(FIRST, FIRST + COUNT))
def test_random_changes_replay_to_what_select_shows(
    seed: int, db: Database, connector: Connector, tmp_path: Path
) -> None:
    random = Random(f"{db.server.flavour} {seed}")
    script = tmp_path / "statements.sql"
    print(f"to repeat: ROWCAST_SEED={seed}; the statements are in {script}")

    def run(statements: Iterable[str]) -> None:
        with script.open("a") as record:
            for statement in statements:
                record.write(statement + ";\n")
                db.execute(statement)

    run(["SET time_zone = '+00:00', sql_mode = 'ALLOW_INVALID_DATES', innodb_strict_mode = OFF"])
    if not db.server.is_mariadb:
        run([f"SET binlog_transaction_compression = {random.choice(['ON', 'OFF'])}"])
    connector.configure({"kafka": {"topics": {"partitions": random.choice([1, 2])}}})
    tables = [RandomTable(f"t{n}", random, db.server.flavour) for n in range(TABLES)]
    for table in tables:
        run(table.create())
    for _ in range(ROUNDS):
        for table in random.choices(tables, k=TABLES * STEPS):
            run(table.step())
        connector.catch_up()
        connector.assert_replay_matches(exact=True)
