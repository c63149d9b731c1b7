"""The real binary, run with the ConfigMap, arguments, environment, user and probes that the chart renders."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import wait_until
from harness.chart import Pod, Release, example
from harness.connector import Connector
from harness.monitoring import prometheus

SECRETS = {"shop-db": {"password": "reader", "username": "reader\n"}}


@pytest.fixture
def release(connector: Connector) -> Release:
    """The production example, pointed at the stack."""
    connector.db.execute("CREATE TABLE orders (id INT PRIMARY KEY)", "INSERT INTO orders VALUES (1)")
    source = {
        "url": f"mysql://127.0.0.1:{connector.db.server.port}",
        "user": "${file:/etc/rowcast/secrets/db/username}",
        "password": "${DB_PASSWORD}",
        "tables": connector.config["source"]["tables"],
    }
    shared = {
        "kafka": {"brokers": [connector.topics.brokers], "topics": {"partitions": 1, "replication": 1}},
        "registry": connector.config["registry"],
    }
    shop = {
        "config": {"name": connector.name, "source": source, "repair": {"max_rows": 1}},
        "secretFiles": {"db": {"name": "shop-db", "keys": ["username"]}},
    }
    return Release(
        example("production", {"defaults": {"config": shared}, "connectors": {"shop": shop, "billing": None}})
    )


@pytest.fixture
def pod(release: Release) -> Iterator[Pod]:
    with Pod(release, release.pod("shop"), SECRETS) as started:
        await_probes(started)
        yield started


def await_probes(pod: Pod) -> None:
    wait_until(lambda: pod.passes("startupProbe"), "the startup probe")
    wait_until(lambda: pod.passes("readinessProbe"), "the readiness probe")
    assert pod.passes("livenessProbe")


@pytest.mark.parametrize("flavour", ["mysql"])
def test_a_pod_streams_as_a_non_root_user_and_a_rollout_loses_nothing(
    connector: Connector, release: Release, pod: Pod
) -> None:
    assert not re.search(r"^Uid:\s+0\s", Path(f"/proc/{pod.process.pid}/status").read_text(), re.MULTILINE)
    connector.wait_for("orders", 1)
    with Pod(release, release.pod("shop"), SECRETS) as successor:
        await_probes(successor)
        connector.db.execute("INSERT INTO orders VALUES (2)")
        assert pod.delete() == 0
        connector.db.execute("INSERT INTO orders VALUES (3)")
        records = connector.wait_for("orders", 3)
        assert [(record.op, record.after["id"]) for record in records] == [("r", 1), ("c", 2), ("c", 3)]
        await_probes(successor)
    assert all(json.loads(line)["level"] for line in pod.log.splitlines())


@pytest.mark.parametrize("flavour", ["mariadb"])
def test_the_json_example_passes_helm_test_and_streams_without_a_registry(connector: Connector) -> None:
    db = connector.db
    db.execute("CREATE TABLE orders (id INT PRIMARY KEY)", "INSERT INTO orders VALUES (1)")
    config = {
        "name": connector.name,
        "source": {"url": db.server.url, "tables": connector.config["source"]["tables"]},
        "kafka": {
            "brokers": connector.topics.brokers,
            "topics": {"rename": [{"from": r"([^.]+)\.[^.]+\.(?<table>.+)", "to": "$1.all.$${table}"}]},
        },
    }
    release = Release(example("json", {"connectors": {"shop": {"config": config}}}))
    assert "registry" not in release.config("shop")
    with Pod(release, release.one("Pod", "shop"), SECRETS) as test:
        assert test.process.wait(120) == 0, test.log
    with Pod(release, release.pod("shop"), SECRETS) as pod:
        await_probes(pod)
        (record,) = connector.topics.wait_for(f"{connector.name}.all.orders", 1)
    assert (record.raw_key, record.raw_value) == (b'{"id":1}', b'{"id":1,"__deleted":"false","__op":"r"}')


@pytest.mark.parametrize("flavour", ["mariadb"])
@pytest.mark.parametrize(("password", "status"), [("reader", 0), ("wrong", 1)])
def test_helm_test_passes_only_if_the_connector_could_run(release: Release, password: str, status: int) -> None:
    with Pod(release, release.one("Pod", "shop"), {"shop-db": {**SECRETS["shop-db"], "password": password}}) as test:
        assert test.process.wait(120) == status


@pytest.mark.parametrize("flavour", ["mariadb"])
def test_the_verify_job_fails_only_if_a_topic_differs(connector: Connector, release: Release, pod: Pod) -> None:
    def run_job() -> tuple[int, list[str]]:
        with Pod(release, release.verify_pod("shop"), SECRETS) as job:
            status = job.process.wait(120)
            (report,) = (line for line in map(json.loads, job.log.splitlines()) if "tables" in line)
            return status, [table["verdict"] for table in report["tables"]]

    connector.wait_for("orders", 1)
    wait_until(lambda: "snapshot" not in connector.checkpoint(), "the end of the copy")
    assert run_job() == (0, ["equal"])
    connector.db.execute("SET sql_log_bin = 0", "DELETE FROM orders", "SET sql_log_bin = 1")
    assert run_job() == (1, ["differs"])
    assert pod.passes("readinessProbe")


def hold_one_table_and_leave_one_suspect(connector: Connector) -> None:
    connector.db.execute(
        "CREATE TABLE held (id INT PRIMARY KEY, v INT)",
        "INSERT INTO held VALUES (1, 1)",
        "ALTER TABLE held MODIFY v VARCHAR(9)",
        "INSERT INTO held VALUES (2, 'two')",
        # This makes it larger than repair.max_rows.
        "INSERT INTO orders VALUES (2)",
        "ALTER TABLE orders ADD paid INT NOT NULL DEFAULT 1",
    )


@pytest.mark.parametrize("flavour", ["mariadb"])
def test_prometheus_has_every_series_that_the_dashboard_and_alerts_use(
    connector: Connector, release: Release, pod: Pod, tmp_path: Path
) -> None:
    (endpoint,) = release.one("PodMonitor")["spec"]["podMetricsEndpoints"]
    scrape = {
        "job_name": "podMonitor/data/cdc-rowcast/0",
        "metrics_path": endpoint["path"],
        "static_configs": [{"targets": [f"127.0.0.1:{pod.port}"], "labels": {"namespace": "data", "pod": "shop-0"}}],
        "relabel_configs": [
            {"action": rule["action"], "target_label": rule["targetLabel"], "replacement": rule["replacement"]}
            for rule in endpoint["relabelings"]
        ],
    }
    dashboard = json.loads(release.one("ConfigMap")["data"]["rowcast.json"])
    panels = [
        target["expr"].replace("$__rate_interval", "1m").replace("$namespace", "data").replace("$connector", ".*")
        for panel in dashboard["panels"]
        for target in panel["targets"]
    ]
    expressions = " ".join(panels + [rule["expr"] for rule in release.rules])
    selectors = set(re.findall(r"\b(?:rowcast|process)_\w+(?:{[^}]*})?", expressions))
    assert len(selectors) > 20

    connector.wait_for("orders", 1)
    hold_one_table_and_leave_one_suspect(connector)
    with prometheus(tmp_path, scrape, release.one("PrometheusRule")["spec"]) as server:
        wait_until(lambda: server.query('ALERTS{alertname="RowcastTableHeld"}'), "the alert for the held table")
        wait_until(lambda: server.query('rowcast_repairs_total{result="too_large"} > 0'), "the refused repair")
        wait_until(lambda: server.query("count_over_time(rowcast_rows_total[1m]) > 2"), "three scrapes")
        assert [selector for selector in selectors if not server.query(selector)] == []
        assert [panel for panel in panels if not server.query(panel)] == []
        (group,) = server.api("rules")["groups"]
        assert {rule["health"] for rule in group["rules"]} == {"ok"}
        # NoLeader waits for a process to be a minute old. Without that wait, its two metrics must join.
        (no_leader,) = (rule["expr"] for rule in release.rules if rule["alert"] == "RowcastNoLeader")
        assert server.query(no_leader.replace("> 60", "> 0")) == []
