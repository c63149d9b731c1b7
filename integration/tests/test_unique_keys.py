"""Without a primary key, the server puts a unique index in its place. The copy must choose as the log does."""

import pytest

from harness.admin import least_account
from harness.connector import Connector
from harness.database import Database

COLUMNS = "a INT NOT NULL, b INT NOT NULL, c VARCHAR(9) NOT NULL, n INT, v INT"
# Table: its indexes, and any later ALTER.
INDEXES = {
    "names_ascending": ["UNIQUE i1 (b, a), UNIQUE i2 (a, b)"],
    "names_descending": ["UNIQUE i2 (b, a), UNIQUE i1 (a, b)"],
    "names_in_mixed_case": ["UNIQUE a (b, a), UNIQUE B (a, b)"],
    "other_columns_ascending": ["UNIQUE i1 (b), UNIQUE i2 (a)"],
    "other_columns_descending": ["UNIQUE i2 (b), UNIQUE i1 (a)"],
    "longer_first": ["UNIQUE i2 (b, a), UNIQUE i1 (a)"],
    "three": ["UNIQUE i2 (c, b, a), UNIQUE i3 (a, b, c), UNIQUE i1 (b, a, c)"],
    "nullable_first": ["UNIQUE i1 (n), UNIQUE i3 (b, a), UNIQUE i2 (a, b)"],
    "prefix_first": ["UNIQUE i1 (c(2), a), UNIQUE i2 (a, c)"],
    "added_later": ["UNIQUE i2 (b, a)", "ADD UNIQUE i1 (a, b)"],
    "first_dropped": ["UNIQUE i1 (a), UNIQUE i3 (b, a), UNIQUE i2 (a, b)", "DROP INDEX i1"],
    "made_not_null": ["UNIQUE i1 (n, a), UNIQUE i2 (a, n)", "MODIFY n INT NOT NULL"],
}


@pytest.mark.parametrize("flavour", ["mysql", "mariadb", pytest.param("mariadb11", marks=pytest.mark.long)])
def test_a_copied_row_has_the_key_of_its_later_changes(db: Database, connector: Connector) -> None:
    for table, (indexes, *alters) in INDEXES.items():
        db.execute(f"CREATE TABLE {table} ({COLUMNS}, {indexes})", *(f"ALTER TABLE {table} {each}" for each in alters))
        db.execute(f"INSERT INTO {table} VALUES (1, 2, 'x', 3, 0), (2, 1, 'y', 4, 0)")
    with least_account(db) as account:
        connector.configure({"source": account.source | {"start": "snapshot"}, "snapshot": {"chunk_rows": 1}})
        connector.catch_up()
        db.execute(*(f"UPDATE {table} SET v = 1" for table in INDEXES))
        connector.catch_up()
    records = connector.topics.read(*connector.topic_names())
    copies, updates = ({(r.source["table"], r.raw_key) for r in records if r.op == op} for op in "ru")
    assert copies == updates
    assert len(copies) == 2 * len(INDEXES)
    connector.assert_replay_matches(exact=True)


def test_an_index_that_is_only_spelt_like_the_primary_key_is_not_taken_for_it(
    db: Database, connector: Connector
) -> None:
    db.execute(f"CREATE TABLE t ({COLUMNS}, UNIQUE i1 (b, a), KEY `prímary` (a, b))")
    db.execute("INSERT INTO t VALUES (1, 2, 'x', 3, 0)")
    connector.configure({"source": {"start": "snapshot"}})
    connector.catch_up()
    (record,) = connector.records("t")
    assert list(record.key) == ["b", "a"]
