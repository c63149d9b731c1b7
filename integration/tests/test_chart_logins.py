"""Workload identities and rotating Secrets in the chart. Its pods run as processes, as in test_chart_pods.py."""

from pathlib import Path
from typing import Any

import kubernetes_validate  # type: ignore[import-untyped]
import pytest

from harness import stack, wait_until
from harness.admin import least_account
from harness.aws_account import REGION, ROLE, AwsAccount
from harness.aws_fronts import MskFront
from harness.chart import Manifest, Pod, Release, example
from harness.connector import Connector, Settings
from harness.rotation import kill_connections, set_password

AZURE_LABEL = {"azure.workload.identity/use": "true"}


@pytest.fixture
def flavour() -> str:
    return "mariadb"


def shop(changes: Settings, **others: Any) -> Release:
    return Release(example("minimal", {"connectors": {"shop": {"verify": {"enabled": True}, **changes}}, **others}))


def all_pods(release: Release) -> list[Manifest]:
    return [release.pod("shop"), release.one("Pod", "shop"), release.verify_pod("shop")]


def reachable(release: Release) -> set[tuple[str, int]]:
    rules = release.one("NetworkPolicy", "shop")["spec"]["egress"]
    return {(to["ipBlock"]["cidr"], port["port"]) for r in rules for to in r.get("to", []) for port in r["ports"]}


def test_every_pod_gets_the_identity() -> None:
    account = {"labels": {"team": "data"}, "annotations": {"azure.workload.identity/client-id": "1234"}}
    tokens = {"azure": {"audience": "api://AzureADTokenExchange", "expirationSeconds": 1_000_000}}
    changes = {"podLabels": AZURE_LABEL, "projectedTokens": tokens, "automountServiceAccountToken": True}
    release = shop({**changes, "awsRoleArn": ROLE}, serviceAccount=account)
    metadata = release.one("ServiceAccount")["metadata"]
    assert (metadata["labels"]["team"], metadata["annotations"]) == ("data", account["annotations"])
    kubernetes_validate.validate(release.one("Deployment", "shop"), "1.28", strict=True)
    for pod in all_pods(release):
        spec = pod["spec"]
        assert AZURE_LABEL.items() <= pod["metadata"]["labels"].items()
        assert (spec["serviceAccountName"], spec["automountServiceAccountToken"]) == (metadata["name"], True)
        paths = {mount["name"]: mount["mountPath"] for mount in spec["containers"][0]["volumeMounts"]}
        sources = {paths[v["name"]]: v["projected"]["sources"] for v in spec["volumes"] if "projected" in v}
        aws = {"audience": "sts.amazonaws.com", "expirationSeconds": 3600}
        assert sources == {
            f"/var/run/secrets/rowcast/{entry}": [{"serviceAccountToken": {"path": "token", **token}}]
            for entry, token in {**tokens, "aws": aws}.items()
        }


def test_a_connector_may_have_an_account_and_a_role_of_its_own() -> None:
    own = {"serviceAccountName": "shop", "awsRoleArn": ROLE, "projectedTokens": {"aws": {"audience": "other"}}}
    changed, before = Release(example("production", {"connectors": {"shop": own}})), Release(example("production"))
    assert {pod["spec"]["serviceAccountName"] for pod in all_pods(changed)} == {"shop"}
    (source,) = changed.pod("shop")["spec"]["volumes"][-1]["projected"]["sources"]
    assert source["serviceAccountToken"]["audience"] == "other"
    assert changed.pod("billing") == before.pod("billing")


def test_the_policy_opens_the_sources_of_tokens_only_when_asked() -> None:
    servers = {("10.0.0.0/16", 3306), ("10.0.0.0/16", 9098)}
    assert reachable(Release(example("eks"))) == {*servers, ("10.0.8.0/24", 443)}
    agent = Release(example("eks", {"networkPolicy": {"logins": {"https": [], "eksPodIdentity": True}}}))
    assert reachable(agent) == {*servers, ("169.254.170.23/32", 80), ("fd00:ec2::23/128", 80)}
    kubernetes_validate.validate(agent.one("NetworkPolicy", "shop"), "1.28", strict=True)
    assert reachable(Release(example("gke"))) >= {("169.254.169.254/32", 80), ("169.254.169.252/32", 988)}


