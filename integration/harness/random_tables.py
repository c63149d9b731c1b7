"""A random table's life, as SQL: writes, rollbacks and the migrations that must never stop the stream."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from random import Random

from harness.random_columns import ColumnType, ColumnTypes


@dataclass
class Column:
    name: str
    type: ColumnType
    nullable: bool
    in_key: bool = False

    @property
    def definition(self) -> str:
        return f"{self.name} {self.type.sql} {'NULL' if self.nullable else 'NOT NULL'}"


class RandomTable:
    """Besides its random columns it has `serial`, which picks rows, and `rev`, which lets an UPDATE touch them all."""

    def __init__(self, name: str, random: Random, flavour: str) -> None:
        self.name, self.random = name, random
        self.types = ColumnTypes(random, flavour)
        self.names = (f"c{n}" for n in count())
        self.serials = count()
        self.key = [self.key_column() for _ in range(random.choice([0, 1, 1, 1, 2, 3]))]
        self.columns = self.key + [self.column() for _ in range(random.randint(1, 12))]
        random.shuffle(self.columns)

    def column(self) -> Column:
        return Column(next(self.names), self.types.any(), self.random.random() < 0.6)

    def key_column(self) -> Column:
        while not (type_ := self.types.any()).fit_for_key:
            pass
        return Column(next(self.names), type_, nullable=False, in_key=True)

    def value(self, column: Column) -> str:
        return "NULL" if column.nullable and self.random.random() < 0.2 else column.type.value()

    def some_rows(self) -> str:
        return f"serial MOD 4 = {self.random.randrange(4)}"

    def create(self) -> Iterator[str]:
        parts = [column.definition for column in self.columns] + ["serial INT NOT NULL", "rev INT NOT NULL DEFAULT 0"]
        if self.key:
            parts.append(f"PRIMARY KEY ({', '.join(column.name for column in self.key)})")
        yield f"CREATE TABLE {self.name} ({', '.join(parts)})"
        yield self.insert()

    def insert(self) -> str:
        rows = [
            f"({next(self.serials)}, {', '.join(map(self.value, self.columns))})"
            for _ in range(self.random.randint(1, 8))
        ]
        verb, names = self.random.choice(["INSERT IGNORE", "REPLACE"]), (column.name for column in self.columns)
        return f"{verb} INTO {self.name} (serial, {', '.join(names)}) VALUES {', '.join(rows)}"

    def update(self) -> str:
        changed = self.random.sample(self.columns, self.random.randint(1, min(4, len(self.columns))))
        assignments = ", ".join(f"{column.name} = {self.value(column)}" for column in changed)
        return f"UPDATE IGNORE {self.name} SET {assignments} WHERE {self.some_rows()}"

    def delete(self) -> str:
        return f"DELETE FROM {self.name} WHERE {self.some_rows()}"

    def write(self) -> str:
        return self.random.choices([self.insert, self.update, self.delete], [3, 4, 1])[0]()

    def transaction(self) -> Iterator[str]:
        yield from ("BEGIN", self.write(), "SAVEPOINT s", self.write())
        if self.random.random() < 0.5:
            yield from ("ROLLBACK TO s", self.write())
        yield self.random.choice(["COMMIT", "COMMIT", "ROLLBACK"])

    def migrate(self) -> Iterator[str]:
        if not self.key:  # Without a key, nothing ties a row's old shape to its new one.
            yield f"TRUNCATE {self.name}"
        yield from self.alter(self.random.choice(self.columns))
        yield f"UPDATE {self.name} SET rev = rev + 1"

    def alter(self, column: Column) -> Iterator[str]:
        alter = f"ALTER TABLE {self.name}"
        others = [other.name for other in self.columns if other is not column]
        place = self.random.choice(["FIRST", *(f"AFTER {name}" for name in others)])
        kind = self.random.choice(["add", "drop", "rename", "reorder", "widen", "widen", "nullability"])
        if kind == "add":
            added = self.column()
            added.nullable |= not added.type.has_zero
            self.columns.append(added)
            yield f"{alter} ADD {added.definition} {place}"
        elif kind == "drop" and others and not column.in_key:
            self.columns.remove(column)
            yield f"{alter} DROP {column.name}"
        elif kind == "rename":
            old, column.name = column.name, next(self.names)
            yield f"{alter} RENAME COLUMN {old} TO {column.name}"
        elif kind == "widen" and column.type.wider and (not column.in_key or "INT" in column.type.sql.split()[0]):
            column.type = column.type.wider()
            yield f"{alter} MODIFY {column.definition}"
        elif kind == "nullability" and not column.in_key:
            if column.nullable:
                yield f"DELETE FROM {self.name} WHERE {column.name} IS NULL"
            column.nullable = not column.nullable
            yield f"{alter} MODIFY {column.definition}"
        else:
            yield f"{alter} MODIFY {column.definition} {place}"

    def step(self) -> Iterator[str]:
        roll = self.random.random()
        if roll < 0.25:
            yield from self.migrate()
        elif roll < 0.4:
            yield from self.transaction()
        else:
            yield self.write()
