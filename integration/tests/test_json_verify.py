"""The SQL cases and the drift scenarios as JSON and as flat records, against SELECT and through `verify`."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness import replay, stack
from harness.cases import Case, case_named, cases_for
from harness.connector import JSON, Connector, Settings
from harness.database import Database, Server
from harness.scenarios import Scenario, all_scenarios
from harness.topics import Record, Topics
from harness.verify import EQUAL, REPAIR_HEADER, alarms, differs, repair, spoil, stock, verdict

long = pytest.mark.long
SCHEMAS = {"json": {"schemas": True}}
# Without the override, a BIGINT UNSIGNED above 2^63 stops it.
DEBEZIUM = {"types": "debezium", "records": {"type_overrides": {"bigint unsigned": "decimal"}}}
# Only a rewritten delete reaches a table without a key, and only a repair empties a flat topic.
FLAT = {"records": {"envelope": "flat", "flat": {"deletes": "rewrite-with-tombstone", "fields": ["db", "table"]}}}
FORMS: dict[str, Settings] = {
    "json": JSON,
    "json-schemas": {**JSON, **SCHEMAS},
    "debezium": {**JSON, **DEBEZIUM},
    "debezium-schemas": {**JSON, **DEBEZIUM, **SCHEMAS},
    "debezium-numbers": {**JSON, **DEBEZIUM, "json": {"decimals": "number"}},
    "flat-json": {**JSON, **FLAT, "repair": {"mode": "auto"}},
    "flat-avro": {**FLAT, "repair": {"mode": "auto"}},
}
# Values that JSON spells in its own way.
QUICK_CASES = ("binary-padding", "datetime-precisions", "decimal-edges", "float-edges", "time-edges")
# Cases and scenarios that a form cannot take, by the start of its name.
UNFIT = {
    # Without a key, nothing says which row a flat update replaces, and no repair is made.
    "flat": (
        *("keyless-duplicates", "mariadb-hash-columns", "key-is-lost", "keyless-partitions-and-swap"),
        *("keyless-row-comes-back", "keyless-through-alters", "truncate-skipped", "unique-index-becomes-key"),
        "cascade-through-levels",
    ),
    # Debezium's names would give two of its tables one topic, which stops it.
    "debezium": ("kafka-illegal-table-names",),
}


def fits(case: Case, form: str) -> bool:
    return case.name not in UNFIT.get(form.partition("-")[0], ())


class ReadOnce(Topics):
    """Spares the broker a reading of every topic for each database."""

    def __init__(self, connector: Connector) -> None:
        super().__init__(connector.topics.brokers, connector.registry.url)
        self.records = connector.topics.read(*connector.topic_names())

    def names(self, prefix: str = "") -> list[str]:
        return []

    def stream(self, topics: Iterable[str]) -> Iterator[Record]:
        return iter(self.records)


def assert_cases_match(server: Server, names: Iterable[str], form: str, directory: Path) -> None:
    prefix, faults = stack.unique_name("d"), []
    with ExitStack() as cleanup:
        databases = {name: server.create_database(f"{prefix}_{n}") for n, name in enumerate(names)}
        settings = {**FORMS[form], "source": {"tables": [f"{prefix}_*.*"]}}
        streamer, copier = (Connector(next(iter(databases.values())), directory, settings) for _ in range(2))
        copier.configure({"source": {"start": "snapshot"}})
        for name, db in databases.items():
            cleanup.callback(db.drop)
            case_named(name).load(db)

        for way, connector in (("streamed", streamer), ("copied", copier)):
            cleanup.callback(connector.delete_topics)
            cleanup.callback(connector.kill)
            connector.catch_up(timeout=300)
            topics, rows = ReadOnce(connector), 0
            owners = {r.topic: (r.value["__db"], r.value["__table"]) for r in topics.records if is_flat(r)}
            for name, db in databases.items():
                outcome = replay.compare(
                    db,
                    topics,
                    connector.name,
                    exact=not owners,
                    config=connector.config,
                    owner=lambda record: owners.get(record.topic),  # noqa: B023
                )
                rows += outcome.rows
                faults += [f"{name}, {way}: {fault}" for fault in outcome.faults]
            assert rows
            faults += [f"verify, {way}: {found}" for found in alarms(connector)]
        assert not faults, "\n".join(faults)


def is_flat(record: Record) -> bool:
    return record.value is not None and not record.is_envelope


@pytest.mark.parametrize(("flavour", "form"), [("mariadb", "json")])
def test_the_cases_of_types_equal_select(server: Server, form: str, tmp_path: Path) -> None:
    assert_cases_match(server, QUICK_CASES, form, tmp_path)


@long
@pytest.mark.parametrize("flavour", ["mysql", "mariadb11"])
@pytest.mark.parametrize("form", FORMS)
def test_every_case_equals_select(server: Server, form: str, tmp_path: Path) -> None:
    names = [case.name for case in cases_for(server.flavour) if fits(case, form)]
    assert_cases_match(server, names, form, tmp_path)


def drift_runs() -> Iterator[object]:
    """Each scenario in each form on one of its servers, which take turns."""
    drifts = [scenario for scenario in all_scenarios() if scenario.path.parent.name == "drift"]
    for number, scenario in enumerate(drifts):
        flavours = [flavour for flavour in scenario.flavours if not scenario.needs_private_server(flavour)]
        for turn, form in enumerate(("json", "debezium-schemas", "flat-json", "flat-avro") if flavours else ()):
            flavour = flavours[(number + turn) % len(flavours)]
            if fits(scenario, form):
                yield pytest.param(scenario, flavour, form, id=f"{scenario.name}-{form}-{flavour}")


@long
@pytest.mark.parametrize(("scenario", "flavour", "form"), list(drift_runs()))
def test_drift_is_mended(scenario: Scenario, connector: Connector, form: str) -> None:
    connector.configure(FORMS[form])
    scenario.run(connector)


@pytest.mark.parametrize("flavour", ["mariadb"])
@pytest.mark.parametrize("form", ["json", pytest.param("debezium-schemas", marks=long)])
def test_verify_counts_the_differences_and_a_repair_sends_only_those(
    db: Database, connector: Connector, form: str
) -> None:
    connector.configure({**FORMS[form], "kafka": {"topics": {"partitions": 3}}})
    stock(db, 50)
    connector.catch_up()
    spoil(db)
    assert verdict(connector, "t") == differs(missing=1, extra=2, different=3)
    sent = repair(connector, "t")
    assert sorted(record.key["id"] for record in sent if record.value) == [-1, 1, 2, 3, 4, 5]
    assert all(REPAIR_HEADER in record.headers for record in sent if record.value)
    assert sorted(record.key["id"] for record in sent if record.raw_value is None) == [1, 2]
    assert verdict(connector, "t") == EQUAL
    connector.assert_replay_matches()
