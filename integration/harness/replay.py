"""Replays a database's topics as a consumer would, and compares the outcome with SELECT, value by value.

    python -m harness.replay --db-port 3306 --database shop --prefix app --kafka HOST:PORT --registry URL

Reads committed records only, and understands both type mappings. With `types: avro`, a JSON column must match as text.
Exits 0 if every table matches. With --exact, a record that does not follow from the one before it (a duplicate, a
gap, a wrong `before`) is a fault too; use it where the stream began before the first row. Across a change of
schema, it checks that the row existed but not what it held.

Each row must have the table's present columns, unless --by-name allows rows of older schemas. Their fields are then
matched by name: one that a record lacks is null, and one that the table has lost is ignored. Keys of different
schemas are then different keys, as they are to Kafka, and each row must stand under the key that its table has now.

Topics may be Avro or JSON, flat or merged. JSON does not tell its type mapping, nor a flat record its added fields, so
these come from the connector's configuration (--config). A flat record belongs to the table that its key names, if it
is merged, or else its topic. Flat records have no `before` for --exact to check.
"""

import argparse
import gc
import json
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from harness.database import Database, Row, Server, quoted
from harness.json_values import Declared, from_json
from harness.topics import Record, Topics, avro_row_fields, decode, is_avro
from harness.values import Column, Convert, from_avro, semantic_type

SHARD_FIELD = "__dbz__physicalTableIdentifier"
# Gives the database and table of a flat record, or None if it is no table's.
Owner = Callable[[Record], tuple[str, str] | None]


class Surplus(NamedTuple):
    """Whole rows that only one side has, so a row with a wrong value counts on both."""

    in_table: int
    in_topic: int


@dataclass
class Outcome:
    rows: int = 0  # that SELECT shows
    changes: int = 0  # replayed, tombstones aside
    faults: list[str] = field(default_factory=list)
    surplus: dict[str, Surplus] = field(default_factory=dict)  # by table


class Image(NamedTuple):
    """A row as it is stored, with the text of its impossible dates put back. Converting waits until the end."""

    schema_id: int  # negative for JSON, where the replay numbers the layouts that it meets
    values: Row


@dataclass
class Partition:
    keyed: dict[bytes, Image] = field(default_factory=dict)
    keyless: Counter[Image] = field(default_factory=Counter)


def _shard_fields(config: Mapping[str, Any]) -> set[str]:
    """The names that the key field of a merged topic may have."""
    rules = config.get("records", {}).get("tables", []) + config.get("kafka", {}).get("topics", {}).get("rename", [])
    return {SHARD_FIELD} | {r["merge"].get("field", SHARD_FIELD) for r in rules if isinstance(r.get("merge"), dict)}


def _is_document(raw: bytes | None) -> bool:
    return raw is not None and raw[:1] in (b"\0", b"{")


def _converted(rows: Iterable[Row], steps: list[Convert | None]) -> Iterator[Row]:
    needed = [(index, step) for index, step in enumerate(steps) if step]
    for row in rows:
        values = list(row)
        for index, step in needed:
            if values[index] is not None:
                values[index] = step(values[index])
        yield tuple(values)


def _rearranged(rows: Iterable[Row], places: Sequence[int | None]) -> Iterator[Row]:
    for row in rows:
        yield tuple(None if place is None else row[place] for place in places)


def _possible_keys(db: Database, table: str) -> list[set[str]]:
    """The primary key; or else any unique index, or no key at all."""
    indexes: dict[str, set[str]] = defaultdict(set)
    for index, column in db.query(
        "SELECT index_name, column_name FROM information_schema.statistics WHERE table_schema = %s "
        "AND table_name = %s AND NOT non_unique",
        *(db.name, table),
    ):
        indexes[index].add(column)
    return [indexes["PRIMARY"]] if "PRIMARY" in indexes else [*indexes.values(), set()]


