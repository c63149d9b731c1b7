"""TLS and passwords towards the database, always with the least grants."""

from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from harness import stack
from harness.admin import least_account
from harness.connector import Connector
from harness.database import Database, Server
from harness.watch import flush, refusal, stop_message


@pytest.fixture(scope="module")
def certs(tmp_path_factory: pytest.TempPathFactory) -> Path:
    directory = tmp_path_factory.mktemp("certs")
    stack.script("certs", directory)
    return directory


@pytest.fixture(scope="module", params=["mysql", "mariadb"])
def server(request: pytest.FixtureRequest, certs: Path) -> Iterator[Server]:
    files = {"ca": "ca.pem", "cert": "server.pem", "key": "server.key"}
    with stack.private_server(request.param, *(f"--ssl-{k}={certs / file}" for k, file in files.items())) as started:
        yield started


def use_tls(connector: Connector, host: str = "127.0.0.1", **tls: object) -> None:
    """The server's certificate is for 127.0.0.1, and not for localhost."""
    connector.configure({"source": {"tls": None}})
    url = f"mysql://{host}:{connector.db.server.port}"
    connector.configure({"source": {"url": url, "tls": {key: str(value) for key, value in tls.items()}}})


def assert_it_streams(connector: Connector) -> None:
    process = connector.start()
    flush(connector, process)
    process.kill()


def test_every_mode_but_disabled_encrypts(db: Database, connector: Connector, certs: Path) -> None:
    with least_account(db, require="SSL") as account:
        connector.configure({"source": account.source})
        use_tls(connector, mode="disabled")
        assert "denied" in stop_message(connector.start()).lower()
        for mode in ("preferred", "required"):
            use_tls(connector, mode=mode)
            assert_it_streams(connector)
        use_tls(connector, host="localhost", mode="verify-ca", ca_file=certs / "ca.pem")
        assert_it_streams(connector)
    connector.assert_replay_matches(exact=True)


def test_a_certificate_that_does_not_verify_is_refused(db: Database, connector: Connector, certs: Path) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    with least_account(db) as account:
        connector.configure({"source": account.source})
        for host, tls in (
            ("127.0.0.1", {"mode": "verify-ca", "ca_file": certs / "other-ca.pem"}),
            ("127.0.0.1", {"mode": "verify-identity"}),
            ("localhost", {"mode": "verify-identity", "ca_file": certs / "ca.pem"}),
        ):
            use_tls(connector, host, **tls)
            assert "certificate" in refusal(connector.start())
    assert connector.records("t") == []


def test_a_client_certificate_serves_the_copy_and_the_stream(db: Database, connector: Connector, certs: Path) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    with least_account(db, require="SUBJECT '/CN=rowcast'") as account:
        connector.configure({"source": account.source | {"start": "snapshot"}})
        verified = {"mode": "verify-identity", "ca_file": certs / "ca.pem"}
        use_tls(connector, "127.0.0.1", **verified)
        assert "denied" in stop_message(connector.start()).lower()
        use_tls(connector, "127.0.0.1", **verified, cert_file=certs / "client.pem", key_file=certs / "client.key")
        connector.catch_up()
        assert_it_streams(connector)
    assert connector.assert_replay_matches() == 2


@pytest.mark.parametrize("mode", ["disabled", "required"])
def test_a_first_login_works_with_and_without_tls(db: Database, connector: Connector, mode: str) -> None:
    """On MySQL that is caching_sha2_password's full exchange, since a new account is not in its cache."""
    with least_account(db, password="p@ss:w/ord #1 ü'\\") as account:
        if not db.server.is_mariadb:
            assert db.value("SELECT plugin FROM mysql.user WHERE user = %s", account.user) == "caching_sha2_password"
        connector.configure({"source": account.source | {"tls": {"mode": mode}}})
        assert_it_streams(connector)


def test_required_does_not_fall_back_to_plain_text(make_connector: Callable[..., Connector]) -> None:
    with stack.private_server("mariadb", "--skip-ssl") as plain:
        connector = make_connector(plain.create_database("shop"), {"source": {"tls": {"mode": "required"}}})
        log = refusal(connector.start())
    assert "TLS" in log
    assert "streaming from" not in log
