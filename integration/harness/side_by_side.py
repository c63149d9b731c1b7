"""Real Debezium, and Rowcast on the imported configuration, over the same log.

Both have the same name, since it is part of keys and schemas. A last transform, which the import does not see, moves
Debezium's records to topics and subjects of their own, so Rowcast gets no help from them.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from harness import stack, wait_until
from harness.connector import Connector
from harness.database import Database, Server
from harness.debezium import Debezium, Worker, connect_worker, import_into, transforms
from harness.topics import Record, Topics, is_avro

THEIRS = "debezium."
MOVE_ASIDE = {"type": "org.apache.kafka.connect.transforms.RegexRouter", "regex": ".*", "replacement": THEIRS + "$0"}
# Nothing writes during a snapshot here, and so many connectors would only queue for the lock.
COMMON = {"snapshot.locking.mode": "none", "topic.creation.default.partitions": "3"}
TIMES = ("ts_ms", "ts_us", "ts_ns")
KEY_HEADERS = ("__debezium.newkey", "__debezium.oldkey")
# A deliberate difference: Rowcast marks no row of a snapshot as its first or last.
FIRST_OR_LAST = rb"(?:first|last)\w*"


class Script(NamedTuple):
    copied: str  # runs before the connectors start, and must leave a row to copy
    streamed: str  # its last transaction must change a table that every form captures

    @classmethod
    def read(cls, name: str) -> "Script":
        copied, streamed = (stack.INTEGRATION / "debezium" / name).read_text().split("-- stream\n")
        return cls(copied, streamed)


@dataclass(frozen=True)
class Form:
    """A connector's properties, in which $NAME stands for its name and $DB for its database."""

    label: str
    script: Script
    properties: Mapping[str, str]
    name_ending: str = ""
    long: bool = False


def as_parameters(forms: Iterable[Form]) -> list[Any]:
    return [pytest.param(form, id=form.label, marks=[pytest.mark.long] * form.long) for form in forms]


def selected_forms(request: pytest.FixtureRequest) -> list[Form]:
    """The forms of those tests in the requesting module that will run."""
    tests = [item for item in request.session.items if item.path == request.path]
    values = [value for test in tests if hasattr(test, "callspec") for value in test.callspec.params.values()]
    return [value for value in values if isinstance(value, Form)]


@dataclass
class Written:
    """Each side's records, by the topic that consumers read."""

    form: Form
    theirs: dict[str, list[Record]]
    ours: dict[str, list[Record]]

    def assert_same(self) -> None:
        assert self.theirs, "Debezium wrote nothing"
        faults = []
        assert sorted(self.ours) == sorted(self.theirs), f"topics {sorted(self.ours)}, not {sorted(self.theirs)}"
        for topic, records in self.theirs.items():
            kept = [_without_odd_headers(record) for record in records if not _is_keyless_tombstone(record)]
            theirs = _comparable(topic, kept, self.form)
            ours = _comparable(topic, self.ours[topic], self.form)
            if len(ours) != len(theirs):
                faults.append(f"{topic}: {len(ours)} records, not {len(theirs)}")
            faults += [
                f"{topic}, key ...{repr(other.key)[-60:]}: {part}\n{_contrast(got, want)}"
                for mine, other in zip(ours, theirs, strict=False)
                for part, got, want in zip(Seen._fields, mine, other, strict=True)
                if got != want
            ][:2]
        if faults:
            pytest.fail("\n".join(faults), pytrace=False)


class Seen(NamedTuple):
    """What a consumer sees of a record."""

    key: bytes | None
    partition: int | None  # None without a key, where Debezium's producer picks any, and for a heartbeat
    headers: list[tuple[str, bytes | None]]
    value: bytes | None
    avro_schemas: list[Any]
    timestamp: int | None  # only where a column gives it


def _contrast(got: object, want: object) -> str:
    ours, theirs = repr(got), repr(want)
    same = next((n for n, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), min(len(ours), len(theirs)))
    shown = slice(max(0, same - 150), same + 150)
    return f"Rowcast:  {ours[shown]}\nDebezium: {theirs[shown]}"


