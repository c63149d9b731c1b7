"""`rowcast check` against servers that are set up wrongly in many ways at once."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
import yaml
from confluent_kafka.admin import AclBinding

from harness import stack
from harness.connector import Connector, Process
from harness.database import Database, Server
from harness.front import RegistryFront
from harness.proxy import Api, KafkaProxy, Proxy
from harness.topics import Topics

MakeConnector = Callable[..., Connector]
on_one_flavour = pytest.mark.parametrize("flavour", ["mariadb"])

BAD_LOG = ("--binlog-format=STATEMENT", "--binlog-row-image=MINIMAL", "--binlog-row-metadata=MINIMAL")
SHORT_RETENTION = "--binlog-expire-logs-seconds=600"
NO_GTIDS = ("--gtid-mode=OFF", "--enforce-gtid-consistency=OFF")


def findings(process: Process, *verdicts: str) -> list[str]:
    """Each finding with one of these verdicts, with its cause and fix."""
    return [
        text for text in re.split(r"^(?=ok|warn|FAIL)", process.stdout, flags=re.MULTILINE) if text.startswith(verdicts)
    ]


def about(process: Process, verdict: str, subject: str) -> str:
    found = [text for text in findings(process, verdict) if subject.lower() in text.lower()]
    assert found, f"no {verdict} mentions {subject}:\n{process.stdout}"
    assert "fix:" in found[0]
    return found[0]


@pytest.fixture
def careless(flavour: str) -> Iterator[Database]:
    options = (*BAD_LOG, SHORT_RETENTION, *(NO_GTIDS if flavour == "mysql" else ()))
    with stack.private_server(flavour, *options) as server:
        db = server.create_database("shop")
        db.execute("CREATE TABLE orders (id INT PRIMARY KEY)", "CREATE TABLE visits (page TEXT)")
        db.execute("CREATE USER weak@'127.0.0.1' IDENTIFIED BY 'weak'", "GRANT SELECT ON shop.* TO weak@'127.0.0.1'")
        db.close()
        yield db


def test_a_sound_setup_passes_and_nothing_is_changed(connector: Connector) -> None:
    connector.db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    check = connector.command("check")
    assert findings(check, "ok")
    assert findings(check, "warn", "FAIL") == []
    assert [topic for topic in connector.topics.names() if connector.name in topic] == []
    assert connector.registry.subjects(connector.name) == []


def test_all_problems_are_reported_at_once_and_the_printed_statements_fix_them(
    careless: Database, make_connector: MakeConnector
) -> None:
    server = careless.server
    source = {"url": f"mysql://weak:weak@127.0.0.1:{server.port}", "tables": ["shop.*", "shpo.*"], "start": "latest"}
    connector = make_connector(careless, {"source": source})

    check = connector.command("check", status=1)
    for setting in ("binlog_format", "binlog_row_image", "binlog_row_metadata"):
        assert ("SET GLOBAL" if server.is_mariadb else "SET PERSIST") in about(check, "FAIL", setting)
    about(check, "FAIL", "REPLICATION SLAVE")
    about(check, "FAIL", "BINLOG MONITOR" if server.is_mariadb else "REPLICATION CLIENT")
    about(check, "warn", "binlog_expire_logs_seconds")
    about(check, "warn", "shpo.*")
    about(check, "warn", "shop.visits")
    if server.is_mariadb:
        assert "gtid_mode" not in check.stdout
    else:
        about(check, "warn", "gtid_mode")

    for finding in findings(check, "FAIL"):
        server.execute(*statements(finding))
    assert findings(connector.command("check"), "FAIL") == []
    connector.catch_up()

    server.execute("SET GLOBAL binlog_format = 'STATEMENT'")
    assert "binlog_format" in connector.catch_up(status=1).error


def statements(finding: str) -> list[str]:
    return re.findall(r"SET (?:GLOBAL|PERSIST) \w+ = [\w']+|GRANT .+? TO \S+@[^\s,;]+", finding)


@on_one_flavour
def test_a_server_without_a_binary_log_is_told_how_to_get_one(connector: Connector) -> None:
    with stack.private_server("mariadb", "--skip-log-bin") as server:
        connector.configure({"source": {"url": server.url}})
        about(connector.command("check", status=1), "FAIL", "log_bin")


@on_one_flavour
def test_three_unreachable_services_are_three_failures(connector: Connector, server: Server) -> None:
    with Proxy(server.port) as dead, dead.down():
        address = f"127.0.0.1:{dead.port}"
        connector.configure(
            {
                "source": {"url": f"mysql://cdc:hunter2@{address}"},
                "kafka": {"brokers": address},
                "registry": {"url": f"http://{address}"},
            }
        )
        check = connector.command("check", status=1)
    assert len(findings(check, "FAIL")) == 3
    for setting in ("source.url", "kafka.brokers", "registry.url"):
        about(check, "FAIL", setting)
    assert "hunter2" not in check.stdout + check.log


@on_one_flavour
def test_refused_logins_are_reported_together(connector: Connector) -> None:
    with RegistryFront(connector.registry.url, authorization="Bearer right") as front:
        connector.configure({"source": {"password": "wrong"}, "registry": {"url": front.url, "token": "wrong"}})
        check = connector.command("check", status=1)
    about(check, "FAIL", "Access denied")
    about(check, "FAIL", "401")


@on_one_flavour
def test_the_registrys_compatibility_rule_is_shown(connector: Connector) -> None:
    assert "BACKWARD" in connector.command("check", status=None).stdout


@on_one_flavour
def test_checking_does_not_disturb_a_running_connector(connector: Connector) -> None:
    connector.db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    running = connector.start()
    running.wait_for_log("streaming from")
    connector.command("check")
    connector.db.execute("INSERT INTO t VALUES (1)")
    connector.wait_for("t", 1)
    assert running.log.count("streaming from") == 1
    assert "retrying" not in running.log


@on_one_flavour
def test_a_broker_without_transactions_is_pointed_to_at_least_once(connector: Connector) -> None:
    connector.db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
    with KafkaProxy(connector.topics.brokers) as kafka, kafka.losing_requests(Api.FIND_COORDINATOR):
        connector.configure({"kafka": {"brokers": kafka.brokers}})
        about(connector.command("check", status=1), "FAIL", "at-least-once")


@on_one_flavour
def test_missing_acls_are_named_and_those_of_the_cloud_example_suffice(
    db: Database, make_connector: MakeConnector, tmp_path: Path
) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    stack.script("certs", tmp_path)
    with stack.private_kafka(tmp_path) as kafka:
        connector = make_connector(db, topics=Topics(kafka.brokers, stack.shared_registry()))
        name, source = connector.name, {"url": db.server.url, "tables": [f"{db.name}.*"]}
        connector.config = yaml.safe_load((stack.ROOT / "connector-config" / "sasl-cloud-kafka.yaml").read_text())
        connector.configure({"name": name, "source": source, "kafka": {"topics": {"replication": 1}}, "http": None})
        connector.env = {
            # OpenSSL's own way to replace the system's roots.
            "SSL_CERT_FILE": str(tmp_path / "ca.pem"),
            "KAFKA_BROKERS": f"127.0.0.1:{kafka.port + 3}",
            "KAFKA_USERNAME": "rowcast",
            "KAFKA_PASSWORD": "kafka-secret",
            "REGISTRY_URL": connector.registry.url,
            "REGISTRY_USERNAME": "rowcast",
            "REGISTRY_PASSWORD": "unchecked",
        }
        check = connector.command("check", status=1)
        for resource in ("transactional id", f"rowcast.{name}", connector.checkpoint_topic):
            about(check, "FAIL", resource)

        allow(connector.topics, "TOPIC", f"{name}.", "CREATE DESCRIBE DESCRIBE_CONFIGS WRITE", "PREFIXED")
        for topic in (connector.checkpoint_topic, f"rowcast-signals.{name}"):
            allow(connector.topics, "TOPIC", topic, "CREATE DESCRIBE READ WRITE")
        allow(connector.topics, "GROUP", f"rowcast.{name}", "DESCRIBE READ")
        allow(connector.topics, "TRANSACTIONAL_ID", name, "DESCRIBE WRITE")
        assert findings(connector.command("check"), "FAIL") == []
        connector.catch_up()
        connector.assert_replay_matches()


def allow(topics: Topics, kind: str, name: str, operations: str, pattern: str = "LITERAL") -> None:
    bindings = [AclBinding(kind, name, pattern, "User:rowcast", "*", each, "ALLOW") for each in operations.split()]
    for answer in topics.admin.create_acls(bindings).values():
        answer.result(60)
