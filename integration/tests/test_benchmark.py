"""The benchmark's own rules, and that its backlogs hold what it divides by."""

import re
from collections import Counter

import pytest

from benchmark import backlogs
from benchmark.debezium import has_levelled_off
from benchmark.report import Report, Run, spread
from benchmark.transactions import payload_sizes
from harness import stack
from harness.connector import Connector
from harness.database import Database
from tools.bench import attempt_each

on_mysql = pytest.mark.parametrize("flavour", ["mysql"])


def test_a_round_of_bulk_has_the_mix_of_the_whole_file() -> None:
    call = re.search(r"CALL fill\(0, (\d+), (\d+), (\d+)\)", (stack.WORKLOADS / "bulk.sql").read_text())
    assert call
    batches = (backlogs.INSERTS, backlogs.UPDATES, backlogs.DELETES)
    assert [int(count) for count in call.groups()] == [count * backlogs.ROUNDS_IN_THE_FILE for count in batches]


@on_mysql
@pytest.mark.parametrize(
    "backlog", [backlogs.oltp(30), backlogs.grid(1500, 2, 3, "BLACKHOLE")], ids=lambda backlog: backlog.name
)
def test_a_backlog_logs_as_many_changes_as_it_says(
    db: Database, connector: Connector, backlog: backlogs.Backlog
) -> None:
    db.script(backlog.sql)
    connector.catch_up()
    counts = Counter(record.topic for record in connector.topics.stream(connector.topic_names()))
    assert set(counts) == {connector.topic(table) for table in backlog.tables}
    assert counts.total() == backlog.records


def test_only_a_compressed_transaction_is_taken_for_a_payload() -> None:
    with stack.private_server("mysql") as server:
        (log,) = server.log_files()
        server.create_database("plain").script(backlogs.one_transaction(80_000, compressed=False).sql)
        assert not list(payload_sizes(log))
        server.create_database("compressed").script(backlogs.one_transaction(80_000, compressed=True).sql)
        (size,) = payload_sizes(log)
        assert 20_000 < size < 40_000, "a quarter of the bytes are random"


@pytest.mark.parametrize(
    ("rates", "is_warm"),
    [
        ([50, 50, 50, 50], False),
        ([10, 20, 30, 40, 50, 60], False),
        ([10, 20, 50, 40, 40, 55], False),
        ([10, 20, 50, 51, 45, 50], True),
    ],
)
def test_debezium_is_warm_only_once_it_stops_gaining(rates: list[float], is_warm: bool) -> None:
    assert has_levelled_off(rates) == is_warm


def test_a_figure_is_the_median_with_its_range() -> None:
    assert spread([9000, 1000, 2000], "rows/s") == "2,000 rows/s (1,000 to 9,000)"


def test_a_drain_under_ten_seconds_is_flagged() -> None:
    report = Report()
    report.drain("long", "Rowcast", [Run(100, 10, 1, None)])
    assert not report.remarks
    report.drain("short", "Rowcast", [Run(100, 12, 1, None), Run(100, 9.9, 1, None)])
    assert "**Too short:** short, Rowcast: 1 of 2" in report.markdown()


def test_a_failing_measure_is_named_and_the_next_still_runs() -> None:
    def fail() -> None:
        raise TimeoutError("no record came")

    told: list[str] = []
    assert not attempt_each({"first": fail, "second": lambda: told.append("ran")}, told.append)
    assert told == ["**FAILED:** first: TimeoutError: no record came", "ran"]
