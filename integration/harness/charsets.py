"""Asks a server which byte sequences are characters of a character set, and what it converts them to."""

import json
from itertools import product

from harness.database import Session

UNICODE = frozenset({"utf8mb3", "utf8mb4", "ucs2", "utf16", "utf16le", "utf32"})

SINGLES = [bytes([byte]) for byte in range(256)]
PAIRS = [bytes(pair) for pair in product(range(0x80, 0x100), range(256))]


def gb18030_quads(leads: range) -> list[bytes]:
    digits = range(0x30, 0x3A)
    return [bytes(quad) for quad in product(leads, digits, range(0x81, 0xFF), digits)]


def candidates(charset: str, max_length: int) -> list[bytes]:
    """Every sequence that might be a character, less those beyond the Basic Multilingual Plane."""
    if max_length == 1:
        return SINGLES
    longer = {
        "ujis": [b"\x8f" + pair for pair in PAIRS],
        "eucjpms": [b"\x8f" + pair for pair in PAIRS],
        "gb18030": gb18030_quads(range(0x81, 0x85)),
    }
    return SINGLES + PAIRS + longer.get(charset, [])


def max_lengths(session: Session) -> dict[str, int]:
    return dict(session.query("SELECT character_set_name, maxlen FROM information_schema.character_sets ORDER BY 1"))


def single_byte_characters(session: Session, charset: str, collation: str | None = None) -> dict[bytes, str]:
    """In a single-byte set every byte is a character, though it may convert to '?'."""
    collate = f" COLLATE {collation}" if collation else ""
    text = session.value(f"SELECT CONVERT(_{charset} X'{bytes(range(256)).hex()}'{collate} USING utf8mb4)")
    return dict(zip(SINGLES, text, strict=True))


def characters(session: Session, charset: str, sequences: list[bytes]) -> dict[bytes, str]:
    """Those of the sequences that are one well-formed character, with their conversions."""
    text = f"CONVERT(UNHEX(h) USING {charset})"
    rows = session.query(
        f"SELECT h, CONVERT({text} USING utf8mb4) "
        "FROM JSON_TABLE(%s, '$[*]' COLUMNS (h VARCHAR(8) CHARACTER SET ascii PATH '$')) AS sequences "
        f"WHERE CHAR_LENGTH({text}) = 1 AND CAST({text} AS BINARY) = UNHEX(h)",
        json.dumps([sequence.hex() for sequence in sequences]),
    )
    # MySQL lets a lone eucjpms lead byte through, and converts it to nothing.
    return {bytes.fromhex(sequence): character for sequence, character in rows if character}
