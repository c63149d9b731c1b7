"""Real Flink, ClickHouse and Spark, given what `rowcast consumer` printed, and their rows compared with SELECT."""

import json
import struct
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, Protocol

from harness import stack
from harness.connector import Connector
from harness.database import Database, quoted
from harness.piped import Piped
from harness.sql_script import statements
from harness.values import INTEGERS, SPATIAL_ENDINGS, TEMPORALS, Column, normalised_json, temporal

Row = dict[str, Any]


class System(Protocol):
    name: str

    def define(self, definition: str, table: str) -> None:
        """Forgets any earlier definition, and begins to read."""

    def types(self) -> dict[str, str]: ...

    def rows(self) -> list[Row]:
        """Raises RuntimeError once the system has failed."""


class Flink:
    """One streaming job, whose changes are applied to a copy of its result."""

    name = "flink"

    def __init__(self, program: Piped) -> None:
        self._program = program
        self._output = program.directory / "none"

    def define(self, definition: str, table: str) -> None:
        self.run(f"{definition}SELECT * FROM {quoted(table)};")

    def run(self, script: str) -> None:
        """The rows are those of its last statement."""
        self._output = self._program.directory / stack.unique_name("job-")
        self._program.send({"statements": statements(script, backslash_escapes=False), "output": str(self._output)})

    def _lines(self) -> list[Any]:
        self._program.assert_alive()
        lines = self._output.read_bytes().split(b"\n")[:-1] if self._output.exists() else []
        parsed = [json.loads(line) for line in lines]
        for line in parsed:
            if "error" in line:
                raise RuntimeError(line["error"])
        return parsed

    def types(self) -> dict[str, str]:
        return {name: kind.removesuffix(" NOT NULL") for name, kind in self._lines()[0]["columns"]}

    def rows(self) -> list[Row]:
        lines = self._lines()
        held: Counter[str] = Counter()
        for change in lines[1:]:
            held[json.dumps(change["row"])] += 1 if change["kind"].startswith("+") else -1
        assert min(held.values(), default=0) >= 0, "Flink took back a row that it had not given"
        names = [name for name, _ in lines[0]["columns"]] if lines else []
        return [dict(zip(names, json.loads(row), strict=True)) for row in held.elements()]


class ClickHouse:
    name = "clickhouse"

    def __init__(self, program: Piped) -> None:
        self._program = program
        self.directory = program.directory
        self._database = self._view = ""

    def query(self, sql: str) -> list[list[Any]]:
        output = self._program.ask(sql)
        return list(json.loads(output)["data"]) if output else []

    def define(self, definition: str, table: str) -> None:
        self.forget()
        self._database = stack.unique_name("d")
        self._view = "`" + table.replace("\\", "\\\\").replace("`", "\\`") + "`"
        self.query(f"CREATE DATABASE {self._database}")
        self.query(f"USE {self._database}")
        for statement in statements(definition, backslash_escapes=True):
            try:
                self.query(statement)
            except RuntimeError as error:
                # The embedded build answers so to any Kafka table, having created it. The table then works.
                if "ENGINE = Kafka" not in statement or "Shutdown was called" not in str(error):
                    raise

    def forget(self) -> None:
        if self._database:
            self.query("USE default")
            self.query(f"DROP DATABASE {self._database} SYNC")
        self._database = ""

    def types(self) -> dict[str, str]:
        return {name: kind for name, kind, *_ in self.query(f"DESCRIBE {self._view}")}

    def rows(self) -> list[Row]:
        failures = f"SELECT arrayJoin(exceptions.text) FROM system.kafka_consumers WHERE database = '{self._database}'"
        for (failure,) in self.query(failures):
            if "DB::Exception" in failure:
                raise RuntimeError(failure[:2000])
        names = list(self.types())
        # In hexadecimal, since a String need not be text.
        rows = self.query(f"SELECT * APPLY toString APPLY hex FROM {self._view}")
        return [{n: v if v is None else bytes.fromhex(v) for n, v in zip(names, row, strict=True)} for row in rows]


