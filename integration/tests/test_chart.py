"""What the chart renders, judged by Helm, the Kubernetes schemas and the Pod Security Standard."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import kubernetes_validate  # type: ignore[import-untyped]
import pytest
import yaml

from harness import stack
from harness.chart import CHART, VALUES_FILES, Manifest, Release, example, helm
from harness.connector import Settings

# The oldest that the chart accepts, and the newest that the validator knows.
KUBERNETES_VERSIONS = ("1.28", "1.37")
OPERATOR_KINDS = ("PodMonitor", "PrometheusRule")


@pytest.fixture(scope="module", params=VALUES_FILES, ids=lambda file: file.stem)
def release(request: pytest.FixtureRequest) -> Release:
    return Release(yaml.safe_load(request.param.read_text()))


@pytest.fixture(scope="module")
def production() -> Release:
    return Release(example("production"))


@pytest.fixture(scope="module")
def extras() -> Release:
    return Release(example("extras"))


def shop(changes: Settings) -> dict[str, Any]:
    return example("minimal", {"connectors": {"shop": changes}})


def pods(release: Release) -> Iterator[Manifest]:
    yield from (deployment["spec"]["template"] for deployment in release.all("Deployment"))
    yield from release.all("Pod")
    yield from (cron["spec"]["jobTemplate"]["spec"]["template"] for cron in release.all("CronJob"))


def selected(release: Release, selector: Manifest) -> list[tuple[str, str]]:
    """The connector and component of each pod that the selector matches."""
    labels = [pod["metadata"]["labels"] for pod in pods(release)]
    matching = [has for has in labels if selector["matchLabels"].items() <= has.items()]
    return sorted((has["rowcast/connector"], has["app.kubernetes.io/component"]) for has in matching)


def notes(values: Settings) -> str:
    return helm("install", "cdc", CHART, "--dry-run=client", values=values).partition("\nNOTES:\n")[2]


@pytest.mark.parametrize("file", [*VALUES_FILES, CHART / "values.yaml"], ids=lambda file: file.stem)
def test_strict_lint_passes(file: Path) -> None:
    helm("lint", "--strict", CHART, f"--values={file}")


@pytest.mark.parametrize("version", KUBERNETES_VERSIONS)
def test_manifests_follow_the_kubernetes_schemas(release: Release, version: str) -> None:
    assert release.all("Deployment")
    for manifest in release.manifests:
        if manifest["kind"] not in OPERATOR_KINDS:
            kubernetes_validate.validate(manifest, version, strict=True)


def test_pods_meet_the_restricted_standard_and_hold_no_api_token_or_claim(release: Release) -> None:
    for spec in (pod["spec"] for pod in pods(release)):
        assert not spec.keys() & {"hostNetwork", "hostPID", "hostIPC"}
        assert spec["automountServiceAccountToken"] is False
        assert spec["securityContext"]["runAsNonRoot"] is True
        assert spec["securityContext"]["runAsUser"] != 0
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        kinds = {kind for volume in spec["volumes"] for kind in volume}
        assert kinds <= {"name", "configMap", "secret", "emptyDir", "projected"}
        for container in spec["containers"] + spec.get("initContainers", []):
            assert not any("hostPort" in port for port in container.get("ports", []))
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }


def test_selectors_match_their_own_pods_only(release: Release) -> None:
    for manifest in release.all("Deployment") + release.all("PodDisruptionBudget"):
        key = manifest["metadata"]["labels"]["rowcast/connector"]
        assert selected(release, manifest["spec"]["selector"]) == [(key, "connector")]
    for policy in release.all("NetworkPolicy"):
        key = policy["metadata"]["labels"]["rowcast/connector"]
        assert selected(release, policy["spec"]["podSelector"]) == [(key, "check"), (key, "connector"), (key, "verify")]
    for monitor in release.all("PodMonitor"):
        components = [component for _, component in selected(release, monitor["spec"]["selector"])]
        assert components == ["connector"] * len(release.all("Deployment"))


def test_chart_and_image_agree_with_the_crate_and_each_other(production: Release) -> None:
    package = tomllib.loads((stack.ROOT / "Cargo.toml").read_text())["package"]
    spec = production.pod("shop")["spec"]
    assert spec["containers"][0]["image"] == f"registry.example.com/rowcast:{package['version']}"
    dockerfile = (stack.ROOT / "Dockerfile").read_text()
    assert f"ARG BUILD_BASE=rust:{package['rust-version']}-" in dockerfile
    assert "USER {runAsUser}:{runAsGroup}\n".format_map(spec["securityContext"]) in dockerfile


def test_everything_optional_is_off_by_default() -> None:
    kinds = sorted(manifest["kind"] for manifest in Release(example("minimal")).manifests)
    assert kinds == ["ConfigMap", "Deployment", "Pod", "ServiceAccount"]


def test_every_setting_of_the_configuration_passes_through_unchanged() -> None:
    config = yaml.safe_load((stack.ROOT / "connector-config" / "full.yaml").read_text())
    config["kafka"]["tls"] = {}
    config["kafka"]["topics"]["settings"]["retention.bytes"] = 1_099_511_627_776
    config["source"]["tables"] = ["/^shop\\.(a|b)$/", "{{ not a template }}", "no", "007", "naïve.*"]
    assert Release(shop({"config": config})).config("shop") == config


def test_replacements_and_placeholders_pass_through_unchanged_and_are_not_taken_for_variables() -> None:
    values = example("json")
    config = values["connectors"]["shop"]["config"]
    config["kafka"]["topics"]["rename"].append({"from": r"(?<table>.*)\.(\d+)$", "to": r"$${table}_$2\$"})
    config["records"]["flat"] |= {"field_prefix": "", "header_prefix": "__"}
    config["records"]["tables"].append({"match": "shop.events", "outbox": {}, "topic": "{table}"})
    assert Release(values).config("shop") == config | {"name": "shop", "http": {"listen": "0.0.0.0:9090"}}
    assert "WARNING" not in notes(values)


@pytest.mark.parametrize("format_", ["json", "JSON", "${FORMAT}"])
def test_a_connector_that_may_write_json_can_drop_the_shared_registry(format_: str) -> None:
    values = example("production")
    values["connectors"]["shop"]["config"] |= {"format": format_, "registry": None}
    release = Release(values)
    assert ["registry" in release.config(key) for key in ("shop", "billing")] == [False, True]


def test_connectors_are_merged_over_the_defaults_and_not_into_each_other(production: Release) -> None:
    shared = example("production")["defaults"]["config"]["kafka"]
    assert production.config("shop")["kafka"] == shared
    assert production.config("billing")["kafka"] == {**shared, "topics": {**shared["topics"], "partitions": 1}}
    assert [production.config(key)["name"] for key in ("shop", "billing")] == ["shop", "billing"]


def test_false_empty_and_null_override_a_default() -> None:
    values = shop({"replicas": 0, "config": {"records": {"tombstones": False, "skip_operations": []}}})
    values["connectors"]["shop"]["config"]["kafka"]["sasl"] = None
    values["connectors"]["shop"]["podSecurityContext"] = {"runAsUser": None}
    inherited = {"records": {"tombstones": True, "skip_operations": ["d"]}, "kafka": {"sasl": {"username": "u"}}}
    release = Release({**values, "defaults": {"replicas": 2, "config": inherited}})
    assert release.one("Deployment", "shop")["spec"]["replicas"] == 0
    assert release.config("shop")["records"] == {"tombstones": False, "skip_operations": []}
    assert release.config("shop")["kafka"] == {"brokers": "kafka:9092"}
    assert "runAsUser" not in release.pod("shop")["spec"]["securityContext"]


def test_a_change_of_configuration_rolls_that_connector_only(production: Release) -> None:
    changed = Release(example("production", {"connectors": {"shop": {"config": {"types": "debezium"}}}}))
    assert changed.pod("shop") != production.pod("shop")
    assert changed.pod("billing") == production.pod("billing")


def test_two_replicas_are_spread_and_get_a_disruption_budget(production: Release) -> None:
    assert production.all("PodDisruptionBudget") == [production.one("PodDisruptionBudget", "shop")]
    constraints = production.pod("shop")["spec"]["topologySpreadConstraints"]
    assert [c["topologyKey"] for c in constraints] == ["kubernetes.io/hostname", "topology.kubernetes.io/zone"]
    assert all(selected(production, c["labelSelector"]) == [("shop", "connector")] for c in constraints)


def test_the_test_pod_sees_what_the_connector_sees(extras: Release) -> None:
    test, connector = extras.one("Pod", "shop"), extras.pod("shop")
    assert test["metadata"]["annotations"]["helm.sh/hook"] == "test"
    for field in ("volumes", "serviceAccountName", "initContainers", "nodeSelector", "hostAliases"):
        assert test["spec"][field] == connector["spec"][field]
    (container,) = test["spec"]["containers"]
    for field in ("image", "env", "envFrom", "volumeMounts"):
        assert container[field] == connector["spec"]["containers"][0][field]


def test_the_verify_pod_is_the_test_pod_with_other_arguments(extras: Release) -> None:
    verify, test = extras.verify_pod("shop"), extras.one("Pod", "shop")
    args = ["verify", "--config=/etc/rowcast/config/rowcast.yaml", "--log-format=text", "shop.orders", "*.invoice_*"]
    assert verify["spec"] == {**test["spec"], "containers": [{**test["spec"]["containers"][0], "args": args}]}
    assert verify["metadata"]["labels"] == {**test["metadata"]["labels"], "app.kubernetes.io/component": "verify"}
    assert verify["metadata"]["annotations"] == example("extras")["connectors"]["shop"]["podAnnotations"]


def test_verify_runs_once_on_its_schedule_and_not_beside_a_stopped_connector(extras: Release) -> None:
    given, spec = example("extras")["connectors"]["shop"]["verify"], extras.one("CronJob", "shop")["spec"]
    for field in ("schedule", "timeZone", "successfulJobsHistoryLimit"):
        assert spec[field] == given[field]
    job = spec["jobTemplate"]["spec"]
    assert job["activeDeadlineSeconds"] == given["activeDeadlineSeconds"]
    assert (spec["concurrencyPolicy"], job["backoffLimit"]) == ("Forbid", 0)
    suspended = {key: extras.one("CronJob", key)["spec"]["suspend"] for key in ("shop", "repairing", "paused")}
    assert suspended == {"shop": False, "repairing": True, "paused": True}


def test_values_without_the_keys_for_verify_and_repair_still_render() -> None:
    """`helm upgrade --reuse-values` brings the older chart's defaults, and none of this one's."""
    older = example("minimal", {"prometheusRule": {"enabled": True}})
    older["prometheusRule"]["suspectSeconds"] = None
    release = Release({**older, "defaults": {"verify": None}})
    assert release.all("CronJob") == []
    (suspect,) = (rule for rule in release.rules if rule["alert"] == "RowcastTableSuspect")
    assert suspect["expr"].endswith("> 3600")


def test_every_example_repairs_by_itself(release: Release) -> None:
    keys = [deployment["metadata"]["labels"]["rowcast/connector"] for deployment in release.all("Deployment")]
    assert {release.config(key)["repair"]["mode"] for key in keys} == {"auto"}


def test_scheduling_label_and_extra_values_reach_the_pod(extras: Release) -> None:
    given, pod = example("extras")["connectors"]["shop"], extras.pod("shop")
    spec, container = pod["spec"], pod["spec"]["containers"][0]
    for field in ("nodeSelector", "tolerations", "affinity", "priorityClassName", "hostAliases", "dnsConfig"):
        assert spec[field] == given[field]
    assert {"team": "data", **given["podLabels"]}.items() <= pod["metadata"]["labels"].items()
    assert given["podAnnotations"].items() <= pod["metadata"]["annotations"].items()
    assert spec["containers"][1:] == given["extraContainers"]
    assert spec["volumes"][-1:] == given["extraVolumes"]
    assert container["env"][-1:] == given["extraEnv"]
    assert container["ports"] == [{"name": "http", "containerPort": 8080}]
    assert container["image"] == "{repository}@{digest}".format_map(example("extras")["image"])
    assert extras.one("Deployment", "shop")["spec"]["strategy"] == {"type": "Recreate"}


def test_maintenance_leaves_one_idle_pod_and_disabling_leaves_nothing(extras: Release) -> None:
    assert [d["spec"]["replicas"] for d in extras.all("Deployment")] == [0, 1, 3]
    (idle,) = extras.pod("repairing")["spec"]["containers"]
    assert idle["command"] == ["sleep", "infinity"]
    assert not idle.keys() & {"args", "startupProbe", "livenessProbe", "readinessProbe"}
    assert "retired" not in str(extras.manifests)


def test_egress_is_open_until_a_rule_is_given_and_then_keeps_dns(extras: Release) -> None:
    assert extras.one("NetworkPolicy", "paused")["spec"]["egress"] == [{}]
    dns, *rules = extras.one("NetworkPolicy", "shop")["spec"]["egress"]
    assert {port["port"] for port in dns["ports"]} == {53}
    assert rules == example("extras")["connectors"]["shop"]["extraEgress"]


def test_long_names_stay_valid_and_distinct() -> None:
    values = example("minimal", {"defaults": {"verify": {"enabled": True}}})
    values["connectors"] = {"a" * 40 + suffix: values["connectors"]["shop"] for suffix in "12"}
    names = [(m["kind"], m["metadata"]["name"]) for m in Release(values, name="r" * 53).manifests]
    assert len(set(names)) == len(names) == 9
    assert max(len(name) for _, name in names) <= 63
    assert max(len(name) for kind, name in names if kind == "CronJob") <= 52


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"image": None}, "image.repository is not set"),
        ({"podMonitors": {"enabled": True}}, "podMonitors"),
        ({"connectors": {"shop": {"replica": 2}}}, "replica"),
        ({"connectors": {"shop": {"verify": {"table": "shop.orders"}}}}, "table"),
        ({"connectors": {"shop": {"verify": {"enabled": True, "schedule": ""}}}}, "needs a verify.schedule"),
        ({"connectors": {"My_Shop": {}}}, "My_Shop"),
        ({"connectors": {"empty": {}}}, "connector empty has no kafka.brokers"),
        ({"connectors": {"shop": {"config": {"registry": None}}}}, "connector shop has no registry.url"),
        ({"connectors": {"shop": {"config": {"http": {"listen": "127.0.0.1:9090"}}}}}, "probes cannot reach"),
        ({"connectors": {"shop": {"secretEnv": {"DB_PASSWORD": {"key": None}}}}}, "needs a name and a key"),
        ({"connectors": {"shop": {"projectedTokens": {"vault": {}}}}}, "needs an audience"),
        ({"connectors": {"shop": {"awsRoleArn": "rowcast"}}}, "awsRoleArn"),
        (
            {"defaults": {"config": {"name": "app"}}, "connectors": {"copy": example("minimal")["connectors"]["shop"]}},
            "would share one checkpoint",
        ),
    ],
)
def test_a_mistake_in_the_values_is_named(changes: Settings, message: str) -> None:
    assert message in helm("template", "cdc", CHART, values=example("minimal", changes), succeeds=False)


def test_the_values_of_the_deployment_guide_give_the_deployment_it_names() -> None:
    guide = (stack.ROOT / "docs" / "deployment.md").read_text()
    values = yaml.safe_load(re.findall(r"```yaml\n(.*?)```", guide, re.DOTALL)[0])
    assert "deploy/{name} ".format_map(Release(values).one("Deployment", "shop")["metadata"]) in guide


def test_notes_give_the_next_commands() -> None:
    assert "No connector is configured" in notes({})
    text = notes(example("production"))
    assert "helm -n data test cdc --logs" in text
    assert "kubectl -n data exec deploy/cdc-rowcast-billing -- rowcast status" in text
    assert "WARNING" not in text


def test_notes_warn_of_an_unset_variable_and_a_password_in_the_config_map() -> None:
    assert "shop uses ${DB_PASSWORD}, which" in notes(shop({"secretEnv": None}))
    text = notes(shop({"config": {"source": {"url": "mysql://cdc:hunter2@db:3306"}}}))
    assert "shop has a secret written in its config" in text
    assert "hunter2" not in text
    oauth = {"config": {"registry": {"oauth": {"client_secret": "hunter2"}}}}
    assert "shop has a secret written in its config" in notes(shop(oauth))
    assert "WARNING" not in notes(example("gke"))
