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
        self.questions = 0  # of where a chunk will end
        super().__init__(target)

    def _request(self, link: Link, data: bytes) -> bytes:
        if data.endswith(b" LIMIT %d" % CHUNK):
            self.chunks[link] += 1
        self.questions += data.endswith(b" OFFSET %d" % (CHUNK - 1))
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
        ("a INT, b INT, PRIMARY KEY (a DESC)", "n * n, 0"),
        ("a VARCHAR(9), b INT, PRIMARY KEY (a)", "n, 0"),
        ("a ENUM('z', 'y', 'x'), b VARCHAR(70), PRIMARY KEY (a, b DESC)", "1 + n % 3, SHA2(n, 256)"),
    ],
    ids=["descending", "digits", "composite"],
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


@pytest.mark.parametrize(
    ("kind", "key", "most_questions", "most_chunks"),
    [
        ("INT", f"n - {ROWS // 2}", 10, 100),
        ("INT", "n * n", 15, 110),
        ("BIGINT UNSIGNED", f"18446744073709551615 - 1000 * ({ROWS} - n)", 10, 100),
        ("BIGINT", f"n + (n DIV {ROWS // 3} - 1) * 4000000000000000000", 30, 120),
        ("BIGINT", f"IF(n < {ROWS // 2}, 1000 * n, {500 * ROWS} + n)", 30, 120),
    ],
    ids=["through-zero", "thinning", "up-to-the-largest", "gaps", "crowding"],
)
def test_where_an_integer_key_rises_steadily_the_server_is_not_asked_where_chunks_end(
    db: Database, connector: Connector, link: Listening, kind: str, key: str, most_questions: int, most_chunks: int
) -> None:
    signed = f"SELECT CAST(n AS DECIMAL(30)) AS n FROM {numbers(ROWS)}"
    db.execute(f"CREATE TABLE t (a {kind} PRIMARY KEY)", f"INSERT INTO t SELECT {key} FROM ({signed}) AS numbered")
    connector.catch_up()
    assert 2 <= len(link.chunks) <= 4
    assert link.questions <= most_questions
    assert link.chunks.total() <= most_chunks, "such chunks are meant to be two thirds full"
    assert len(copied(connector, "t")) == ROWS
    connector.assert_replay_matches()


@pytest.mark.parametrize("flavour", ["mariadb"])
@pytest.mark.parametrize("kind", ["INT", "DECIMAL(9)"], ids=["chosen-ends", "foreseen-ends"])
def test_a_shared_copy_goes_on_after_kills_while_its_chunks_move(
    db: Database, connector: Connector, link: Listening, kind: str
) -> None:
    rows = 10 * ROWS
    db.execute(f"CREATE TABLE t (id {kind} PRIMARY KEY)", f"INSERT INTO t SELECT 2 * n FROM {numbers(rows)}")
    keys_per_chunk = 2 * CHUNK * 2 // 3 if kind == "INT" else 2 * CHUNK
    odd = iter(range(1, 2 * rows, 2))

    def has_read(chunks: int) -> bool:
        """Meanwhile it puts rows just ahead of the readers, so that chunks end elsewhere than was foreseen."""
        ahead = keys_per_chunk * link.chunks.total()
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