class Spark:
    """Each question is a batch query over the whole topic."""

    name = "spark"

    def __init__(self, program: Piped) -> None:
        self._program = program
        self._module = ""

    def define(self, definition: str, table: str) -> None:
        self._module = definition

    def ask(self, question: str) -> Any:
        return self._program.ask({"module": self._module, "question": question})

    def types(self) -> dict[str, str]:
        return dict(self.ask("types"))

    def rows(self) -> list[Row]:
        return list(self.ask("rows"))


def define(system: System, connector: Connector, table: str) -> str:
    """Gives the system what the command prints, and returns the command's warnings."""
    printed = connector.command("consumer", f"{connector.db.name}.{table}", "--for", system.name)
    system.define(printed.stdout, table)
    return printed.log


def is_binary(sql_type: str) -> bool:
    return sql_type.endswith(("binary", "blob", *SPATIAL_ENDINGS))


def comparable(value: Any, sql_type: str) -> Any:
    """A system gives times as text, and binary values as bytes or in hexadecimal."""
    if value is None:
        return None
    if is_binary(sql_type):
        return value if isinstance(value, bytes) else bytes.fromhex(value)
    value = value.decode() if isinstance(value, bytes) else value
    if sql_type == "time" and ":" not in str(value):
        return int(value)
    if sql_type in TEMPORALS:
        assert isinstance(value, str), f"{value} is no {sql_type}"
        # Kafka Connect's Date is a midnight.
        return temporal(value.removesuffix("T00:00:00Z" if sql_type == "date" else "Z"), sql_type)
    if sql_type in INTEGERS or sql_type == "decimal":
        return Decimal({"true": 1, "false": 0}.get(value, value))
    if sql_type == "float":
        return struct.pack("f", float(value))
    if sql_type == "vector":
        return tuple(map(float, json.loads(value) if isinstance(value, str) else value)) or None
    return float(value) if sql_type == "double" else normalised_json(value) if sql_type == "json" else value


def columns_of(db: Database, table: str) -> list[Column]:
    sql = "SELECT COLUMN_NAME, DATA_TYPE FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = %s AND TABLE_NAME = %s"
    return [Column(*row) for row in db.query(f"{sql} ORDER BY ORDINAL_POSITION", db.name, table)]


def _expression(column: Column) -> str:
    name = quoted(column.name)
    if column.sql_type.endswith(SPATIAL_ENDINGS):
        return f"ST_AsBinary({name})"
    return {"bit": f"{name} + 0", "vector": f"VECTOR_TO_STRING({name})"}.get(column.sql_type, column.expression)


def _counted(rows: Iterable[Sequence[Any]], columns: Sequence[Column]) -> Counter[tuple[Any, ...]]:
    return Counter(tuple(comparable(v, c.sql_type) for v, c in zip(row, columns, strict=True)) for row in rows)


class Rows(Protocol):
    def rows(self) -> list[Row]: ...


def await_equal(system: Rows, db: Database, *tables: str, without: Sequence[str] = (), timeout: float = 90) -> None:
    """Waits until the system holds just the rows that SELECT gives for these tables together."""
    columns = [column for column in columns_of(db, tables[0]) if column.name not in without]
    selected = ", ".join(map(_expression, columns))
    expected = _counted(db.query(" UNION ALL ".join(f"SELECT {selected} FROM {quoted(t)}" for t in tables)), columns)
    assert expected, "there is no row to compare"
    deadline = time.monotonic() + timeout
    while (held := _counted(([row[c.name] for c in columns] for row in system.rows()), columns)) != expected:
        lacking, extra = list(expected - held)[:3], list(held - expected)[:3]
        assert time.monotonic() < deadline, f"it has {held.total()} of {expected.total()} rows\n{lacking=}\n{extra=}"
        time.sleep(0.3)
