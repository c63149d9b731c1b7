"""Passwords, tokens and certificates that are replaced while the connector runs.

A server and a file never change at the same moment, so each test has one go first, and the connector meet the refusal.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from harness import rotation, stack, wait_until
from harness.admin import Account, least_account
from harness.connector import Connector, Process, Settings
from harness.database import Database
from harness.front import RegistryFront
from harness.issuer import Issuer
from harness.load import Load
from harness.rotation import WAITING, Mount, SecretFile, add_table, assert_no_secret_shows, basic, new_certs
from harness.secure_broker import SecureBroker, secure_broker
from harness.watch import Endpoint, flush, stop_message, wait_while_running

long = pytest.mark.long
MakeConnector = Callable[..., Connector]
LOGS_IN_AGAIN = "logs in again"
GRACE = 180


@pytest.fixture
def flavour() -> str:
    return "mariadb"


@pytest.fixture(scope="module")
def issuer() -> Iterator[Issuer]:
    with Issuer() as started:
        yield started


@pytest.fixture(scope="module")
def broker(issuer: Issuer, tmp_path_factory: pytest.TempPathFactory) -> Iterator[SecureBroker]:
    with secure_broker(new_certs(tmp_path_factory.mktemp("broker")), issuer) as started:
        yield started


@pytest.fixture
def account(db: Database) -> Iterator[Account]:
    with least_account(db) as created:
        yield created


def started(connector: Connector) -> Process:
    connector.env = {"ROWCAST_LOG": "debug"}
    process = connector.start()
    flush(connector, process)
    return process


def standing_by(connector: Connector) -> Process:
    process = connector.start()
    process.wait_for_log("standing by")
    return process


def scram_login(broker: SecureBroker, tmp_path: Path) -> tuple[Settings, SecretFile]:
    password = SecretFile(tmp_path, stack.unique_name("p"))
    broker.set_password("rowcast", password.values[0])
    sasl = {"mechanism": "SCRAM-SHA-512", "username": "rowcast", "password": password.reference}
    return {
        "kafka": {"brokers": broker.scram, "tls": {"ca_file": str(broker.certs / "ca.pem")}, "sasl": sasl}
    }, password


def certificate_login(broker: SecureBroker, issuer: Issuer, mount: Mount) -> Settings:
    sasl = {"mechanism": "OAUTHBEARER", "oauth": issuer.settings(issuer.register(3600), "kafka")}
    return {"kafka": {"brokers": broker.oauth, "tls": mount.tls, "sasl": sasl}}


@long
@pytest.mark.parametrize(("flavour", "place"), [("mysql", "url"), ("mariadb", "password")])
def test_a_database_password_that_the_server_changes_first(
    db: Database, account: Account, connector: Connector, tmp_path: Path, place: str
) -> None:
    password, new = SecretFile(tmp_path, account.password), stack.unique_name("p@:/#%41")
    url = f"mysql://{account.user}:{password.reference}@127.0.0.1:{db.server.port}"
    connector.configure({"source": {"url": url} if place == "url" else account.source | {place: password.reference}})
    endpoint = Endpoint(connector)
    with Load(db, pause=0.02) as load:
        process = started(connector)
        rotation.set_password(account, new)
        rotation.kill_connections(account)
        process.wait_for_log(WAITING)
        served = "".join(endpoint.get(path)[1] for path in ("/metrics", "/healthz", "/readyz"))
        password.write(new)
        load.advance()
    flush(connector, process)
    load.assert_exactly_once(connector)
    assert_no_secret_shows(connector, *password.values, also=served)


@long
def test_two_database_accounts_that_take_turns(
    db: Database, account: Account, connector: Connector, tmp_path: Path
) -> None:
    user, password = SecretFile(tmp_path, account.user), SecretFile(tmp_path, account.password)
    connector.configure({"source": account.source | {"user": user.reference, "password": password.reference}})
    with least_account(db) as other, Load(db, pause=0.02) as load:
        process = started(connector)
        user.write(other.user)
        rotation.set_password(account, stack.unique_name("p"))
        rotation.kill_connections(account)
        process.wait_for_log(WAITING)
        password.write(other.password)
        load.stop()
        flush(connector, process)
    load.assert_exactly_once(connector)


@long
def test_a_file_that_is_empty_or_gone_keeps_its_last_value(
    account: Account, connector: Connector, tmp_path: Path
) -> None:
    password = SecretFile(tmp_path, account.password)
    connector.configure({"source": account.source | {"password": password.reference}})
    process = started(connector)
    for spoil in (lambda: password.path.write_text(""), password.path.unlink):
        spoil()
        rotation.kill_connections(account)
        flush(connector, process)
    assert WAITING not in process.log
    connector.assert_replay_matches(exact=True)


def test_a_password_that_never_worked_or_cannot_change_is_not_waited_for(
    account: Account, connector: Connector, tmp_path: Path
) -> None:
    connector.configure({"source": account.source | {"password": SecretFile(tmp_path, "wrong-secret").reference}})
    assert "denied" in stop_message(connector.start())
    connector.configure({"source": account.source})
    process = started(connector)
    rotation.set_password(account, stack.unique_name("p"))
    rotation.kill_connections(account)
    assert "denied" in stop_message(process)
    assert not [process for process in connector.processes if WAITING in process.log]


@long
@pytest.mark.parametrize("place", ["password", "token", "url"])
def test_a_registrys_secret(db: Database, connector: Connector, tmp_path: Path, place: str) -> None:
    old, second, third = (stack.unique_name("s@/") for _ in range(3))
    secret = SecretFile(tmp_path, old)

    def header(value: str) -> str:
        return f"Bearer {value}" if place == "token" else basic("rowcast", value)

    with RegistryFront(stack.shared_registry(), authorization=header(old)) as front:
        login = {
            "password": {"username": "rowcast", "password": secret.reference},
            "token": {"token": secret.reference},
            "url": {"url": front.url.replace("//", f"//rowcast:{secret.reference}@")},
        }[place]
        connector.configure({"registry": {"url": front.url, **login}})
        process = started(connector)
        secret.write(second)
        front.authorization = header(second)
        add_table(connector, process)
        assert front.refusals == []

        front.authorization = header(third)
        db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
        process.wait_for_log(WAITING)
        secret.write(third)
        flush(connector, process)
    connector.assert_replay_matches(exact=True)
    assert_no_secret_shows(connector, *secret.values, *(header(value).split()[1] for value in secret.values))


@long
@pytest.mark.parametrize("first", ["file", "broker"])
def test_a_scram_password_for_a_leader_and_a_standby(
    db: Database, broker: SecureBroker, make_connector: MakeConnector, tmp_path: Path, first: str
) -> None:
    (settings, password), new = scram_login(broker, tmp_path), stack.unique_name("p")
    connector = make_connector(db, settings, broker.topics)
    steps = [lambda: password.write(new), lambda: broker.set_password("rowcast", new)]
    with Load(db, pause=0.02) as load:
        both = started(connector), standing_by(connector)
        steps.pop(first == "broker")()
        wait_while_running(lambda: any(WAITING in process.log for process in both), "a refusal", *both)
        steps.pop()()
        add_table(connector, *both)
        assert not broker.takes_password("rowcast", password.values[0])
        # Either may lead by now, and the other must be able to.
        for leaving, staying in (both, both[::-1]):
            if leaving.log.rfind("streaming from") > leaving.log.rfind("standing by"):
                assert leaving.terminate() == 0
                add_table(connector, staying)
                break
        else:
            pytest.fail("neither leads")
    flush(connector, staying)
    load.assert_exactly_once(connector)
    assert_no_secret_shows(connector, *password.values)


@long
def test_a_standby_that_is_refused_says_so_and_is_not_ready(
    db: Database, broker: SecureBroker, make_connector: MakeConnector, tmp_path: Path
) -> None:
    (settings, password), new = scram_login(broker, tmp_path), stack.unique_name("p")
    connector = make_connector(db, settings, broker.topics)
    leader = started(connector)
    endpoint, standby = Endpoint(connector), standing_by(connector)
    broker.set_password("rowcast", new)
    standby.wait_for_log(WAITING, timeout=40)
    wait_while_running(lambda: endpoint.get("/readyz")[0] != 200, "it to be unready", standby, timeout=20)
    password.write(new)
    wait_while_running(lambda: endpoint.get("/readyz")[0] == 200, "it to be ready", standby)
    add_table(connector, leader, standby)


@long
def test_a_scram_password_among_the_properties(
    db: Database, broker: SecureBroker, make_connector: MakeConnector, tmp_path: Path
) -> None:
    (settings, password), new = scram_login(broker, tmp_path), stack.unique_name("p")
    connector = make_connector(db, settings, broker.topics)
    login = {"security.protocol": "SASL_SSL", "sasl.mechanism": "SCRAM-SHA-512", "sasl.username": "rowcast"}
    connector.configure({"kafka": {"sasl": None, "properties": {**login, "sasl.password": password.reference}}})
    process = started(connector)
    broker.set_password("rowcast", new)
    password.write(new)
    process.wait_for_log(LOGS_IN_AGAIN)
    add_table(connector, process)
    connector.assert_replay_matches(exact=True)
    assert_no_secret_shows(connector, *password.values)


@long
@pytest.mark.parametrize("first", ["files", "broker"])
def test_kafkas_client_certificate_and_authority(
    db: Database, broker: SecureBroker, issuer: Issuer, make_connector: MakeConnector, tmp_path: Path, first: str
) -> None:
    old, new, mount = broker.certs, new_certs(tmp_path), Mount(tmp_path, broker.certs)
    connector = make_connector(db, certificate_login(broker, issuer, mount), broker.topics)
    steps = [lambda: mount.update(new), lambda: broker.use_certificates(new)]
    with Load(db, pause=0.02) as load:
        both = started(connector), standing_by(connector)
        steps.pop(first == "broker")()
        broker.link.cut()
        wait_while_running(lambda: any(WAITING in process.log for process in both), "a refusal", *both)
        steps.pop()()
        add_table(connector, *both)
        assert not broker.takes_certificate(old)
    flush(connector, *both)
    load.assert_exactly_once(connector)
    assert_no_secret_shows(connector, *map(rotation.key_line, (old, new)))


@long
@pytest.mark.parametrize("party", ["source", "kafka", "registry"])
def test_a_certificate_that_is_replaced_piece_by_piece(
    party: str, broker: SecureBroker, issuer: Issuer, make_connector: MakeConnector, tmp_path: Path
) -> None:
    old, new = broker.certs, new_certs(tmp_path)
    own, servers = Mount(tmp_path, old), Mount(tmp_path, old)
    with ExitStack() as running:
        db = running.enter_context(rotation.tls_server("mariadb", servers)).create_database("shop")
        account = running.enter_context(least_account(db, require="X509" if party == "source" else "NONE"))
        front = running.enter_context(RegistryFront(stack.shared_registry(), certs=servers.path, mutual=True))
        connector = make_connector(db, {"source": account.source}, broker.topics)
        connector.configure(
            {
                "source": {"source": {"tls": {"mode": "verify-identity", **own.tls}}},
                "kafka": certificate_login(broker, issuer, own),
                "registry": {"registry": {"url": front.url, "tls": own.tls}},
            }[party]
        )
        with Load(db, pause=0.02) as load:
            process = started(connector)
            certificate, key = ((new / name).read_bytes() for name in ("client.pem", "client.key"))
            own.overwrite("client.pem", certificate[:500])
            db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
            # For the other two, the connector may already be between two attempts, and so have no connection.
            if party == "source":
                rotation.kill_connections(account)
            # Half a certificate; one beside the old key; half a key; then a pair that the server does not trust yet.
            for name, content in (("client.pem", certificate), ("client.key", key[:500]), ("client.key", key)):
                process.wait_for_log(WAITING, process.log.count(WAITING) + 1)
                own.overwrite(name, content)
            process.wait_for_log("retrying", process.log.count("retrying") + 1)
            own.overwrite("ca.pem", (new / "ca.pem").read_bytes())
            servers.update(new)
            rotation.reload_tls(account)
            broker.use_certificates(new)
            add_table(connector, process)
        flush(connector, process)
        load.assert_exactly_once(connector)
    assert_no_secret_shows(connector, *map(rotation.key_line, (old, new)))


@long
def test_a_refusal_that_lasts_stops_it_after_three_minutes(
    db: Database, account: Account, broker: SecureBroker, issuer: Issuer, make_connector: MakeConnector, tmp_path: Path
) -> None:
    """One connector for each kind of refusal, side by side, since each takes minutes."""
    client, mount = issuer.register(4), Mount(tmp_path, broker.certs)
    oauth = {"mechanism": "OAUTHBEARER", "oauth": issuer.settings(client, "kafka")}
    token = SecretFile(tmp_path, stack.unique_name("s"))
    with RegistryFront(stack.shared_registry(), authorization=f"Bearer {token.values[0]}") as front:
        by_error: dict[str, Settings] = {
            "Access denied": {
                "source": account.source | {"password": SecretFile(tmp_path, account.password).reference}
            },
            "denies access": {"registry": {"url": front.url, "token": token.reference}},
            "cannot log in to Kafka": scram_login(broker, tmp_path)[0],
            "no trusted TLS connection to Kafka": certificate_login(broker, issuer, mount),
            "refuses a token": {"kafka": {"brokers": broker.oauth_without_tls, "sasl": oauth}},
        }
        connectors = {error: make_connector(db, settings, broker.topics) for error, settings in by_error.items()}
        processes = {error: started(connector) for error, connector in connectors.items()}
        began = time.monotonic()
        rotation.set_password(account, stack.unique_name("p"))
        rotation.kill_connections(account)
        front.authorization = "Bearer another"
        broker.set_password("rowcast", stack.unique_name("p"))
        mount.update(new_certs(tmp_path))
        client.secret = stack.unique_name("s")
        db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")

        def has_passed() -> bool:
            return time.monotonic() > began + GRACE - 1

        wait_while_running(has_passed, "three minutes", *processes.values(), timeout=GRACE)
        with suppress(TimeoutError):
            wait_until(lambda: all(process.status is not None for process in processes.values()), "", timeout=60)
    assert [error for error, process in processes.items() if process.status is None] == []
    for error, process in processes.items():
        assert WAITING in process.log
        assert error in stop_message(process)
        assert_no_secret_shows(connectors[error], account.password, *token.values, *client.tokens)