def _is_keyless_tombstone(record: Record) -> bool:
    """A deliberate difference: Rowcast sends no record with neither key nor row for a delete."""
    return record.topic.endswith(".keyless") and record.value is None


def _without_odd_headers(record: Record) -> Record:
    """Deliberate differences: Debezium's context, an outbox row's former key, and `op` twice on a kept tombstone."""
    left_out = ("__debezium.context.", "__debezium.oldkey") if ".event." in record.topic else ("__debezium.context.",)
    headers = [header for header in record.header_list if not header[0].startswith(left_out)]
    return replace(record, header_list=list(dict.fromkeys(headers)) if record.raw_value is None else headers)


def _blanked(text: bytes, names: Iterable[str]) -> bytes:
    for name in names:
        text = re.sub(rb'("%s":)(\d+|"[^"]*")' % re.escape(name).encode(), rb"\1_", text)
    return text


def _without_processing(text: bytes, record: Record) -> bytes:
    """Blanks an envelope's own times and `source.version`. A snapshot's source has times of processing too."""
    head, source, tail = re.split(rb'("source":\{[^}]*\})', text)
    source = _blanked(source, ("version", *TIMES) if record.op == "r" else ("version",))
    return head + source + _blanked(tail, TIMES)


def _value(record: Record, is_heartbeat: bool) -> bytes | None:
    """The bytes themselves, or Avro's datum as text."""
    text = record.raw_value
    if text is None:
        return None
    if is_avro(text):
        text = json.dumps(record.value, separators=(",", ":"), default=bytes.hex).encode()
    if b'"source":{' in text:
        text = _without_processing(text, record)
    if found := re.search(rb'"data_collections":\[(.*?)\]', text):  # Debezium's are in the order of a hash map.
        text = text.replace(found[1], b",".join(sorted(re.findall(rb"\{.*?\}", found[1]))))
    text = re.sub(rb'(snapshot":")' + FIRST_OR_LAST, rb"\1true", text)
    return _blanked(text, TIMES if is_heartbeat else _added_times(record))


def _added_times(record: Record) -> tuple[str, ...]:
    """The added fields and headers of a flat record that hold a time of processing."""
    own = tuple(f"__{name}" for name in TIMES)
    return (*own, "__source_ts_ms") if record.headers.get("__op") == b"r" else own


def _headers(record: Record, form: Form) -> Iterator[tuple[str, bytes | None]]:
    # A deliberate difference: Debezium prints Connect's own date types in a key's header unquoted, which is no JSON.
    has_connect_dates = form.properties.get("time.precision.mode") == "connect" and record.topic.endswith(".times")
    for name, value in record.header_list:
        if value and (name in _added_times(record) or (has_connect_dates and name in KEY_HEADERS)):
            yield name, b"_"
        elif value and name == "__snapshot":
            yield name, re.sub(FIRST_OR_LAST, b"true", value)
        else:
            yield name, value


def _comparable(topic: str, records: list[Record], form: Form) -> list[Seen]:
    is_heartbeat = "__debezium-heartbeat" in topic
    is_stamped = any(name.endswith(".table.field.event.timestamp") for name in form.properties)
    seen = [
        Seen(
            record.raw_key,
            None if record.raw_key is None or is_heartbeat else record.partition,
            list(_headers(record, form)),
            _value(record, is_heartbeat),
            [record.schema] if is_avro(record.raw_value or b"") else [],
            record.timestamp if is_stamped else None,
        )
        for record in (records[:1] if is_heartbeat else records)
    ]
    return [s for s in seen if s.key is not None] + sorted((s for s in seen if s.key is None), key=repr)


