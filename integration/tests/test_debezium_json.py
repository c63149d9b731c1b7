"""Rowcast beside and after real Debezium with Connect's JsonConverter."""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from harness import stack, wait_until
from harness.connector import Connector
from harness.database import Session
from harness.debezium import ALL_TYPES, Debezium, import_into, json_converters, transforms
from harness.side_by_side import Bench, Form, Script, as_parameters, running_bench, selected_forms
from harness.topics import Topics
from tests.test_debezium import Shop, is_debeziums

PLAIN, WITH_SCHEMAS = json_converters(schemas=False), json_converters(schemas=True)
KEYS = Script.read("keys.sql")
# Kafka Connect's Time is a time of day. Debezium's snapshot spells JSON and a trailing zero unlike its stream.
KINDS = ALL_TYPES.read_text().replace("'-12:34:56", "'12:34:56")
COPIED = KINDS + "RENAME TABLE kinds TO copied; UPDATE copied SET j = '[1]', ts3 = '2024-02-29 12:34:56.789';\n"
TYPES = Script(COPIED + KEYS.copied, KINDS + KEYS.streamed)

EXTRA_TOPICS = {"provide.transaction.metadata": "true", "heartbeat.interval.ms": "1000"}
OTHER_TYPES = {
    "decimal.handling.mode": "string",
    "bigint.unsigned.handling.mode": "precise",
    "binary.handling.mode": "hex",
    "time.precision.mode": "connect",
    "tombstones.on.delete": "false",
}
SHAPED = {
    "decimal.handling.mode": "double",
    "binary.handling.mode": "base64",
    "column.exclude.list": r".*\.(tiu|bl)",
    "column.mask.with.5.chars": r".*\.vc",
    "column.truncate.to.3.chars": r".*\.tx",
    "message.key.columns": r".*\.kinds:bi,id",
}
AVRO_NAMES = {"field.name.adjustment.mode": "avro", "schema.name.adjustment.mode": "avro"}
FORMS = [
    Form("plain", TYPES, PLAIN | EXTRA_TOPICS),
    Form("schemas", TYPES, WITH_SCHEMAS | EXTRA_TOPICS, name_ending="-eu"),
    Form("numeric", TYPES, json_converters(schemas=False, decimals="NUMERIC"), long=True),
    Form("numeric-schemas", TYPES, json_converters(schemas=True, decimals="NUMERIC"), long=True),
    Form("schemas-in-values-only", TYPES, json_converters(schemas=True, key_schemas=False), long=True),
    Form("schemas-in-keys-only", TYPES, json_converters(schemas=False, key_schemas=True), long=True),
    Form("avro-names", TYPES, WITH_SCHEMAS | AVRO_NAMES, name_ending="-eu", long=True),
    Form("other-types", TYPES, WITH_SCHEMAS | OTHER_TYPES, long=True),
    Form("shaped", TYPES, WITH_SCHEMAS | SHAPED, long=True),
]


@pytest.fixture(scope="module")
def bench(request: pytest.FixtureRequest, topics: Topics, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Bench]:
    with running_bench(topics, tmp_path_factory.mktemp("json"), selected_forms(request)) as running:
        yield running


@pytest.mark.parametrize("form", as_parameters(FORMS))
def test_both_write_the_same_bytes_for_every_type_and_key(bench: Bench, form: Form) -> None:
    bench.written(form).assert_same()


class FlaggedShop(Shop):
    """Adds a BOOLEAN key, which is one to Debezium only if it saw the CREATE TABLE in the log."""

    has_flags = False

    def add_flags(self) -> None:
        self.db.execute("CREATE TABLE flagged (id INT, live BOOLEAN DEFAULT TRUE, hits INT, PRIMARY KEY (id, live))")
        self.has_flags = True

    def write(self, session: Session, writer: int, dice: random.Random) -> None:
        if self.has_flags:
            row = f"{dice.randint(1, 4)}, {dice.random() < 0.5}, 0"
            session.execute(f"INSERT INTO flagged VALUES ({row}) ON DUPLICATE KEY UPDATE hits = hits + 1")
        super().write(session, writer, dice)


