"""A write load whose every change can be accounted for.

Each transaction changes rows of `account`, and lists those changes in `journal`. So SELECT on `journal` says exactly
what was committed, even where a writer never learnt the outcome, and `tally` holds the topics against that.
"""

import itertools
import random
import threading
from collections import Counter
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import pymysql

from harness import wait_until
from harness.connector import Connector
from harness.database import Database, Session

KEYS_PER_WRITER = 200
# Too many connections, shutdown, interrupted, killed, and the client's own codes for a lost server.
OUTAGE_CODES = {0, 1040, 1053, 1317, 1927, 2003, 2006, 2013}


def numbers(count: int) -> str:
    """A derived table whose column `n` runs from 1 to `count`, at most a million."""
    return (
        "(WITH RECURSIVE r(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM r WHERE i < 999) "
        f"SELECT a.i * 1000 + b.i + 1 AS n FROM r a, r b WHERE a.i <= {count // 1000} "
        f"AND a.i * 1000 + b.i < {count}) numbers"
    )


class Writers:
    """Threads that call `write` until the `with` block ends, and reconnect through outages."""

    def __init__(self, db: Database, count: int = 1, pause: float = 0.005) -> None:
        self.db, self.pause = db, pause
        self.commits = 0
        self._stopping = threading.Event()
        self._failures: list[Exception] = []
        self._count = count
        self._threads: list[threading.Thread] = []

    def __enter__(self) -> Self:
        self._stopping.clear()
        self._threads = [threading.Thread(target=self._run, args=(n,), daemon=True) for n in range(self._count)]
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join(60)
        assert not self._failures, self._failures

    def advance(self, commits: int = 20) -> None:
        """Returns after that many more transactions."""
        goal = self.commits + commits
        wait_until(lambda: self.commits >= goal or bool(self._failures), "the load to advance", interval=0.01)
        assert not self._failures, self._failures

    def connected(self, session: Session, writer: int) -> None:
        """Called on each new connection."""

    def write(self, session: Session, writer: int, dice: random.Random) -> None:
        raise NotImplementedError

    def _run(self, writer: int) -> None:
        dice = random.Random(f"{writer} {self.commits}")
        while not self._stopping.is_set():
            try:
                with self.db.session() as session:
                    self.connected(session, writer)
                    while not self._stopping.wait(self.pause):
                        self.write(session, writer, dice)
                        self.commits += 1
            except Exception as error:
                if not (isinstance(error, pymysql.Error) and error.args[0] in OUTAGE_CODES):
                    self._failures.append(error)
                    return
                self._stopping.wait(0.05)


class Change(NamedTuple):
    """`stamp` is the row's new stamp or, for a delete, its last one."""

    op: str
    id: int
    stamp: int


@dataclass
class Tally:
    changes: int = 0  # committed in the database
    lost: int = 0
    repeated: int = 0
    reordered: int = 0  # arrived after a later change of the same key
    invented: int = 0  # published but never committed
    torn: int = 0  # places where one source transaction spans two Kafka transactions

    @property
    def exactly_once(self) -> bool:
        return self.changes > 0 and self == Tally(self.changes)

    def __str__(self) -> str:
        return (
            f"{self.changes} changes: {self.lost} lost, {self.repeated} repeated, {self.reordered} reordered, "
            f"{self.invented} invented, {self.torn} torn"
        )

    def add(self, committed: dict[Change, int], arrived: list[tuple[Hashable, Change]]) -> None:
        """`committed` ranks the changes; `arrived` pairs each record with the key within which order counts."""
        seen: Counter[Change] = Counter()
        latest: dict[Hashable, int] = {}
        for key, change in arrived:
            seen[change] += 1
            if change not in committed:
                self.invented += 1
            elif seen[change] > 1:
                self.repeated += 1
            elif committed[change] < latest.get(key, -1):
                self.reordered += 1
            else:
                latest[key] = committed[change]
        self.changes += len(committed)
        self.lost += len(committed.keys() - seen.keys())