def test_the_sources_of_tokens_do_not_close_an_open_policy() -> None:
    release = Release(example("eks", {"networkPolicy": {"egress": []}}))
    assert release.one("NetworkPolicy", "shop")["spec"]["egress"] == [{}]


def test_values_without_the_keys_for_logins_render_the_same() -> None:
    """`helm upgrade --reuse-values` brings the older chart's defaults, and none of this one's."""
    older = example("production")
    older["defaults"] |= dict.fromkeys(
        ("serviceAccountName", "automountServiceAccountToken", "projectedTokens", "awsRoleArn")
    )
    older["networkPolicy"]["logins"] = None
    older["serviceAccount"] = {"labels": None}
    assert Release(older).manifests == Release(example("production")).manifests


def on_the_stack(connector: Connector, config: Settings, **changes: Any) -> Release:
    connector.db.execute("CREATE TABLE orders (id INT PRIMARY KEY)", "INSERT INTO orders VALUES (1)")
    connector.configure({"source": {"start": "snapshot"}})
    connector.configure(config)
    return shop({"config": connector.config, "secretEnv": None, **changes})


def test_a_changed_secret_reaches_the_running_pod(connector: Connector) -> None:
    db = connector.db
    with least_account(db) as account:
        url = f"mysql://{account.user}:${{file:/etc/rowcast/secrets/db/password}}@127.0.0.1:{db.server.port}"
        release = on_the_stack(connector, {"source": {"url": url}}, secretFiles={"db": {"name": "shop-db"}})
        with Pod(release, release.pod("shop"), {"shop-db": {"password": account.password}}) as pod:
            connector.wait_for("orders", 1)
            wait_until(lambda: "snapshot" not in connector.checkpoint(), "the end of the copy")
            set_password(account, "the next one")
            kill_connections(account)
            db.execute("INSERT INTO orders VALUES (2)")
            wait_until(lambda: "waiting for a new secret" in pod.log, "the refusal")
            assert pod.passes("livenessProbe")
            pod.update({"shop-db": {"password": "the next one"}})
            connector.wait_for("orders", 2)
            assert pod.delete() == 0
    assert connector.assert_replay_matches(exact=True) == 2


@pytest.mark.long
def test_every_pod_assumes_the_role_with_its_projected_token(connector: Connector, tmp_path: Path) -> None:
    stack.script("certs", tmp_path)
    with AwsAccount(tmp_path) as aws, MskFront(aws, stack.shared_brokers(), tmp_path) as msk:
        tls = {"ca_file": "/etc/rowcast/secrets/ca/ca.pem"}
        release = on_the_stack(
            connector,
            {"kafka": {"brokers": msk.brokers, "tls": tls, "sasl": {"mechanism": "AWS_MSK_IAM"}}},
            awsRoleArn=ROLE,
            secretFiles={"ca": {"name": "ca"}},
            extraEnv=[{"name": "AWS_ENDPOINT_URL_STS", "value": aws.url}, {"name": "AWS_REGION", "value": REGION}],
        )
        secrets = {
            "ca": {"ca.pem": (tmp_path / "ca.pem").read_text()},
            "tokens": {"sts.amazonaws.com": aws.identities[0]},
        }
        streaming, *jobs = all_pods(release)
        with Pod(release, streaming, secrets):
            connector.wait_for("orders", 1)
            wait_until(lambda: "snapshot" not in connector.checkpoint(), "the end of the copy")
            for job in jobs:
                with Pod(release, job, secrets) as pod:
                    assert pod.process.wait(120) == 0, pod.log
        assert [call.form["WebIdentityToken"] for call in aws.calls] == aws.identities * 3
