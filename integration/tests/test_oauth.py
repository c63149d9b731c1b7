"""OAuth's client credentials towards Kafka and the registry, with a real issuer and a broker that validates tokens."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import quote

import pytest

from harness import rotation, stack
from harness.admin import least_account
from harness.connector import Connector, Process, Settings
from harness.database import Database
from harness.front import Answer, RegistryFront
from harness.issuer import Client, Issuer, expiry
from harness.load import Load
from harness.proxy import Link, Proxy
from harness.rotation import WAITING, Mount, SecretFile, add_table, assert_no_secret_shows, new_certs
from harness.secure_broker import SecureBroker, secure_broker
from harness.watch import Endpoint, flush, stop_message, wait_while_running

long = pytest.mark.long
LIFETIME = 4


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
def client(issuer: Issuer) -> Client:
    return issuer.register()


@pytest.fixture
def front(issuer: Issuer) -> Iterator[RegistryFront]:
    with RegistryFront(stack.shared_registry(), authorization=issuer.admits_to_registry) as started:
        yield started


def kafka_login(broker: SecureBroker, issuer: Issuer, client: Client, mount: Mount) -> Settings:
    sasl = {"mechanism": "OAUTHBEARER", "oauth": issuer.settings(client, "kafka")}
    return {"brokers": broker.oauth, "tls": mount.tls, "sasl": sasl}


@pytest.fixture
def connector(
    db: Database,
    broker: SecureBroker,
    issuer: Issuer,
    client: Client,
    front: RegistryFront,
    make_connector: Callable[..., Connector],
    tmp_path: Path,
) -> Iterator[Connector]:
    """Logs in to both with tokens. Whatever a test does to it, no secret may show."""
    settings = {
        "kafka": kafka_login(broker, issuer, client, Mount(tmp_path, broker.certs)),
        "registry": {"url": front.url, "oauth": issuer.settings(client, "registry")},
    }
    connector = make_connector(db, settings, broker.topics)
    connector.env = {"ROWCAST_LOG": "debug"}
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    yield connector
    assert_no_secret_shows(connector, *secrets_of(client))


def secrets_of(client: Client) -> list[str]:
    header = rotation.basic(quote(client.client_id, safe=""), quote(client.secret, safe=""))
    return [client.secret, header.split()[1], *client.tokens]


def set_oauth(connector: Connector, party: str, **settings: object) -> None:
    oauth = {"oauth": settings}
    connector.configure({party: {"sasl": oauth} if party == "kafka" else oauth})


def outlive_tokens(client: Client, *processes: Process) -> None:
    """Returns once every token that has been issued so far has expired."""
    end = max(map(expiry, client.tokens))
    wait_while_running(lambda: time.time() > end + 0.2, "the tokens' end", *processes)


def assert_both_commands_refuse(connector: Connector, *words: str) -> None:
    check = connector.spawn("check")
    message = stop_message(connector.start())
    report = check.expect(1).stdout
    for text in (message, report[report.index("FAIL") :]):
        assert not [word for word in words if word not in text], text


@pytest.mark.parametrize("kind", ["mariadb", pytest.param("mysql", marks=long)])
def test_a_run_through_expiries_and_rotations_replays_exactly(
    kind: str,
    broker: SecureBroker,
    issuer: Issuer,
    front: RegistryFront,
    make_connector: Callable[..., Connector],
    tmp_path: Path,
) -> None:
    old_certs, certs = broker.certs, new_certs(tmp_path)
    own, servers = Mount(tmp_path, old_certs), Mount(tmp_path, old_certs)
    front.certs, front.mutual = servers.path, True
    client = issuer.register(LIFETIME)
    with ExitStack() as running:
        db = running.enter_context(rotation.tls_server(kind, servers)).create_database("shop")
        account = running.enter_context(least_account(db, require="X509"))
        password = SecretFile(tmp_path, account.password)
        registry = {"url": front.url.replace("http:", "https:"), "oauth": issuer.settings(client, "registry")}
        settings = {
            "source": {**account.source, "password": password.reference, "tls": {"mode": "verify-identity", **own.tls}},
            "kafka": kafka_login(broker, issuer, client, own),
            "registry": {**registry, "tls": own.tls},
        }
        connector = make_connector(db, settings, broker.topics)
        connector.env = {"ROWCAST_LOG": "debug"}
        endpoint = Endpoint(connector)
        with Load(db, pause=0.02) as load:
            process = connector.start()
            flush(connector, process)
            for _ in range(2):
                outlive_tokens(client, process)
            add_table(connector, process)
            assert len([token for token in client.tokens if expiry(token) < time.time()]) >= 3
            assert process.log.count("streaming from") == 1, "a renewal interrupted the stream"

            password.write(stack.unique_name("p"))
            rotation.set_password(account, password.values[1])
            rotation.kill_connections(account)
            process.wait_for_log("streaming from", 2)
            flush(connector, process)
            assert [rotation.database_takes(account, value, old_certs) for value in password.values] == [False, True]

            servers.update(certs)
            rotation.reload_tls(account)
            rotation.kill_connections(account)
            process.wait_for_log("no trusted TLS connection")
            broker.use_certificates(certs)
            broker.link.cut()
            own.update(certs)
            flush(connector, process)
            assert [rotation.database_takes(account, password.values[1], c) for c in (old_certs, certs)] == [
                False,
                True,
            ]
            assert not broker.takes_certificate(old_certs)

            outlive_tokens(client, process)
            add_table(connector, process)
            load.advance()
        flush(connector, process)
        served = "".join(endpoint.get(path)[1] for path in ("/metrics", "/healthz", "/readyz"))
        assert process.terminate() == 0
        print(f"{len(client.tokens)} tokens; {load.tally(connector)}")
        load.assert_exactly_once(connector)
    secrets = (*secrets_of(client), *password.values, *map(rotation.key_line, (old_certs, certs)))
    assert_no_secret_shows(connector, *secrets, also=served + str(connector.checkpoint()))


def test_an_issuer_that_is_down_is_waited_for(
    db: Database, connector: Connector, issuer: Issuer, client: Client, broker: SecureBroker
) -> None:
    client.lifetime = LIFETIME
    with Load(db, pause=0.02) as load:
        with issuer.down():
            process = connector.start()
            process.wait_for_log("gives no token")
        flush(connector, process)
        with issuer.down():
            outlive_tokens(client, process)
            load.advance()
            published = len(connector.records("journal"))
            load.advance()
            assert len(connector.records("journal")) == published, "the broker takes an expired token"
        add_table(connector, process)
    flush(connector, process)
    load.assert_exactly_once(connector)


@long
def test_a_leader_and_a_standby_outlast_an_outage_longer_than_a_refusal_may_be(
    db: Database, connector: Connector, issuer: Issuer, client: Client
) -> None:
    client.lifetime = LIFETIME
    with Load(db, pause=0.1) as load:
        leader = connector.start()
        flush(connector, leader)
        standby = connector.start()
        standby.wait_for_log("standing by")
        with issuer.down():
            end = time.monotonic() + 200
            wait_while_running(lambda: time.monotonic() > end, "the outage's end", leader, standby, timeout=210)
        assert "gives no token" in leader.log
        add_table(connector, leader, standby)
    flush(connector, leader, standby)
    load.assert_exactly_once(connector)


@long
@pytest.mark.parametrize("status", [429, 503])
def test_an_overloaded_issuer_is_waited_for(connector: Connector, issuer: Issuer, status: int) -> None:
    with issuer.answering(Answer(status)):
        process = connector.start()
        process.wait_for_log(f"status {status}")
    flush(connector, process)
    connector.assert_replay_matches(exact=True)


@long
def test_the_registrys_issuer_is_waited_for(connector: Connector, front: RegistryFront) -> None:
    with Issuer() as own:
        client, front.authorization = own.register(2), own.admits_to_registry
        set_oauth(connector, "registry", **own.settings(client, "registry"))
        with own.down():
            process = connector.start()
            process.wait_for_log("gives no token")
        flush(connector, process)
        with own.down():
            outlive_tokens(client, process)
            earlier = process.log.count("gives no token")
            connector.db.execute("CREATE TABLE late (id INT PRIMARY KEY)", "INSERT INTO late VALUES (1)")
            process.wait_for_log("gives no token", earlier + 1)
        flush(connector, process)
    connector.assert_replay_matches(exact=True)


@long
def test_an_idle_standby_has_a_token_when_it_must_lead(db: Database, connector: Connector, client: Client) -> None:
    client.lifetime = LIFETIME
    leader = connector.start()
    flush(connector, leader)
    standby = connector.start()
    standby.wait_for_log("standing by")
    for _ in range(4):
        outlive_tokens(client, leader, standby)
    add_table(connector, leader, standby)
    assert (leader.log.count("streaming from"), standby.log.count("streaming from")) == (1, 0)
    leader.kill()
    add_table(connector, standby)
    connector.assert_replay_matches(exact=True)


@long
def test_every_command_logs_in_with_a_token(db: Database, connector: Connector) -> None:
    connector.env = {"ROWCAST_LOG": "trace"}
    connector.catch_up()
    for command in ("check", "status", "checkpoint show", "verify", f"snapshot {db.name}.t"):
        connector.command(*command.split())
    connector.catch_up()
    assert [record.op for record in connector.records("t")] == ["c", "r"]


@pytest.mark.parametrize("party", ["kafka", "registry"])
@pytest.mark.parametrize(
    ("setting", "value", "words"),
    [
        ("client_secret", "wrong-secret", ("refuses a token", "invalid_client", "client_secret")),
        ("scope", "unheard-of", ("refuses a token", "invalid_scope", "oauth.scope")),
    ],
    ids=["secret", "scope"],
)
def test_the_issuers_refusal_is_explained(
    connector: Connector, party: str, setting: str, value: str, words: tuple[str, ...]
) -> None:
    set_oauth(connector, party, **{setting: value})
    assert_both_commands_refuse(connector, *words, "kafka.sasl.oauth" if party == "kafka" else "registry.oauth")
    assert_no_secret_shows(connector, "wrong-secret")


def test_a_token_for_another_audience_is_refused_by_kafka(connector: Connector) -> None:
    set_oauth(connector, "kafka", scope="registry")
    assert_both_commands_refuse(connector, "cannot log in to Kafka", "invalid_token", "audience")


def test_a_token_for_another_audience_is_refused_by_the_registry(connector: Connector) -> None:
    set_oauth(connector, "registry", scope="kafka")
    assert_both_commands_refuse(connector, "denies access", "401", "registry.oauth")


@long
def test_a_token_of_another_issuer_is_refused(connector: Connector, issuer: Issuer, client: Client) -> None:
    client.claims = {"iss": "another"}
    assert_both_commands_refuse(connector, "cannot log in to Kafka", "trust this issuer")
    with Issuer() as forger:
        other = forger.register()
        other.claims = {"iss": issuer.url}
        set_oauth(connector, "kafka", **forger.settings(other, "kafka"))
        assert_both_commands_refuse(connector, "cannot log in to Kafka", "trust this issuer")


@long
def test_an_answer_without_a_token_is_explained_and_not_echoed(
    connector: Connector, issuer: Issuer, client: Client, front: RegistryFront
) -> None:
    echo = {"error": "invalid_client", "error_description": f"{client.secret} is wrong"}
    for answer, word in (
        (Answer(200, b"<html>Sign in</html>"), "token_url"),
        (Answer.of({"id_token": "misplaced-token"}), "token_url"),
        (Answer(307, headers={"Location": f"{front.url}/elsewhere"}), "status 307"),
        (Answer.of(echo, 401), "(secret) is wrong"),
    ):
        with issuer.answering(answer):
            assert_both_commands_refuse(connector, "refuses a token", word)
    assert not [path for path in front.paths if "elsewhere" in path]
    assert_no_secret_shows(connector, "misplaced-token")


@long
def test_an_issuer_over_tls_is_verified(connector: Connector, broker: SecureBroker, front: RegistryFront) -> None:
    with Issuer(broker.certs) as own:
        client, front.authorization = own.register(), own.admits_to_registry
        untrusting = {"ca_file": str(broker.certs / "other-ca.pem")}
        set_oauth(connector, "registry", **own.settings(client, "registry"), tls=untrusting)
        assert_both_commands_refuse(connector, "no trusted TLS connection to the issuer", "registry.oauth.tls")
        assert client.tokens == []
        set_oauth(connector, "registry", tls={"ca_file": str(broker.certs / "ca.pem")})
        connector.catch_up()
    connector.assert_replay_matches(exact=True)


class Tap(Proxy):
    """Keeps what clients send."""

    sent = b""

    def _request(self, link: Link, data: bytes) -> bytes:
        self.sent += data
        return data


def test_confluent_clouds_extensions_and_headers_arrive(
    connector: Connector, broker: SecureBroker, client: Client, front: RegistryFront
) -> None:
    set_oauth(connector, "kafka", logical_cluster="lkc-12ab", identity_pool="pool-a,pool-b")
    set_oauth(connector, "registry", logical_cluster="lsrc-34cd", identity_pool="pool-c")
    with Tap(int(broker.oauth_without_tls.rpartition(":")[2])) as tap:
        connector.configure({"kafka": {"brokers": f"127.0.0.1:{tap.port}", "tls": None}})
        connector.catch_up()
        report = connector.command("check").stdout
    # RFC 7628, section 3.1: after `n,,` come pairs that each end with 0x01, and then another 0x01.
    logins = [text.partition(b"\x01\x01")[0].decode() for text in tap.sent.split(b"n,,\x01")[1:]]
    assert logins
    for login in logins:
        pairs = dict(pair.split("=", 1) for pair in login.split("\x01"))
        assert pairs.pop("auth").removeprefix("Bearer ") in client.tokens
        assert pairs == {"logicalCluster": "lkc-12ab", "identityPoolId": "pool-a,pool-b"}
    sent = {(headers["target-sr-cluster"], headers["confluent-identity-pool-id"]) for headers in front.headers}
    assert sent == {("lsrc-34cd", "pool-c")}
    assert "tokens go to Kafka without TLS" in report
    assert "the client secret goes to http://" in report
    connector.assert_replay_matches(exact=True)


@long
def test_a_token_that_the_registry_has_withdrawn_is_replaced_at_once(
    connector: Connector, issuer: Issuer, client: Client, front: RegistryFront
) -> None:
    process = connector.start()
    flush(connector, process)
    withdrawn = {f"Bearer {token}" for token in client.tokens}
    front.authorization = lambda header: header not in withdrawn and issuer.admits_to_registry(header)
    add_table(connector, process)
    assert len(front.refusals) == 1
    assert process.log.count("streaming from") == 1


@long
@pytest.mark.parametrize("first", ["file", "issuer"])
def test_a_rotated_client_secret_is_taken_up(
    db: Database, connector: Connector, client: Client, tmp_path: Path, first: str
) -> None:
    client.lifetime = LIFETIME
    secret, new = SecretFile(tmp_path, client.secret), stack.unique_name("s")
    for party in ("kafka", "registry"):
        set_oauth(connector, party, client_secret=secret.reference)
    with Load(db, pause=0.02) as load:
        process = connector.start()
        flush(connector, process)
        if first == "file":
            secret.write(new)
        else:
            client.secret = new
        process.wait_for_log(WAITING)
        assert client.refusals
        secret.write(new)
        client.secret = new
        add_table(connector, process)
    flush(connector, process)
    load.assert_exactly_once(connector)
    assert_no_secret_shows(connector, *secret.values)


def test_bad_settings_are_usage_errors(db: Database, make_connector: Callable[..., Connector], tmp_path: Path) -> None:
    secret = "literal-secret"
    good = {"token_url": "http://127.0.0.1:1/token", "client_id": "rowcast", "client_secret": secret}

    def kafka(mechanism: str = "OAUTHBEARER", **keys: object) -> Settings:
        return {"kafka": {"sasl": {"mechanism": mechanism, **keys}}}

    cases: list[tuple[Settings, str]] = [
        (kafka(), "kafka.sasl.oauth"),
        (kafka(oauth=good, username="u", password=secret), "no username or password"),
        (kafka("PLAIN", oauth=good, username="u", password=secret), "OAUTHBEARER"),
        ({"registry": {"oauth": good, "token": secret}}, "keep one"),
        ({"registry": {"oauth": good, "username": "u", "password": secret}}, "keep one"),
        ({"registry": {"oauth": good, "url": f"http://u:{secret}@127.0.0.1:1"}}, "keep one"),
    ]
    faults: list[tuple[Settings, str]] = [
        *(({key: None}, key) for key in good),
        ({"token_url": f"ftp://u:{secret}@127.0.0.1:1"}, "URL"),
        ({"secret": secret}, "secret"),
        ({"client_secret": f"${{file:{tmp_path / 'absent'}}}"}, "absent"),
        ({"logical_cluster": "two words"}, "letters"),
        ({"identity_pool": "a\nb"}, "letters"),
        ({"tls": {"cert_file": "client.pem"}}, "key_file"),
        ({"tls": {"ca_file": str(tmp_path / "absent")}}, "absent"),
    ]
    for change, word in faults:
        cases += [(kafka(oauth=good | dict(change)), word), ({"registry": {"oauth": good | dict(change)}}, word)]
    for settings, word in cases:
        connector = make_connector(db, settings)
        assert word in connector.command("run", status=2, timeout=20).error, settings
        assert_no_secret_shows(connector, secret)
