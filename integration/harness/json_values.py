"""Reads JSON records, and brings their values into the form that `values` gives Avro's."""

import json
import struct
from base64 import b64decode
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any

from harness.values import EPOCH, MICROSECOND, SPATIAL_ENDINGS, Convert


class Number(float):
    """A JSON number with a fraction or an exponent. `text` has the digits that a float loses."""

    text: str

    def __new__(cls, text: str) -> "Number":
        number = super().__new__(cls, text)
        number.text = text
        return number


def unwrap(raw: bytes) -> tuple[Any, Any]:
    """Connect's schema, or None without that wrapper, and the payload."""
    parsed = json.loads(raw, parse_float=Number)
    if isinstance(parsed, dict) and list(parsed) == ["schema", "payload"]:
        return parsed["schema"], parsed["payload"]
    return None, parsed


def connect_row_fields(schema: Any) -> list[Any]:
    """The fields of the row in Connect's schema of an envelope or of a flat record."""
    first = schema["fields"][0]
    return list((first if first["field"] == "before" and first["type"] == "struct" else schema)["fields"])


@dataclass(frozen=True)
class Declared:
    """A column's type, which a consumer must know where the records have no schema."""

    data_type: str
    column_type: str
    scale: int | None
    fraction_digits: int | None

    @property
    def override_name(self) -> str:
        """As in `records.type_overrides`."""
        return self.data_type + " unsigned" * ("unsigned" in self.column_type)


def from_json(column: Declared, schema: Any, config: Mapping[str, Any]) -> Convert | None:
    """Turns a JSON value into what SELECT gives. None if it already is.

    `schema` is Connect's for the field, if the record had one, and `config` the connector's.
    """
    kind, is_connect = column.data_type, config.get("types") == "debezium"
    override = config.get("records", {}).get("type_overrides", {}).get(column.override_name)
    name = (schema or {}).get("name", "")
    binary: Convert = _base64 if is_connect else _prefixed_hex

    if override in ("hex", "base64"):
        return bytes.fromhex if override == "hex" else _base64
    if kind == "decimal" or override == "decimal" or name.endswith(".Decimal"):
        scale = int(schema["parameters"]["scale"]) if name.endswith(".Decimal") else column.scale or 0
        return lambda value: _decimal(value, scale if is_connect and override != "string" else None)
    if kind == "float":
        return lambda value: struct.unpack("f", struct.pack("f", float(value)))[0]
    if kind in ("datetime", "timestamp", "time"):
        by_digits = is_connect and kind == "datetime" and (column.fraction_digits or 0) <= 3
        in_millis = name.endswith((".Timestamp", ".Time")) if name else by_digits or override == "millis"
        return lambda value: _temporal(value, 1000 if in_millis else 1)
    if kind == "bit" and is_connect:
        return lambda value: int.from_bytes(_base64(value), "little") if isinstance(value, str) else value
    if kind.endswith(("binary", "blob")):
        return binary
    if kind.endswith(SPATIAL_ENDINGS):
        return lambda value: struct.pack("<I", value["srid"] or 0) + binary(value["wkb"])
    if kind == "vector":
        return lambda value: struct.pack(f"<{len(value)}f", *value)
    return None


def _base64(text: str) -> bytes:
    return b64decode(text, validate=True)


def _prefixed_hex(text: str) -> bytes:
    assert text.startswith("0x"), f"{text!r:.40} is not 0x and hex digits"
    return bytes.fromhex(text[2:])


def _decimal(value: Any, base64_scale: int | None) -> Decimal:
    if isinstance(value, str) and base64_scale is not None:
        return Decimal(f"{int.from_bytes(_base64(value), 'big', signed=True)}e-{base64_scale}")
    return Decimal(value.text if isinstance(value, Number) else value)


def _temporal(value: int | str, micros_per_tick: int) -> int | str:
    if isinstance(value, int):
        return value * micros_per_tick
    if value.endswith("Z"):
        return (datetime.fromisoformat(value).replace(tzinfo=None) - EPOCH) // MICROSECOND
    return value
