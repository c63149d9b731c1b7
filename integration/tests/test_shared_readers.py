"""Readers that have no table of their own share a large one."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import pytest

from harness import wait_until
from harness.admin import least_account
from harness.connector import Connector
from harness.database import Database, connector_url
from harness.load import numbers
from harness.proxy import Link, Proxy
from harness.watch import copied

ROWS = 3000
CHUNK = 50


class Listening(Proxy):
    """Counts the chunks that each connection asks for."""

    def __init__(self, target: int) -> None:
        self.chunks: Counter[Link] = Counter()
        super().__init__(target)

    def _request(self, link: Link, data: bytes) -> bytes:
        if data.endswith(b" LIMIT %d" % CHUNK):
            self.chunks[link] += 1
        return data


@pytest.fixture
def link(db: Database, connector: Connector) -> Iterator[Listening]:
    with Listening(db.server.port) as proxy:
        source = {"url": connector_url(proxy.port), "tls": {"mode": "disabled"}, "start": "snapshot"}
        connector.configure({"source": source, "snapshot": {"readers": 4, "chunk_rows": CHUNK}})
        yield proxy


@pytest.mark.parametrize(
    ("columns", "values"),
    [
        ("a INT, b INT, PRIMARY KEY (a)", "n * n, 0"),
        ("a ENUM('z', 'y', 'x'), b VARCHAR(70), PRIMARY KEY (a, b DESC)", "1 + n % 3, SHA2(n, 256)"),
    ],
    ids=["sparse", "composite"],
)
def test_each_chunk_is_read_once_by_one_of_several_readers(
    db: Database, connector: Connector, link: Listening, columns: str, values: str
) -> None:
    db.execute(f"CREATE TABLE t ({columns})", f"INSERT INTO t SELECT {values} FROM {numbers(ROWS)}")
    connector.catch_up()
    assert 2 <= len(link.chunks) <= 4
    assert link.chunks.total() == ROWS // CHUNK + 1, "the last one finds that no row is left"
    assert len(copied(connector, "t")) == ROWS
    connector.assert_replay_matches()


@pytest.mark.parametrize("flavour", ["mariadb"])
def test_a_shared_copy_goes_on_after_kills_while_its_chunks_move(
    db: Database, connector: Connector, link: Listening
) -> None:
    rows = 10 * ROWS
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", f"INSERT INTO t SELECT 2 * n FROM {numbers(rows)}")
    odd = iter(range(1, 2 * rows, 2))

    def has_read(chunks: int) -> bool:
        """Meanwhile it puts rows just ahead of the readers, so that chunks end elsewhere than was foreseen."""
        ahead = 2 * CHUNK * link.chunks.total()
        db.execute(f"INSERT IGNORE INTO t VALUES ({ahead + next(odd) % (8 * CHUNK)})")
        return link.chunks.total() >= chunks

    for chunks in (150, 300):
        process = connector.start()
        wait_until(partial(has_read, chunks), "more chunks", interval=0.002)
        process.kill()
    connector.catch_up()
    ids = [row["id"] for row in copied(connector, "t")]
    assert len(ids) == len(set(ids)), "a chunk was published twice"
    connector.assert_replay_matches()


@pytest.mark.parametrize("flavour", ["mariadb"])
@pytest.mark.parametrize(("readers", "tables", "rows"), [(2, 20, 2), (6, 1, ROWS)], ids=["small", "large"])
def test_an_account_with_few_connections_copies_without_a_restart(
    db: Database, connector: Connector, readers: int, tables: int, rows: int
) -> None:
    for n in range(tables):
        db.execute(f"CREATE TABLE t{n} (id INT PRIMARY KEY)", f"INSERT INTO t{n} SELECT n FROM {numbers(rows)}")
    with least_account(db) as account:
        db.execute("SET sql_log_bin = 0", f"ALTER USER {account.sql} WITH MAX_USER_CONNECTIONS 5")
        snapshot = {"readers": readers, "chunk_rows": CHUNK}
        connector.configure({"source": {**account.source, "start": "snapshot"}, "snapshot": snapshot})
        assert "retrying" not in connector.catch_up().log
    assert connector.assert_replay_matches() == tables * rows
