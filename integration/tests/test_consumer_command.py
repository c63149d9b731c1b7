"""What `rowcast consumer` prints and refuses. Each system's own test file runs the definitions."""

import ast
import json

import pytest

from harness.connector import Connector, Process, Settings
from harness.consumer_trials import ADVISED, DEBEZIUM, JSON, flat, settings
from harness.database import Database

pytestmark = pytest.mark.parametrize("flavour", ["mysql"])

SYSTEMS = ["flink", "spark", "clickhouse", "connect"]


def printed(connector: Connector, system: str, table: str = "t", status: int = 0) -> Process:
    return connector.command("consumer", f"{connector.db.name}.{table}", "--for", system, status=status)


def test_before_the_first_run_it_names_the_topic_and_creates_nothing(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    connector.configure({"records": {"tables": [{"match": "*.t", "topic": "{name}.chosen"}]}})
    for system in SYSTEMS:
        assert f"{connector.name}.chosen" in printed(connector, system).stdout
    assert [topic for topic in connector.topics.names() if connector.name in topic] == []
    assert [subject for subject in connector.registry.subjects() if connector.name in subject] == []


def test_it_prints_no_secret_and_no_hidden_column(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, left_out TEXT, born DATE, phone INT)")
    rules = [
        {"match": "*.left_out", "exclude": True},
        {"match": "*.born", "hash": True},
        {"match": "*.phone", "mask": "x"},
    ]
    connector.configure(
        {
            "registry": {"url": connector.registry.url.replace("://", "://s3cret-user:s3cret@")},
            "kafka": {"properties": {"ssl.key.password": "s3cret"}},
            "records": {"hash_key": "s3cret" * 6, "columns": rules},
        }
    )
    for system in SYSTEMS:
        process = printed(connector, system)
        assert "<username>:<password>" in process.stdout
        assert "fill in each <placeholder>" in process.log
        assert "kafka.properties" in process.log
        for hidden in ("s3cret", "reader", "left_out"):
            assert hidden not in process.stdout + process.log
    assert "`born` STRING,\n    `phone` STRING" in printed(connector, "flink").stdout


@pytest.mark.parametrize(
    ("system", "columns", "form", "trap", "fix", "fixed"),
    [
        ("flink", "n INT", {}, "TRUNCATE", "skip_operations: [t]", ADVISED),
        ("spark", "n INT", flat("rewrite"), "TRUNCATE", "repair.mode: auto", ADVISED),
        (
            "connect",
            "n INT",
            {},
            "a union",
            "bigint unsigned: long",
            {"records": {"type_overrides": {"bigint unsigned": "long"}}},
        ),
        (
            "spark",
            "n DECIMAL(39,2)",
            {},
            "n: a value of more than 38 digits",
            "type: string",
            {"records": {"type_overrides": {"decimal": "string"}}},
        ),
        (
            "flink",
            "n TIMESTAMP(6)",
            {},
            "n: Flink SQL makes no TIMESTAMP_LTZ",
            "type: millis",
            {"records": {"type_overrides": {"timestamp": "millis"}}},
        ),
        (
            "clickhouse",
            "n BIGINT UNSIGNED",
            DEBEZIUM,
            "n: BIGINT UNSIGNED is published as a signed long",
            "type: decimal",
            {"records": {"type_overrides": {"bigint unsigned": "decimal"}}},
        ),
        (
            "connect",
            "n DECIMAL(9,2) NOT NULL",
            {"records": {"tables": [{"match": "*.t", "key": ["n"]}]}},
            "the key's schema has a decimal",
            "records.key_precision: 38",
            {"records": {"key_precision": 38}},
        ),
        ("clickhouse", "n INT", flat("tombstone"), "deleted rows stay", "deletes: rewrite", flat("rewrite")),
        ("flink", "n INT", flat("drop"), "deleted rows stay", "deletes: rewrite", flat("rewrite")),
        (
            "flink",
            "n DECIMAL(9,2)",
            settings(JSON, DEBEZIUM),
            "n: Flink cannot decode",
            "json.decimals: number",
            {"json": {"decimals": "number"}},
        ),
    ],
)
def test_a_warning_names_the_setting_that_ends_it(
    db: Database, connector: Connector, system: str, columns: str, form: Settings, trap: str, fix: str, fixed: Settings
) -> None:
    db.execute(f"CREATE TABLE t (id INT PRIMARY KEY, {columns})")
    connector.configure(form)
    process = printed(connector, system)
    (warning,) = [warning for warning in process.log.split("warning: ") if trap in warning]
    assert fix in warning
    assert trap in process.stdout or system == "connect"
    connector.configure(fixed)
    assert trap not in printed(connector, system).log


def test_names_stay_text_in_python_and_in_connect(db: Database, connector: Connector) -> None:
    table, column = 'coding: x\n"); exit("', "${env:HOME}\n'''\"\"\"\\"
    db.execute(f"CREATE TABLE `{table}` (id INT PRIMARY KEY, `{column}` DATETIME)")
    connector.configure(settings(JSON, DEBEZIUM))
    module = ast.parse(printed(connector, "spark", table).stdout.encode())
    assert column in [node.value for node in ast.walk(module) if isinstance(node, ast.Constant)]
    assert "exit" not in [node.id for node in ast.walk(module) if isinstance(node, ast.Name)]
    process = printed(connector, "connect", table)
    assert not any("${" in value for value in json.loads(process.stdout)["config"].values())
    assert "not a time" in process.log


def test_an_outbox_is_refused(db: Database, connector: Connector) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, aggregatetype TEXT, aggregateid TEXT, payload TEXT)")
    connector.configure({"records": {"tables": [{"match": "*.t", "outbox": True}]}})
    process = printed(connector, "flink", status=2)
    assert "is an outbox" in process.error
    assert process.stdout == ""


@pytest.mark.parametrize("table", ["missing", "excluded", "*"])
def test_it_takes_one_captured_table(db: Database, connector: Connector, table: str) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "CREATE TABLE excluded (id INT PRIMARY KEY)")
    connector.configure({"source": {"exclude": ["*.excluded"]}})
    assert "is not a captured table" in printed(connector, "flink", table, status=2).error
