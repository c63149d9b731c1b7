"""Confluent's own clients read what Rowcast writes."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from harness import stack, wait_until
from harness.connector import Connector
from harness.database import Database
from harness.debezium import ALL_TYPES, assert_java_reads_the_same

pytestmark = pytest.mark.parametrize("flavour", ["mysql"])


@pytest.mark.parametrize("types", ["avro", "debezium"])
def test_the_java_deserializer_reads_every_type_and_topic(db: Database, connector: Connector, types: str) -> None:
    connector.configure({"types": types, "extra_topics": {"transactions": True, "ddl": True}})
    db.script(ALL_TYPES)
    # Java checks each field's default against its type, and NOT NULL columns have one.
    columns = ", ".join(f"{name} {sql} NOT NULL" for name, sql, *_ in db.query("SHOW COLUMNS FROM kinds"))
    db.execute(
        f"CREATE TABLE required ({columns})",
        "INSERT INTO required SELECT * FROM kinds",
        "CREATE TABLE `odd näme` (`1st key` INT PRIMARY KEY, `a-b` INT NOT NULL, day DATE)",
        "INSERT INTO `odd näme` VALUES (1, 1, '2024-02-29')",
        "ALTER TABLE `odd näme` MODIFY `a-b` DECIMAL(12,2) NOT NULL, MODIFY day DATETIME, ADD bits BIT(9) NOT NULL",
        "UPDATE `odd näme` SET bits = 300",
        "TRUNCATE `odd näme`",
    )
    connector.catch_up()
    assert len(connector.topic_names()) == 5
    assert_java_reads_the_same(connector.topics, *connector.topic_names())
    connector.assert_replay_matches()


def test_the_example_consumer_prints_each_change(db: Database, connector: Connector, tmp_path: Path) -> None:
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, total DECIMAL(6,2), due DATE)",
        "INSERT INTO t VALUES (1, 9.5, '2024-02-29')",
        "UPDATE t SET due = NULL",
        "DELETE FROM t",
        "TRUNCATE t",
    )
    connector.catch_up()
    arguments = [connector.topics.brokers, connector.registry.url, connector.topic("t")]
    output = tmp_path / "output"
    with output.open("w") as file:
        # A test run in a shell's background would otherwise pass on that SIGINT is ignored.
        command = ["env", "--default-signal=INT", sys.executable, str(stack.ROOT / "examples" / "consumer.py")]
        example = subprocess.Popen([*command, *arguments], stdout=file)
    try:
        wait_until(lambda: "truncate" in output.read_text() or example.poll() is not None, "the last change")
        example.send_signal(signal.SIGINT)
        assert example.wait(30) == 0
    finally:
        example.kill()
    assert output.read_text().splitlines() == [
        "upsert {'id': 1} {'id': 1, 'total': Decimal('9.50'), 'due': datetime.date(2024, 2, 29)}",
        "upsert {'id': 1} {'id': 1, 'total': Decimal('9.50'), 'due': None}",
        "delete {'id': 1}",
        "truncate partition 0",
    ]