@dataclass
class Pair:
    form: Form
    debezium: Debezium
    connector: Connector
    marks: tuple[str, ...]  # each of its topics has one of these in its name

    def topic_names(self) -> list[str]:
        return [name for name in self.connector.topics.names() if any(mark in name for mark in self.marks)]

    def copy(self, properties: Mapping[str, str]) -> None:
        file = self.connector.file.with_suffix(".json")
        file.write_text(json.dumps({"name": self.debezium.name, "config": properties}))
        import_into(self.connector, file)
        self.connector.configure({"source": {"server_id": None}})  # Debezium is using that one.
        # Several readers copy merged shards in no fixed order, and records are compared in order.
        self.connector.configure({"snapshot": {"readers": 1}})
        self.connector.catch_up()

    def finish(self, copying: "Future[None]", last_transaction: int) -> Written:
        copying.result()
        self.connector.catch_up()
        self.debezium.wait_for_position(last_transaction)
        self.connector.topics.settle(name for name in self.topic_names() if not name.startswith(THEIRS))
        written = self.read()

        def complete() -> bool:
            nonlocal written
            if all(len(written.theirs.get(topic, ())) >= len(records) for topic, records in written.ours.items()):
                return True
            written = self.read()
            return False

        # The offset is the last transaction's start, so its records may still be on their way.
        with suppress(TimeoutError):
            wait_until(complete, "Debezium's last records", 3)
        return written

    def read(self) -> Written:
        written = Written(self.form, defaultdict(list), defaultdict(list))
        for record in self.connector.topics.read(*(n for n in self.topic_names() if not n.startswith("rowcast-"))):
            side = written.theirs if record.topic.startswith(THEIRS) else written.ours
            side[record.topic.removeprefix(THEIRS)].append(record)
        return written

    def remove(self) -> None:
        self.connector.kill()
        self.debezium.delete()
        self.connector.topics.delete(self.topic_names())


@dataclass
class Bench:
    """Runs all forms that share a script together, when the first of them is asked for."""

    server: Server
    worker: Worker
    directory: Path
    forms: list[Form]
    results: dict[str, Future[Written]] = field(default_factory=dict)

    def written(self, form: Form) -> Written:
        if form.label not in self.results:
            self._run([other for other in self.forms if other.script == form.script])
        return self.results[form.label].result()

    def _run(self, forms: list[Form]) -> None:
        db, script = self.server.create_database(stack.unique_name("d")), forms[0].script
        db.script("SET NAMES utf8mb4;\n" + script.copied)
        with ExitStack() as cleanup, ThreadPoolExecutor(3) as pool:
            cleanup.callback(db.close)
            copies = []
            for form in forms:
                pair, properties = self._start(form, db)
                cleanup.callback(pair.remove)
                copies.append((pair, pool.submit(pair.copy, properties)))
            for pair, copying in copies:
                copying.exception()
                pair.debezium.wait_for_streaming()
            db.script("SET NAMES utf8mb4;\n" + script.streamed)
            last = self._last_transaction()
            self.results |= {pair.form.label: pool.submit(pair.finish, copying, last) for pair, copying in copies}

    def _start(self, form: Form, db: Database) -> tuple[Pair, dict[str, str]]:
        name = stack.unique_name("c") + form.name_ending
        given = {key: text.replace("$NAME", name).replace("$DB", db.name) for key, text in form.properties.items()}
        properties = self.worker.properties_of(name, db, COMMON | given)
        chain = ",".join(filter(None, (given.get("transforms"), "aside")))
        debezium = self.worker.create(name, db, properties | transforms(aside=MOVE_ASIDE) | {"transforms": chain})
        has_default_outbox = any(text.endswith(".EventRouter") for text in given.values()) and not any(
            key.endswith("route.topic.replacement") for key in given
        )
        marks = (name, f"outbox.event.{db.name}") if has_default_outbox else (name,)
        return Pair(form, debezium, Connector(db, self.directory, topics=self.worker.topics), marks), properties

    def _last_transaction(self) -> int:
        """Its place in the log, which is one file."""
        return max(int(event[1]) for event in self.server.query("SHOW BINLOG EVENTS") if event[2] == "Gtid")


@contextmanager
def running_bench(topics: Topics, directory: Path, forms: list[Form]) -> Iterator[Bench]:
    """The server is private: Debezium parses every statement in its log."""
    with stack.private_server("mysql") as server, connect_worker(topics, "offset.flush.interval.ms=300") as worker:
        yield Bench(server, worker, directory, forms)