class Replay:
    def __init__(
        self, topics: Topics, exact: bool, by_name: bool = False, config: Mapping[str, Any] | None = None
    ) -> None:
        self.topics, self.exact, self.by_name = topics, exact, by_name
        self.config = config or {}
        self.shard_fields = _shard_fields(self.config)
        self.outcome = Outcome()
        self.tables: dict[str, dict[int, Partition]] = defaultdict(lambda: defaultdict(Partition))
        self.owners: dict[str, str] = {}
        self.json_layouts: dict[str, int] = {}
        self.json_fields: dict[int, list[Any]] = {}
        self.is_merged: dict[str, bool] = {}  # by topic
        self.shards: dict[tuple[str, bytes], tuple[str, str]] = {}  # by merged topic and key
        self.merged_tables: set[str] = set()
        self.flat_tables: set[str] = set()

    def read(self, prefix: str, database: str, owner: Owner | None = None) -> None:
        for record in self.topics.stream(self.topics.names(prefix + ".")):
            is_row = _is_document(record.raw_value) and isinstance(record.value, dict)
            if is_row and record.is_envelope:
                self.check_shard(record, (record.source["db"], record.source["table"]))
                if record.source["db"] == database:
                    self.apply(record)
            elif is_row or self.flat_tables:
                found = owner(record) if owner else self.named_table(record, prefix)
                if found and found[0] == database and (is_row or found[1] in self.flat_tables):
                    self.check_shard(record, found)
                    self.apply_flat(record, found[1])

    def shard(self, record: Record) -> str | None:
        key = record.key if _is_document(record.raw_key) else None
        return next((key[name] for name in self.shard_fields if isinstance(key, dict) and name in key), None)

    def named_table(self, record: Record, prefix: str) -> tuple[str, str] | None:
        database, _, table = (self.shard(record) or record.topic).removeprefix(prefix + ".").partition(".")
        return (database, table) if table else None

    def check_shard(self, record: Record, table: tuple[str, str]) -> None:
        """A consumer of a merged topic tells its tables apart by the key alone."""
        if record.raw_key is not None and record.topic not in self.is_merged:
            self.is_merged[record.topic] = self.shard(record) is not None
        if not self.is_merged.get(record.topic):
            return
        self.merged_tables.add(table[1])
        if record.raw_key is None:
            if record.is_envelope and record.op == "t":
                self.outcome.faults.append(f"{table[1]}: the truncate at {record} would empty the other shards too")
        elif (other := self.shards.setdefault((record.topic, record.raw_key), table)) != table:
            self.outcome.faults.append(f"{table} shares the key {record.key} with {other}")

    def image(self, record: Record, side: str, row: Any) -> Image | None:
        if row is None:
            return None
        if original := record.headers.get("rowcast.original"):
            row = row | (json.loads(original).get(side) or {})
        if is_avro(record.raw_value or b""):
            return Image(record.schema_id, tuple(row.values()))
        schemas = record.fields if record.schema else {}
        fields = [{"name": name, "connect": schemas.get(name)} for name in row]
        layout = self.json_layouts.setdefault(repr(fields), -1 - len(self.json_layouts))
        self.json_fields[layout] = fields
        return Image(layout, tuple(row.values()))

    def identity(self, raw_key: bytes) -> bytes:
        return raw_key[5:] if is_avro(raw_key) and not self.by_name else raw_key

    def apply(self, record: Record) -> None:
        self.outcome.changes += 1
        table, faults = record.source["table"], self.outcome.faults
        if self.owners.setdefault(record.topic, table) != table and not self.is_merged.get(record.topic):
            faults.append(f"{table} shares a topic with {self.owners[record.topic]}")
        before, after = self.image(record, "before", record.before), self.image(record, "after", record.after)
        partition = self.tables[table][record.partition]
        if record.op == "t":  # One marker per partition; each clears what that partition delivered.
            del self.tables[table][record.partition]
        elif record.raw_key is None:
            if before:
                partition.keyless[self.plain(before)] -= 1
                if self.exact and partition.keyless[self.plain(before)] < 0:
                    faults.append(f"{table}: '{record.op}' at {record} of a row that is not there")
            if after:
                partition.keyless[self.plain(after)] += 1
        else:
            key = self.identity(record.raw_key)
            held = partition.keyed.pop(key, None)
            altered = held and before and held.schema_id != before.schema_id
            if self.exact and held != before and not altered:
                faults.append(f"{table}: '{record.op}' at {record} for {record.key} does not follow from the last")
            if after:
                partition.keyed[key] = after

    def apply_flat(self, record: Record, table: str) -> None:
        """A delete is a null value, JSON's null, or the old row with `__deleted`."""
        self.outcome.changes += record.value is not None
        self.flat_tables.add(table)
        partition = self.tables[table][record.partition]
        is_delete = record.value is None or record.value.get("__deleted") == "true"
        image = self.image(record, "before" if is_delete else "after", record.value)
        if record.raw_key is None:
            if image:
                partition.keyless[self.plain(image)] += -1 if is_delete else 1
        elif image and not is_delete:
            partition.keyed[self.identity(record.raw_key)] = image
        else:
            partition.keyed.pop(self.identity(record.raw_key), None)

    def fields(self, schema_id: int) -> list[Any]:
        return self.json_fields.get(schema_id) or avro_row_fields(self.topics.registry.schema(schema_id))

    def places(self, table: str, fields: list[Any], columns: list[Column]) -> Sequence[int | None] | None:
        """Each column's place among the fields. None if they do not fit."""
        names = [f["name"] for f in fields]
        if self.by_name or table in self.merged_tables:
            names = [f.get("sqlName", f["name"]) for f in fields]
            return [names.index(column.name) if column.name in names else None for column in columns]
        prefixes = ("__deleted", self.config.get("records", {}).get("flat", {}).get("field_prefix", "__"))
        is_added = [table in self.flat_tables and name.startswith(prefixes) for name in names[len(columns) :]]
        return range(len(columns)) if len(names) >= len(columns) and all(is_added) else None

    @staticmethod
    def plain(image: Image) -> Image:
        """Hashable: spatial values and vectors are frozen."""
        frozen: dict[type, type] = {dict: _FrozenRecord, list: tuple}
        return Image(image.schema_id, tuple(frozen[type(v)](v) if type(v) in frozen else v for v in image.values))

    def check_keys(self, db: Database, table: str) -> None:
        """By value, since a key's field keeps its name when its column is renamed."""
        possible = _possible_keys(db, table)
        for partition in self.tables[table].values():
            for raw_key, image in partition.keyed.items():
                key = {k: v for k, v in decode(raw_key, self.topics.registry).items() if k not in self.shard_fields}
                row = dict(zip((f["name"] for f in self.fields(image.schema_id)), image.values, strict=True))
                if Counter(key.values()) not in [Counter(map(row.get, columns)) for columns in possible]:
                    self.outcome.faults.append(f"{table}: a row is left under its former key {key}")

    def step(self, field: Any, column: Declared) -> Convert | None:
        return from_avro(field["type"]) if "type" in field else from_json(column, field["connect"], self.config)

    def check(self, db: Database, table: str) -> None:
        if self.by_name:
            self.check_keys(db, table)
        described = db.query(
            "SELECT column_name, data_type, column_type, numeric_scale, datetime_precision "
            "FROM information_schema.columns WHERE table_schema = %s AND table_name = %s AND BINARY table_name = %s "
            "ORDER BY ordinal_position",
            *(db.name, table, table),
        )
        columns, declared = [Column(*row[:2]) for row in described], [Declared(*row[1:]) for row in described]
        keyed: dict[int, list[Row]] = defaultdict(list)
        keyless: dict[int, list[Row]] = defaultdict(list)
        removed: dict[int, list[Row]] = defaultdict(list)
        for partition in self.tables.pop(table, {}).values():
            for image in partition.keyed.values():
                keyed[image.schema_id].append(image.values)
            for image in partition.keyless.elements():
                keyless[image.schema_id].append(image.values)
            # A keyless row may be written under one schema and removed under the next.
            for image in (-partition.keyless).elements():
                removed[image.schema_id].append(image.values)

        types = (f.get("type") for id_ in (*keyed, *keyless) for f in self.fields(id_))
        is_debezium = self.config.get("types") == "debezium"
        exact_json = not is_debezium and not any(semantic_type(type_).endswith(".Json") for type_ in types)
        last_steps = [column.comparable(exact_json) for column in columns]
        selected = db.query(f"SELECT {', '.join(c.expression for c in columns)} FROM {quoted(table)}")
        want = Counter(_converted(selected, last_steps))
        self.outcome.rows += len(selected)

        got: Counter[Row] = Counter()
        for images, count in ((keyless, got.update), (removed, got.subtract), (keyed, got.update)):
            if images is keyed and keyed and self.by_name:
                got += Counter()  # Drops what is below zero: a delete without a key removes no row that has one.
            for id_, rows in images.items():
                fields = self.fields(id_)
                places = self.places(table, fields, columns)
                if places is None:
                    self.outcome.faults.append(f"{table}: {len(fields)} fields for {len(columns)} columns")
                    return
                steps = [None if at is None else self.step(fields[at], declared[n]) for n, at in enumerate(places)]
                values = _converted(rows if places == range(len(fields)) else _rearranged(rows, places), steps)
                count(_converted(values, last_steps))
        # A row without a key can be deleted more often than it came, and must then come so much more often to show.
        lacking = sum(max(0, count - got[row]) for row, count in want.items())
        self.outcome.surplus[table] = Surplus(lacking, (+got - want).total())
        if fault := _difference(columns, want, +got):
            self.outcome.faults.append(f"{table}: {fault}")