class Load(Writers):
    """Inserts, updates, key changes, deletes and rollbacks. Each writer has keys of its own.

    With `xa`, a further writer leaves each of its transactions prepared for a while. With `domains`, each writer
    logs in a MariaDB replication domain of its own.
    """

    def __init__(
        self, db: Database, writers: int = 1, pause: float = 0.005, xa: bool = False, domains: bool = False
    ) -> None:
        super().__init__(db, writers + xa, pause)
        self._xa_writer = writers if xa else None
        self._domains = domains
        self._rows: dict[int, dict[int, int]] = {}
        self._serial = itertools.count(1)
        db.execute(
            "CREATE TABLE account (id INT PRIMARY KEY, stamp BIGINT NOT NULL, note VARCHAR(200))",
            # Without a key, its records stay on one partition and in one order.
            "CREATE TABLE journal (serial BIGINT, txn BIGINT, op CHAR(1), id INT, stamp BIGINT)",
        )

    def connected(self, session: Session, writer: int) -> None:
        if self._domains:
            session.execute(f"SET gtid_domain_id = {writer + 1}")
        if writer == self._xa_writer:
            for *_, xid in session.query("XA RECOVER"):
                if self.db.name in str(xid):
                    session.query("XA COMMIT %s", xid)
        owned = session.query(f"SELECT id, stamp FROM account WHERE id DIV {KEYS_PER_WRITER} = {writer}")
        self._rows[writer] = dict(owned)

    def write(self, session: Session, writer: int, dice: random.Random) -> None:
        rows, txn, keep = dict(self._rows[writer]), next(self._serial), dice.random() > 0.05
        xid = f"'{self.db.name}-{txn}'" if writer == self._xa_writer else None
        session.execute(f"XA START {xid}" if xid else "BEGIN")
        changes = [c for _ in range(dice.randint(1, 5)) for c in self._change(session, writer, rows, dice)]
        entries = ", ".join(f"({next(self._serial)}, {txn}, '{c.op}', {c.id}, {c.stamp})" for c in changes)
        session.execute(f"INSERT INTO journal VALUES {entries}")
        if xid:
            session.execute(f"XA END {xid}", f"XA PREPARE {xid}")
            self._stopping.wait(dice.uniform(0, 0.5))
            keep = dice.random() > 0.3
        session.execute(f"{'XA ' if xid else ''}{'COMMIT' if keep else 'ROLLBACK'} {xid or ''}")
        if keep:
            self._rows[writer] = rows

    def _change(self, session: Session, writer: int, rows: dict[int, int], dice: random.Random) -> list[Change]:
        key, other = (writer * KEYS_PER_WRITER + dice.randrange(KEYS_PER_WRITER) for _ in range(2))
        stamp, old, choice = next(self._serial), rows.pop(key, None), dice.random()
        if old is None:
            session.execute(f"INSERT INTO account VALUES ({key}, {stamp}, SHA2({stamp}, 256))")
            rows[key] = stamp
            return [Change("c", key, stamp)]
        if choice < 0.2:
            session.execute(f"DELETE FROM account WHERE id = {key}")
            return [Change("d", key, old)]
        if choice < 0.4 and other != key and other not in rows:
            session.execute(f"UPDATE account SET id = {other}, stamp = {stamp} WHERE id = {key}")
            rows[other] = stamp
            return [Change("d", key, old), Change("c", other, stamp)]
        session.execute(f"UPDATE account SET stamp = {stamp} WHERE id = {key}")
        rows[key] = stamp
        return [Change("u", key, stamp)]

    def published(self, connector: Connector) -> tuple[list[Change], list[Change]]:
        """What the topics of `account` and of `journal` hold."""
        accounts = [(r.op, r.after or r.before) for r in connector.records("account") if r.raw_value]
        entries = [(r.after["op"], r.after) for r in connector.records("journal")]
        first, second = ([Change(op, row["id"], row["stamp"]) for op, row in rows] for rows in (accounts, entries))
        return first, second

    def tally(self, connector: Connector) -> Tally:
        with self.db.session() as session:
            committed = {Change(*row[1:]): row[0] for row in session.query("SELECT serial, op, id, stamp FROM journal")}
        tally, (accounts, entries) = Tally(), self.published(connector)
        tally.add(committed, [(change.id, change) for change in accounts])
        tally.add(committed, [(change.id // KEYS_PER_WRITER, change) for change in entries])
        # A Kafka transaction's end takes up an offset.
        for a, b in itertools.pairwise(connector.records("journal")):
            tally.torn += a.after["txn"] == b.after["txn"] and b.offset != a.offset + 1
        return tally

    def assert_exactly_once(self, connector: Connector) -> None:
        tally = self.tally(connector)
        assert tally.exactly_once, str(tally)
        connector.assert_replay_matches(exact=True)


class Churn(Writers):
    """Inserts, updates, key changes and deletes all over `item`, a table that starts with `rows` rows."""

    def __init__(self, db: Database, rows: int, pause: float = 0.002) -> None:
        super().__init__(db, 1, pause)
        self.rows = rows
        db.execute(
            "CREATE TABLE item (id BIGINT PRIMARY KEY, version INT NOT NULL, label VARCHAR(40), price DECIMAL(9,2))",
            f"INSERT INTO item SELECT n * 2, 0, LEFT(SHA2(n, 256), 24), n / 100 FROM {numbers(rows)}",
        )

    def write(self, session: Session, writer: int, dice: random.Random) -> None:
        key, other = dice.randrange(self.rows * 2), dice.randrange(self.rows * 2)
        statement = dice.choice(
            (
                f"INSERT INTO item VALUES ({key}, 0, 'new', 0), ({other}, 0, 'new', 0)",
                f"UPDATE item SET version = version + 1 WHERE id BETWEEN {key} AND {key + 20}",
                f"UPDATE item SET id = {other}, version = version + 1 WHERE id >= {key} ORDER BY id LIMIT 1",
                f"DELETE FROM item WHERE id BETWEEN {key} AND {key + 1}",
            )
        )
        with suppress(pymysql.IntegrityError):
            session.execute(statement)
