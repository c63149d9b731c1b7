"""IAM logins to RDS and MSK. Fronts before the real servers take only the tokens that AWS's own signers would give."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest

from harness import stack
from harness.admin import least_account
from harness.aws_account import REGION, AwsAccount, sts_error
from harness.aws_fronts import MskFront, RdsFront
from harness.aws_signers import Keys
from harness.connector import Connector, Process
from harness.database import Database
from harness.front import Answer
from harness.watch import Endpoint, flush, streaming, wait_while_running

USER = "cdc user+é@a/b&c=~%"
SESSION = "arn:aws:sts::123456789012:assumed-role/rowcast/"
long = pytest.mark.long
on_each_service = pytest.mark.parametrize("service", ["msk", pytest.param("rds", marks=long)])


@dataclass
class Cloud:
    aws: AwsAccount
    rds: RdsFront
    msk: MskFront
    connector: Connector
    certs: Path

    def use(self, provider: str, *services: str) -> None:
        """Both services, unless one is named."""
        trust = {"ca_file": str(self.certs / "ca.pem")}
        self.connector.env = {"ROWCAST_LOG": "debug", **self.aws.variables(provider)}
        self.connector.configure({"aws": {"region": REGION}})
        if "rds" in services or not services:
            url = f"mysql://127.0.0.1:{self.rds.port}"
            self.connector.configure({"source": {"url": url, "user": USER, "auth": "aws-iam", "tls": trust}})
        if "msk" in services or not services:
            sasl = {"mechanism": "AWS_MSK_IAM"}
            self.connector.configure({"kafka": {"brokers": self.msk.brokers, "tls": trust, "sasl": sasl}})

    @property
    def rds_keys(self) -> set[Keys]:
        return {keys for _, keys in self.rds.logins}

    @property
    def msk_keys(self) -> set[Keys]:
        return {login.keys for login in self.msk.logins}

    def assert_hidden(self, text: str) -> None:
        assert [line for line in text.splitlines() if any(secret in line for secret in self.aws.secrets)] == []

    def assert_explained(self, *phrases: str, status: int = 1) -> None:
        """`run` stops and `check` fails, and each says all of this."""
        run, check = self.connector.start(), self.connector.spawn("check")
        failures = check.expect(1, timeout=60).stdout.partition("FAIL")[2]
        for message in (run.expect(status, timeout=60).error, failures):
            assert [phrase for phrase in (*phrases, "cause:", "fix:") if phrase not in message] == [], message


@pytest.fixture
def flavour() -> str:
    return "mariadb"


@pytest.fixture(scope="module")
def certs(tmp_path_factory: pytest.TempPathFactory) -> Path:
    directory = tmp_path_factory.mktemp("certs")
    stack.script("certs", directory)
    return directory


@pytest.fixture
def cloud(db: Database, connector: Connector, certs: Path, tmp_path: Path) -> Iterator[Cloud]:
    """After every test, no key or token may be in any output, and nothing may have come outside TLS."""
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v TEXT)", "INSERT INTO t VALUES (0, 'first')")
    with (
        least_account(db) as account,
        AwsAccount(tmp_path) as aws,
        RdsFront(aws, db.server.port, account.user, certs) as rds,
        MskFront(aws, stack.shared_brokers(), certs) as msk,
    ):
        db.server.execute("SET sql_log_bin = 0", f"ALTER USER {account.sql} IDENTIFIED BY ''")
        cloud = Cloud(aws, rds, msk, connector, certs)
        yield cloud
        connector.kill()
    for process in connector.processes:
        cloud.assert_hidden(process.stdout + process.log)
    assert rds.in_the_clear == []


def write_until(cloud: Cloud, process: Process, deadline: float) -> None:
    def write() -> bool:
        cloud.connector.db.execute("INSERT INTO t SELECT MAX(id) + 1, UUID() FROM t")
        return time.time() > deadline

    wait_while_running(write, "the last write", process)


@pytest.mark.parametrize("flavour", ["mysql", pytest.param("mariadb", marks=long)])
def test_it_copies_and_streams_with_the_tokens_of_awss_signers(cloud: Cloud, db: Database) -> None:
    connector = cloud.connector
    cloud.use("session")
    connector.configure({"source": {"start": "snapshot"}})
    endpoint = Endpoint(connector)
    process = streaming(connector)
    connector.wait_for("t", 1)
    db.execute("INSERT INTO t VALUES (1, 'a'), (2, 'b')", "UPDATE t SET v = 'c'", "DELETE FROM t WHERE id = 1")
    flush(connector, process)
    cloud.assert_hidden(endpoint.get("/metrics")[1] + str(connector.checkpoint()))
    connector.command("status")
    assert process.terminate() == 0
    assert connector.assert_replay_matches() == 3
    assert {user for user, _ in cloud.rds.logins} == {USER}
    assert cloud.rds_keys == cloud.msk_keys == set(cloud.aws.keys.values())
    assert cloud.rds.refusals + cloud.msk.refusals == []
    assert "DEBUG" in process.log


@pytest.mark.parametrize(
    ("provider", "principal"),
    [
        ("environment", "environment"),
        ("profile", "profile"),
        pytest.param("process", "process", marks=long),
        pytest.param("assumed-role", SESSION + "own", marks=long),
        ("web-identity", SESSION + "rowcast"),
        ("pod", "pod"),
        ("instance", "instance"),
    ],
    ids=lambda value: value.partition(":")[0],
)
def test_each_provider_serves_both_logins(cloud: Cloud, provider: str, principal: str) -> None:
    cloud.use(provider)
    cloud.connector.command("check")
    (keys,) = cloud.rds_keys
    assert cloud.msk_keys == {keys}
    assert keys.principal == principal
    assert cloud.rds.refusals + cloud.msk.refusals == []


def test_instance_metadata_is_not_asked_when_it_is_turned_off(cloud: Cloud) -> None:
    cloud.use("instance")
    del cloud.connector.env["AWS_EC2_METADATA_DISABLED"]
    cloud.assert_explained("no AWS credentials")
    assert cloud.aws.calls == []


@long
@pytest.mark.parametrize("provider", ["web-identity", "pod", "instance", "assumed-role"])
def test_short_lived_credentials_are_renewed_under_a_running_connector(cloud: Cloud, provider: str) -> None:
    aws, connector = cloud.aws, cloud.connector
    aws.life = 4
    cloud.use(provider)
    process = streaming(connector)
    identity, first = aws.rotate_identity(), cloud.rds_keys | cloud.msk_keys
    write_until(cloud, process, time.time() + 4 * aws.life)
    cloud.rds.cut()
    flush(connector, process)
    assert cloud.rds.refusals + cloud.msk.refusals == []
    assert cloud.rds.logins[-1][1] not in first
    assert any(login.is_renewal and login.keys not in first for login in cloud.msk.logins)
    assert len({keys.principal for keys in cloud.rds_keys | cloud.msk_keys}) == 1
    if provider in ("web-identity", "pod"):
        assert identity in str(aws.calls[-1])
    connector.assert_replay_matches(exact=True)


@long
@pytest.mark.parametrize(
    ("service", "provider", "fault"),
    [
        pytest.param("msk", "pod", Answer(0), id="msk-pod-closing"),
        pytest.param("rds", "web-identity", Answer(503), id="rds-sts-503"),
        pytest.param("msk", "web-identity", sts_error(400, "Throttling", "Rate exceeded"), id="throttled"),
        pytest.param("rds", "assumed-role", Answer(0), id="rds-role-closing"),
        pytest.param("rds", "pod", Answer(500), id="rds-pod-500"),
        pytest.param("rds", "instance", Answer(503), id="rds-instance-503"),
    ],
)
def test_a_provider_that_is_down_at_the_start_is_waited_for(
    cloud: Cloud, service: str, provider: str, fault: Answer
) -> None:
    cloud.use(provider, service)
    cloud.aws.fault = fault
    process, check = cloud.connector.start(), cloud.connector.spawn("check")
    process.wait_for_log("the provider of AWS credentials does not answer", timeout=30)
    assert "the provider of AWS credentials does not answer" in check.expect(1).stdout
    cloud.aws.fault = None
    flush(cloud.connector, process)
    assert cloud.rds_keys or cloud.msk_keys


@long
@pytest.mark.parametrize("provider", ["web-identity", "pod", "instance"])
def test_an_outage_of_the_provider_may_outlast_the_credentials(cloud: Cloud, provider: str) -> None:
    cloud.aws.life = 4
    cloud.use(provider)
    process = streaming(cloud.connector)
    cloud.aws.fault = Answer(0)
    write_until(cloud, process, time.time() + 6)
    cloud.rds.cut()
    write_until(cloud, process, time.time() + 8)
    cloud.aws.life, cloud.aws.fault = 3600, None
    flush(cloud.connector, process)
    assert "the provider of AWS credentials does not answer" in process.log
    cloud.connector.assert_replay_matches(exact=True)


@on_each_service
def test_missing_credentials_are_explained(cloud: Cloud, service: str) -> None:
    cloud.use("none", service)
    cloud.assert_explained("no AWS credentials", "AWS_ACCESS_KEY_ID")


@on_each_service
def test_a_refusal_by_sts_is_explained_without_the_token_that_it_quotes(cloud: Cloud, service: str) -> None:
    cloud.use("web-identity", service)
    cloud.aws.fault = sts_error(403, "AccessDenied", f"Not authorized with {cloud.aws.identities[-1]}")
    cloud.assert_explained("AWS credentials are refused", "AccessDenied", "trust policy")


@long
@pytest.mark.parametrize("provider", ["web-identity", "pod"])
def test_a_missing_token_file_is_explained(cloud: Cloud, provider: str) -> None:
    cloud.use(provider)
    cloud.aws.identity_file.unlink()
    cloud.assert_explained("AWS credentials", "No such file")


@long
@on_each_service
def test_credentials_that_arrive_expired_are_explained(cloud: Cloud, service: str) -> None:
    cloud.aws.life = -60
    cloud.use("pod", service)
    check = cloud.connector.command("check", status=1).stdout
    assert "expired" in check
    assert "clock" in check
    assert cloud.rds.passwords == []


@on_each_service
def test_an_unknown_region_is_explained_and_the_environment_may_name_it(cloud: Cloud, service: str) -> None:
    cloud.use("environment", service)
    cloud.connector.configure({"aws": None})
    cloud.assert_explained("region is not known", "aws.region", status=2)
    cloud.aws.region = cloud.connector.env["AWS_REGION" if service == "rds" else "AWS_DEFAULT_REGION"] = "ap-south-2"
    cloud.connector.command("check")
    assert cloud.rds_keys or cloud.msk_keys


@pytest.mark.parametrize(("service", "action"), [("rds", "rds-db:connect"), ("msk", "kafka-cluster:Connect")])
def test_a_refused_login_is_explained(cloud: Cloud, service: str, action: str) -> None:
    cloud.use("session", service)
    cloud.connector.env["AWS_SECRET_ACCESS_KEY"] = "another"
    cloud.assert_explained("cannot log in", "Access denied", action)
    assert set(cloud.rds.refusals + cloud.msk.refusals) == {"the signature does not match"}


@pytest.mark.parametrize(("host", "authority"), [("127.0.0.1", "other-ca"), ("127.0.0.1", None), ("localhost", "ca")])
def test_no_token_goes_to_a_database_that_is_not_verified(cloud: Cloud, host: str, authority: str | None) -> None:
    cloud.use("environment", "rds")
    tls = authority and {"ca_file": str(cloud.certs / f"{authority}.pem")}
    cloud.connector.configure({"source": {"url": f"mysql://{host}:{cloud.rds.port}", "tls": tls}})
    cloud.assert_explained("no trusted TLS connection")
    assert cloud.rds.connections
    assert cloud.rds.passwords == []


def test_no_token_goes_to_a_database_without_tls(cloud: Cloud) -> None:
    cloud.use("environment", "rds")
    cloud.rds.offers_tls = False
    cloud.assert_explained("offers no TLS")
    assert cloud.rds.passwords == []
    # That mode is refused with IAM, so it is no fix.
    assert "preferred" not in cloud.connector.processes[0].error


def test_a_mode_that_does_not_verify_is_refused_before_any_connection(cloud: Cloud) -> None:
    cloud.use("environment", "rds")
    for mode in ("disabled", "preferred", "required"):
        cloud.connector.configure({"source": {"tls": {"mode": mode, "ca_file": None}}})
        assert "verified" in cloud.connector.command("run", status=2).error
    assert cloud.rds.connections == 0


def test_a_password_is_not_sent_to_a_server_that_asks_for_it_in_the_clear(cloud: Cloud) -> None:
    cloud.use("environment", "rds")
    cloud.connector.configure({"source": {"auth": None, "password": "database-secret"}})
    cloud.assert_explained("cannot log in", "aws-iam")
    assert cloud.rds.passwords == []


def test_no_token_goes_to_a_broker_that_is_not_verified(cloud: Cloud) -> None:
    cloud.use("environment", "msk")
    cloud.connector.configure({"kafka": {"tls": {"ca_file": str(cloud.certs / "other-ca.pem")}}})
    cloud.assert_explained("certificate")
    assert (cloud.msk.logins, cloud.msk.refusals) == ([], [])
