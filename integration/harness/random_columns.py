"""Random column types, each with values at its boundaries and the types that it can be widened to."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random


@dataclass(frozen=True)
class ColumnType:
    sql: str
    value: Callable[[], str]  # an SQL expression; the session is not strict, so it may be clipped
    wider: Callable[[], "ColumnType"] | None = None
    fit_for_key: bool = False
    has_zero: bool = True  # whether existing rows can take it as a new NOT NULL column


INTEGER_BITS = {"TINYINT": 8, "SMALLINT": 16, "MEDIUMINT": 24, "INT": 32, "BIGINT": 64}
CHARSETS = ["utf8mb4", "utf8mb3", "latin1", "ascii", "cp1251", "swe7", "gbk", "sjis", "ujis", "ucs2", "utf16", "utf32"]
LETTERS = "aZ09 ,{~\t\0éß€жΩ中あｱ한🌲"
DAYS = ["0000-00-00", "0000-01-01", "0001-01-01", "1582-10-10", "1900-02-29", "1969-12-31", "1970-01-01", "2000-02-29"]
DAYS += ["2019-00-00", "2019-05-00", "2023-02-31", "2038-01-19", "9999-12-31"]
FRACTIONS = ["", ".000001", ".01", ".1", ".123456", ".5", ".999999"]
SHAPES = ["POINT(1 -2.5)", "LINESTRING(0 0,1 1)", "POLYGON((0 0,1 0,1 1,0 0))", "GEOMETRYCOLLECTION(POINT(0 0))"]


class ColumnTypes:
    def __init__(self, random: Random, flavour: str) -> None:
        self.random, self.flavour = random, flavour

    def any(self) -> ColumnType:
        makers: list[Callable[[], ColumnType]] = [self.integer, self.integer, self.decimal, self.real, self.bit]
        makers += [self.year, self.date, self.datetime, self.timestamp, self.time, self.text, self.text, self.binary]
        makers += [self.labels, self.json, self.spatial, self.vendor]
        return self.random.choice(makers)()

    def one_of(self, *values: object) -> Callable[[], str]:
        return lambda: str(self.random.choice(values))

    def integer(self, least_bits: int = 8, unsigned: bool | None = None) -> ColumnType:
        random = self.random
        name, bits = random.choice([item for item in INTEGER_BITS.items() if item[1] >= least_bits])
        unsigned = random.random() < 0.5 if unsigned is None else unsigned
        low, high = (0, 2**bits - 1) if unsigned else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        edges = [low, low + 1, 0, 1, 63, 64, high // 2, high // 2 + 1, high]
        return ColumnType(
            name + " UNSIGNED" * unsigned,
            lambda: str(random.choice([*edges, random.randint(low, high), random.randint(low, high)])),
            lambda: self.integer(bits, unsigned),
            fit_for_key=True,
        )

    def decimal(self, least_whole: int = 0, least_scale: int = 0) -> ColumnType:
        random = self.random
        scale = random.randint(least_scale, min(30, 65 - least_whole))
        whole = random.randint(max(least_whole, 0 if scale else 1), 65 - scale)

        def digits(count: int) -> str:
            return "".join(random.choices(random.choice(["9", "0", "0001", "0123456789"]), k=count))

        return ColumnType(
            f"DECIMAL({whole + scale},{scale})",
            lambda: (
                f"'{random.choice('+-')}0{digits(random.choice([whole, random.randint(0, whole)]))}.{digits(scale)}'"
            ),
            lambda: self.decimal(whole, scale),
        )

    def real(self) -> ColumnType:
        double = ColumnType("DOUBLE", self.one_of(0, 0.1, -1.5, 5e-324, 1.7976931348623157e308, -1e-300))
        single = ColumnType("FLOAT", self.one_of(0, 0.1, -1.5, 1e-45, 3.402823466e38, 16777217), lambda: double)
        return self.random.choice([single, double])

    def bit(self, least: int = 1) -> ColumnType:
        bits = self.random.choice([least, self.random.randint(least, 64)])
        values = self.one_of(0, 1, 2**bits - 1, 2 ** (bits - 1), self.random.getrandbits(bits))
        return ColumnType(f"BIT({bits})", values, lambda: self.bit(bits))

    def year(self) -> ColumnType:
        return ColumnType("YEAR", self.one_of(0, 1901, 1970, 2000, 2155), fit_for_key=True)

    def date(self) -> ColumnType:
        return ColumnType("DATE", lambda: f"'{self.random.choice(DAYS)}'", self.datetime, fit_for_key=True)

    def _fractional(self, name: str, wholes: list[str], least_digits: int = 0) -> ColumnType:
        digits = self.random.randint(least_digits, 6)
        return ColumnType(
            f"{name}({digits})",
            lambda: f"'{self.random.choice(wholes)}{self.random.choice(FRACTIONS)}'",
            lambda: self._fractional(name, wholes, digits),
            fit_for_key=True,
        )

    def datetime(self) -> ColumnType:
        return self._fractional("DATETIME", [f"{day} {at}" for day in DAYS for at in ("00:00:00", "23:59:59")])

    def timestamp(self) -> ColumnType:
        wholes = ["0000-00-00 00:00:00", "1970-01-01 00:00:01", "2024-02-29 23:59:59", "2038-01-19 03:14:07"]
        return self._fractional("TIMESTAMP", wholes)

    def time(self) -> ColumnType:
        wholes = ["00:00:00", "00:00:01", "00:59:59", "24:00:00", "838:59:58", "838:59:59"]
        return self._fractional("TIME", [sign + whole for sign in ("", "-") for whole in wholes])

    def _length(self, longest: int) -> int:
        return self.random.choice([0, 1, longest, self.random.randint(0, longest)])

    def _string(self, sql: str, length: int, charset: str, wider: Callable[[], ColumnType] | None) -> ColumnType:
        def value() -> str:
            text = "".join(self.random.choices(LETTERS, k=self._length(length)))
            return f"CONVERT(_utf8mb4 X'{text.encode().hex()}' USING {charset})"

        return ColumnType(f"{sql} CHARACTER SET {charset}", value, wider, "CHAR(" in sql and length < 100)

    def text(self) -> ColumnType:
        random = self.random
        length = random.choice([1, 5, 63, 64, 85, 86, 127, 128, 255])
        names = [f"CHAR({length})", f"VARCHAR({length})", f"VARCHAR({length})", "TINYTEXT", "TEXT", "LONGTEXT"]
        if self.flavour != "mysql":
            names.append("TEXT COMPRESSED")
        charset = random.choice(CHARSETS)
        return self._string(
            random.choice(names),
            length,
            charset,
            lambda: self._string("LONGTEXT", 400, random.choice([charset, "utf8mb4"]), None),
        )

    def binary(self) -> ColumnType:
        length = self.random.choice([1, 4, 16, 255])

        def value() -> str:
            return f"X'{bytes(self.random.choices([0, 0, 32, 97, 128, 255], k=self._length(length))).hex()}'"

        name = self.random.choice([f"BINARY({length})", f"VARBINARY({length})", "TINYBLOB", "BLOB", "MEDIUMBLOB"])
        return ColumnType(name, value, lambda: ColumnType("LONGBLOB", value), "BINARY" in name)

    def labels(self) -> ColumnType:
        kind = self.random.choice(["ENUM", "SET"])
        count = self.random.choice([1, 3, 255, 256] if kind == "ENUM" else [1, 8, 9, 17, 25, 33, 63])
        labels = [f"'é{n}'" for n in range(count)]
        self.random.shuffle(labels)
        return self._labelled(kind, labels, self.random.choice(["utf8mb4", "latin1", "utf16"]))

    def _labelled(self, kind: str, labels: list[str], charset: str) -> ColumnType:
        top = len(labels) if kind == "ENUM" else 2 ** len(labels) - 1

        def wider() -> ColumnType:
            """The others keep their order: another would respell a SET's values, and an ALTER logs no rows."""
            at, new = self.random.randint(0, len(labels)), [f"'é{len(labels)}'"] if top < 2**64 - 1 else []
            return self._labelled(kind, [*labels[:at], *new, *labels[at:]], charset)

        return ColumnType(
            f"{kind}({','.join(labels)}) CHARACTER SET {charset}",
            lambda: str(self.random.choice([0, 1, top, self.random.randint(0, top)])),
            wider,
        )

    def _json_value(self, depth: int) -> str:
        random = self.random
        if depth and random.random() < 0.7:
            items = [self._json_value(depth - 1) for _ in range(random.randint(0, 4))]
            if random.random() < 0.5:
                return f"JSON_ARRAY({', '.join(items)})"
            keys = random.sample(["", "a", "b", "aa", "é", 'q"', "long key"], len(items))
            return "JSON_OBJECT(" + ", ".join(f"'{k}', {v}" for k, v in zip(keys, items, strict=True)) + ")"
        scalars = ["NULL", "TRUE", "1.50", "DATE '2024-02-29'", "TIME '-01:02:03.4'", "'é\\n🌲'", "REPEAT('x', 200)"]
        double = f"{random.uniform(-10, 10):.{random.randint(0, 16)}f}e{random.randint(-25, 25)}"
        return random.choice([*scalars, double, double, self.integer().value()])

    def json(self) -> ColumnType:
        return ColumnType("JSON", lambda: f"JSON_ARRAY({self._json_value(3)})", has_zero=False)

    def spatial(self) -> ColumnType:
        return ColumnType(
            "GEOMETRY",
            lambda: f"ST_GeomFromText('{self.random.choice(SHAPES)}', {self.random.choice([0, 3857])})",
            has_zero=False,
        )

    def vendor(self) -> ColumnType:
        random = self.random
        if self.flavour == "mysql":
            vectors = self.one_of("STRING_TO_VECTOR('[0]')", "STRING_TO_VECTOR('[0.1,-2,3e38]')")
            return ColumnType("VECTOR(3)", vectors, has_zero=False)

        def groups() -> list[str]:
            return random.choices(["0000", "0000", "0001", "1abc", "4def", "8000", "ffff"], k=8)

        return random.choice(
            [
                ColumnType("UUID", lambda: "'{}{}-{}-1{:.3}-8{:.3}-{}{}{}'".format(*groups())),
                ColumnType("INET6", lambda: f"'{':'.join(groups())}'"),
                ColumnType("INET4", self.one_of("'0.0.0.0'", "'10.0.0.0'", "'1.2.3.32'", "'255.255.255.255'")),
            ]
        )