class _FrozenRecord(dict[str, Any]):
    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.values()))


def _contrast(want: object, got: object) -> str:
    """Both values, from just before where they first differ."""
    a, b = repr(want), repr(got)
    same = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    start = max(0, same - 40)
    return f"want {a[start : start + 100]}, got {b[start : start + 100]}"


def _difference(columns: list[Column], want: Counter[Row], got: Counter[Row]) -> str | None:
    missing, extra = list((want - got).elements()), list((got - want).elements())
    if missing and extra:
        nearest = max(extra[:1000], key=lambda row: sum(a == b for a, b in zip(row, missing[0], strict=True)))
        differ = [
            f"{c.name}: {_contrast(a, b)}" for c, a, b in zip(columns, missing[0], nearest, strict=True) if a != b
        ]
        return f"{len(missing)} rows differ; at {columns[0].name} = {missing[0][0]!r:.40}, {'; '.join(differ[:3])}"
    if missing or extra:
        return f"{len(missing)} rows missing, {len(extra)} extra, e.g. {(missing or extra)[0]!r:.120}"
    return None


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Scanning millions of live rows for cycles would take longer than the replay."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def compare(
    db: Database,
    topics: Topics,
    prefix: str,
    exact: bool = False,
    by_name: bool = False,
    exclude: Sequence[str] = (),
    config: Mapping[str, Any] | None = None,
    owner: Owner | None = None,
) -> Outcome:
    """Compares every table that the database now has, but for those that `exclude` names as `source.exclude` does.

    `owner` is for flat records whose topic and key do not name their table as `<prefix>.<database>.<table>`.
    """
    replay, reader = Replay(topics, exact, by_name, config), Database(db.server, db.name)
    with _without_garbage_collection():
        replay.read(prefix, db.name, owner)
        for (table,) in reader.query(
            "SELECT table_name FROM information_schema.tables WHERE table_schema = %s "
            "AND table_type IN ('BASE TABLE', 'SYSTEM VERSIONED')",
            db.name,
        ):
            if not any(fnmatchcase(f"{db.name}.{table}", pattern) for pattern in exclude):
                replay.check(reader, table)
    reader.close()
    return replay.outcome


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("db-port", "database", "prefix", "kafka", "registry"):
        parser.add_argument(f"--{name}", required=True)
    parser.add_argument("--exact", action="store_true")
    parser.add_argument("--by-name", action="store_true")
    parser.add_argument("--config", type=Path)
    args = parser.parse_args()
    config = args.config and yaml.safe_load(args.config.read_text())
    # Only the port is used: the comparison is the same on every flavour.
    db = Database(Server("mysql", int(args.db_port), Path()), args.database)
    outcome = compare(db, Topics(args.kafka, args.registry), args.prefix, args.exact, args.by_name, config=config)
    print("\n".join(outcome.faults[:20]) or f"{outcome.rows} rows match")
    return 1 if outcome.faults or not outcome.rows else 0


if __name__ == "__main__":
    sys.exit(main())
