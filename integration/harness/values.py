"""Brings a value from SELECT and one from Avro into the same form. Temporal values become days or microseconds."""

import json
import struct
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

from harness.database import quoted
from harness.registry import not_null

Convert = Callable[[Any], Any]

EPOCH = datetime(1970, 1, 1)
MICROSECOND = timedelta(microseconds=1)
INTEGERS = {"tinyint", "smallint", "mediumint", "int", "bigint", "year", "bit"}
TEMPORALS = {"date", "datetime", "timestamp", "time"}
SPATIAL_ENDINGS = ("geometry", "point", "linestring", "polygon", "collection")


def temporal(text: str, sql_type: str) -> int | str:
    """Days or microseconds; the text itself where no calendar has that date."""
    if sql_type == "time":
        hours, minutes, seconds = text.lstrip("-").split(":")
        micros = int((int(hours) * 3600 + int(minutes) * 60 + Decimal(seconds)) * 1_000_000)
        return -micros if text.startswith("-") else micros
    try:
        if sql_type == "date":
            return (date.fromisoformat(text) - EPOCH.date()).days
        return (datetime.fromisoformat(text) - EPOCH) // MICROSECOND
    except ValueError:
        return text


def normalised_json(text: str) -> str:
    return json.dumps(json.loads(text, parse_float=lambda s: str(Decimal(s).normalize())), sort_keys=True)


@dataclass(frozen=True)
class Column:
    name: str
    sql_type: str

    @property
    def expression(self) -> str:
        """What to SELECT, so that the client library rounds and rejects nothing."""
        name = quoted(self.name)
        if self.sql_type in TEMPORALS:
            return f"CAST({name} AS CHAR)"
        if self.sql_type.endswith(SPATIAL_ENDINGS) or self.sql_type == "vector":
            return f"CAST({name} AS BINARY)"
        return f"{name} + 0e0" if self.sql_type in ("float", "double") else name

    def comparable(self, exact_json: bool) -> Convert | None:
        """The last step, for both sides. None where the value is comparable as it is."""
        sql_type = self.sql_type
        if sql_type in TEMPORALS:
            return lambda value: temporal(value, sql_type) if isinstance(value, str) else value
        if sql_type in INTEGERS:
            return lambda value: int.from_bytes(value, "big") if isinstance(value, bytes) else int(value)
        if sql_type in ("enum", "set"):
            return lambda value: value.decode() if isinstance(value, bytes) else value
        return normalised_json if sql_type == "json" and not exact_json else None


def semantic_type(schema: Any) -> str:
    schema = not_null(schema)
    return str(schema.get("logicalType") or schema.get("connect.name", "")) if isinstance(schema, dict) else ""


def from_avro(schema: Any) -> Convert | None:
    """Turns a stored value of this schema, in either type mapping, into what SELECT gives. None if it already is."""
    kind, schema = semantic_type(schema), not_null(schema)
    base = schema["type"] if isinstance(schema, dict) else schema
    if kind == "decimal":
        scale = schema.get("scale", 0)
        return lambda value: Decimal(f"{int.from_bytes(value, 'big', signed=True)}e-{scale}")
    if kind.endswith(("-millis", ".Timestamp")):
        return lambda value: value * 1000
    if kind.endswith(".ZonedTimestamp"):
        return lambda value: (datetime.fromisoformat(value).replace(tzinfo=None) - EPOCH) // MICROSECOND
    if kind.endswith(".Bits"):
        return lambda value: int.from_bytes(value, "little")
    if base == "array":
        return lambda value: struct.pack(f"<{len(value)}f", *value)
    if base in ("boolean", "int", "long", "float", "double", "bytes", "string"):
        return None
    # A record, or the name of one defined earlier: only spatial values are records.
    return lambda value: struct.pack("<I", value["srid"] or 0) + value["wkb"]
