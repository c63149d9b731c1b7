"""Rewrites src/table/charsets/ from the answers of the running stack's three database servers.

    make stack-up && cd integration && "$(stack/python)/python" -m tools.charsets

collations.txt has a line for each character set: its name, its longest character in bytes, and its collation ids.

tables.bin has an entry for each set but binary and the Unicode encodings:

    u8 name length, name, u32 LE size, zlib stream of that size

The stream holds u16 LE code points, as CONVERT(... USING utf8mb4) gives them: '?' for a character without a mapping,
and 0xFFFF for bytes that are no character of that length. Its sections are:

    256     every set          single bytes
    32768   multi-byte sets    pairs, at (lead - 0x80) * 256 + trail
    32768   ujis, eucjpms      the pair after 0x8F, indexed alike
    50400   gb18030            four bytes, at (((b1 - 0x81) * 10 + b2 - 0x30) * 126 + b3 - 0x81) * 10 + b4 - 0x30

Where MariaDB converts differently from MySQL, its table follows under the name NAME@mariadb. A collation that
converts differently from the rest of its set (latin2_czech_cs does) appears in both files as a set of its own.
gb18030's 0x8431A439 really is U+FFFF.
"""

import struct
import zlib

from harness import charsets, stack
from harness.database import Session

OUTPUT = stack.ROOT / "src" / "table" / "charsets"
NO_CHARACTER = 0xFFFF


def packed(sequences: list[bytes], known: dict[bytes, str]) -> bytes:
    points = [ord(known[sequence]) if sequence in known else NO_CHARACTER for sequence in sequences]
    return struct.pack(f"<{len(points)}H", *points)


def collation_ids(session: Session, is_mariadb: bool) -> list[tuple[str, int]]:
    # MariaDB's UCA 14 collations serve several sets, and have an id only in combination with one.
    views = ["collations", "collation_character_set_applicability"] if is_mariadb else ["collations"]
    select = "SELECT character_set_name, id FROM information_schema.{} WHERE id IS NOT NULL"
    return [(charset, id_) for view in views for charset, id_ in session.query(select.format(view))]


def deviant_collations(session: Session) -> dict[str, tuple[int, bytes]]:
    """The id and table of each single-byte collation that has a conversion of its own."""
    found = {}
    for collation, id_, charset in session.query(
        "SELECT collation_name, id, character_set_name FROM information_schema.collations "
        "JOIN information_schema.character_sets USING (character_set_name) "
        "WHERE maxlen = 1 AND character_set_name <> 'binary'"
    ):
        own = charsets.single_byte_characters(session, charset, collation)
        if own != charsets.single_byte_characters(session, charset):
            found[collation] = id_, packed(charsets.SINGLES, own)
    return found


def collations_text(sessions: dict[str, Session]) -> str:
    owners: dict[int, str] = {}
    lengths: dict[str, int] = {}
    for flavour, session in sessions.items():
        for charset, length in charsets.max_lengths(session).items():
            assert lengths.setdefault(charset, length) == length, f"the servers disagree on the width of {charset}"
        for charset, id_ in collation_ids(session, flavour != "mysql"):
            assert owners.setdefault(id_, charset) == charset, f"collation {id_} is {owners[id_]} and {charset}"
    for session in sessions.values():
        for collation, (id_, _) in deviant_collations(session).items():
            owners[id_], lengths[collation] = collation, 1
    lines = (
        [charset, length, *sorted(id_ for id_, owner in owners.items() if owner == charset)]
        for charset, length in sorted(lengths.items())
    )
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


def tables(session: Session) -> dict[str, bytes]:
    found = {collation: points for collation, (_, points) in deviant_collations(session).items()}
    for charset, max_length in charsets.max_lengths(session).items():
        if charset == "binary" or charset in charsets.UNICODE:
            continue
        sequences = charsets.candidates(charset, max_length)
        if max_length == 1:
            found[charset] = packed(sequences, charsets.single_byte_characters(session, charset))
        else:
            found[charset] = packed(sequences, charsets.characters(session, charset, sequences))
    return found


def entry(name: str, points: bytes) -> bytes:
    stream = zlib.compress(points, 9)
    return bytes([len(name)]) + name.encode() + struct.pack("<I", len(stream)) + stream


def main() -> None:
    sessions = {flavour: stack.shared_server(flavour).session() for flavour in stack.FLAVOURS}
    mysql, mariadb = tables(sessions["mysql"]), tables(sessions["mariadb"])
    assert mariadb == tables(sessions["mariadb11"]), "the two MariaDB versions convert differently"
    entries = mariadb | mysql
    entries |= {f"{name}@mariadb": points for name, points in mariadb.items() if points != entries[name]}
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / "collations.txt").write_text(collations_text(sessions))
    (OUTPUT / "tables.bin").write_bytes(b"".join(entry(name, entries[name]) for name in sorted(entries)))
    print("wrote", *sorted(entries))


if __name__ == "__main__":
    main()
