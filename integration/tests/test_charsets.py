"""Every character of every character set, converted as the server converts it."""

from collections.abc import Iterator

import pymysql
import pytest

from harness import charsets, stack
from harness.connector import Connector
from harness.database import Database, Session

pytestmark = pytest.mark.parametrize("flavour", stack.FLAVOURS)

PYTHON_CODECS = {
    "utf8mb3": "utf-8",
    "utf8mb4": "utf-8",
    "ucs2": "utf-16-be",
    "utf16": "utf-16-be",
    "utf16le": "utf-16-le",
    "utf32": "utf-32-be",
}


def text_sets(session: Session) -> Iterator[tuple[str, int]]:
    return ((name, length) for name, length in charsets.max_lengths(session).items() if name != "binary")


def every_character(session: Session, charset: str, max_length: int) -> list[bytes]:
    """Encoded. Beyond the Basic Multilingual Plane, where conversion is arithmetic, only a sample."""
    if charset in PYTHON_CODECS:
        beyond = [*range(0x10000, 0x110000, 997), 0x10FFFF] if max_length == 4 else []
        return [
            chr(point).encode(PYTHON_CODECS[charset]) for point in (*range(0xD800), *range(0xE000, 0x10000), *beyond)
        ]
    if max_length == 1:
        return charsets.SINGLES
    candidates = charsets.candidates(charset, max_length)
    if charset == "gb18030":
        candidates += [*charsets.gb18030_quads(range(0x85, 0xFF))[::997], b"\x90\x30\x81\x30", b"\xe3\x32\x9a\x35"]
    found = charsets.characters(session, charset, candidates)
    return [character for character in found if len(character) > 1 or can_be_stored(session, charset, character)]


def can_be_stored(session: Session, charset: str, byte: bytes) -> bool:
    """MySQL converts some lone eucjpms bytes that it refuses inside a string."""
    try:
        session.query(f"SELECT _{charset} X'{byte.hex()}2020'")
    except pymysql.OperationalError:
        return False
    return True


def test_every_character_of_every_set_arrives_as_select_shows_it(db: Database, connector: Connector) -> None:
    with db.session() as session:
        session.execute("SET sql_mode = ''")
        sets = dict(text_sets(session))
        columns = ", ".join(f"`{charset}` MEDIUMTEXT CHARACTER SET {charset}" for charset in sets)
        session.execute(f"CREATE TABLE t (id VARCHAR(20) PRIMARY KEY, {columns})")
        for charset, max_length in sets.items():
            characters = every_character(session, charset, max_length)
            # The second row has only bytes below 0x80, which in most sets but not all are ASCII.
            for id_, text in ((charset, characters), (f"{charset} low", characters[:128])):
                literal = f"_{charset} X'{b''.join(text).hex()}'"
                session.execute(f"INSERT INTO t (id, `{charset}`) VALUES ('{id_}', {literal})")
            stored = session.value(f"SELECT CHAR_LENGTH(`{charset}`) FROM t WHERE id = '{charset}'")
            assert stored >= min(len(characters), 128), f"the server did not store {charset}"
    connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == 2 * len(sets)


def test_enum_and_set_labels_are_converted_from_every_set(db: Database, connector: Connector) -> None:
    columns = []
    with db.session() as session:
        for charset, _ in text_sets(session):
            known = session.value(f"SELECT CONVERT(CONVERT('éÄšжΩאشაԱก中あ한' USING {charset}) USING utf8mb4)")
            label = "x" + known.replace("?", "")
            columns.append(f"e_{charset} ENUM('a', '{label}') CHARACTER SET {charset}")
            columns.append(f"s_{charset} SET('a', '{label}') CHARACTER SET {charset}")
    db.execute(f"CREATE TABLE t (id INT PRIMARY KEY, {', '.join(columns)})")
    db.execute(f"INSERT INTO t VALUES (1{', 2, 3' * (len(columns) // 2)})")
    connector.catch_up()
    connector.assert_replay_matches(exact=True)


def test_every_collation_is_known(db: Database, connector: Connector) -> None:
    name, view = ("collation_name", "collations")
    if db.server.is_mariadb:
        name, view = ("full_collation_name", "collation_character_set_applicability")
    collations = db.query(f"SELECT {name}, character_set_name FROM information_schema.{view} WHERE {name} <> 'binary'")
    for first in range(0, len(collations), 150):
        some = collations[first : first + 150]
        columns = ", ".join(f"`{name}` TINYTEXT CHARACTER SET {charset} COLLATE {name}" for name, charset in some)
        values = ", ".join(f"CONVERT('a\x7f\x85éжあ' USING {charset})" for _, charset in some)
        db.execute(f"CREATE TABLE t{first} ({columns})", f"INSERT IGNORE INTO t{first} VALUES ({values})")
    connector.catch_up()
    connector.assert_replay_matches(exact=True)