UNWRAP = {"type": "io.debezium.transforms.ExtractNewRecordState"}
TAKEOVERS = {"plain": PLAIN, "schemas": WITH_SCHEMAS, "flat": WITH_SCHEMAS | transforms(unwrap=UNWRAP)}


@dataclass
class Takeover:
    debezium: Debezium
    connector: Connector

    def wait_for_journal(self, count: int) -> None:
        def enough() -> bool:
            self.debezium.assert_alive()
            return any(record.key["serial"] >= count for record in self.connector.records("journal"))

        wait_until(enough, "Debezium to stream", 180, 0.2)

    def switch(self) -> None:
        file, offsets = self.connector.file.with_suffix(".json"), self.connector.file.with_suffix(".offsets")
        file.write_text(json.dumps(self.debezium.get()))
        offsets.write_text(json.dumps(self.debezium.get("/offsets")))
        import_into(self.connector, file, "--offsets", offsets)
        self.connector.start().wait_for_log("streaming from")

    def remove(self) -> None:
        self.connector.kill()
        self.debezium.delete()
        topics = self.connector.topics
        topics.delete([name for name in topics.names() if self.debezium.name in name])


@pytest.fixture(scope="module")
def taken_over(bench: Bench) -> Iterator[dict[str, Connector]]:
    """Connectors that each took over from a Debezium, in the middle of one workload."""
    db = bench.server.create_database(stack.unique_name("d"))
    takeovers: dict[str, Takeover] = {}
    with ExitStack() as cleanup:
        with FlaggedShop(db) as shop:
            shop.pause = 0.05
            for label, converters in TAKEOVERS.items():
                connector = Connector(db, bench.directory, topics=bench.worker.topics)
                properties = converters | {"topic.creation.default.partitions": "4"}
                takeovers[label] = Takeover(bench.worker.create(connector.name, db, properties), connector)
                cleanup.callback(takeovers[label].remove)
            for takeover in takeovers.values():
                takeover.debezium.wait_for_streaming()
            shop.add_flags()
            shop.advance(40)
            written = shop.commits
            for takeover in takeovers.values():
                takeover.wait_for_journal(written)
                takeover.debezium.stop()
            shop.advance()
            for takeover in takeovers.values():
                takeover.switch()
            shop.advance()
            for takeover in takeovers.values():
                assert takeover.connector.processes[-1].terminate() == 0, takeover.connector.processes[-1].tail
            # The keys must also outlast a restart, when each topic's last record is Rowcast's own.
            shop.advance()
        for takeover in takeovers.values():
            takeover.connector.catch_up()
        yield {label: takeover.connector for label, takeover in takeovers.items()}
    db.close()


@pytest.mark.parametrize("label", TAKEOVERS)
def test_a_takeover_under_load_replays_equal_to_select(taken_over: dict[str, Connector], label: str) -> None:
    connector = taken_over[label]
    connector.assert_replay_matches()

    # Debezium's offset names the start of the last transaction that it sent. That one alone may come twice.
    serials = Counter(record.key["serial"] for record in connector.records("journal"))
    assert serials.total() - len(serials) <= 1


@pytest.mark.parametrize("label", TAKEOVERS)
def test_a_takeover_leaves_every_row_on_its_partition(taken_over: dict[str, Connector], label: str) -> None:
    for table in ("flagged", *(table for table, *_ in Shop.KEYS)):
        places, writers = defaultdict(set), defaultdict(set)
        records = taken_over[label].records(table)
        for record in records:
            row = tuple(record.key.values())  # In Python, true equals 1.
            places[row].add((record.raw_key, record.partition))
            writers[row].add(is_debeziums(record))
        assert [found for found in places.values() if len(found) > 1] == [], table
        assert sum(len(found) == 2 for found in writers.values()) >= 5, f"{table}: too few keys were written by both"
    assert len({record.partition for record in taken_over[label].records("journal")}) == 4
