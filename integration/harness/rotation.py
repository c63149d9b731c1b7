"""Secrets and certificates in files that are replaced while the connector runs, and what follows on a server."""

import base64
import shutil
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

import pymysql

from harness import stack
from harness.admin import Account
from harness.connector import Connector, Process
from harness.watch import wait_while_running

CLIENT_FILES = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
SERVER_FILES = {"ca": "ca.pem", "cert": "server.pem", "key": "server.key"}
WAITING = "waiting for a new secret"


def new_certs(parent: Path) -> Path:
    """What stack/certs writes, under a CA of its own."""
    directory = parent / stack.unique_name("certs-")
    stack.script("certs", directory)
    return directory


class SecretFile:
    def __init__(self, parent: Path, value: str) -> None:
        self.path = parent / stack.unique_name("secret-")
        self.reference = f"${{file:{self.path}}}"
        self.values: list[str] = []  # all that it has held
        self.write(value)

    def write(self, value: str) -> None:
        self.values.append(value)
        self.path.with_suffix(".new").write_text(value + "\n")
        self.path.with_suffix(".new").replace(self.path)


class Mount:
    """Certificates as Kubernetes mounts a Secret: each file is reached through one link, which an update swaps."""

    def __init__(self, parent: Path, certs: Path) -> None:
        self.path = parent / stack.unique_name("mount-")
        self.path.mkdir()
        self.update(certs)
        for file in certs.iterdir():
            (self.path / file.name).symlink_to(f"..data/{file.name}")

    @property
    def tls(self) -> dict[str, str]:
        """For a `tls` section of the configuration."""
        return {setting: str(self.path / file) for setting, file in CLIENT_FILES.items()}

    def update(self, certs: Path) -> None:
        version = stack.unique_name("..")
        shutil.copytree(certs, self.path / version)
        (self.path / "..next").symlink_to(version)
        (self.path / "..next").replace(self.path / "..data")

    def overwrite(self, name: str, content: bytes) -> None:
        """One file, in place, as a careless script would."""
        (self.path / name).write_bytes(content)


@contextmanager
def tls_server(flavour: str, mount: Mount) -> Iterator[stack.PrivateServer]:
    with stack.private_server(flavour, *(f"--ssl-{k}={mount.path / file}" for k, file in SERVER_FILES.items())) as up:
        yield up


def reload_tls(account: Account) -> None:
    account.server.execute(
        "SET sql_log_bin = 0", "FLUSH SSL" if account.server.is_mariadb else "ALTER INSTANCE RELOAD TLS"
    )


def set_password(account: Account, password: str) -> None:
    account.server.execute("SET sql_log_bin = 0", f"ALTER USER {account.sql} IDENTIFIED BY '{password}'")


def kill_connections(account: Account) -> None:
    found = account.server.query("SELECT id FROM information_schema.processlist WHERE user = %s", account.user)
    assert found, "the account has no connection"
    for (connection,) in found:
        with suppress(pymysql.Error):
            account.server.execute(f"KILL {connection}")


def database_takes(account: Account, password: str, certs: Path | None = None) -> bool:
    """The server's own certificate is not verified, so a refusal is the server's."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if certs:
        context.load_cert_chain(certs / "client.pem", certs / "client.key")
    try:
        tls = context if certs else None
        pymysql.connect(
            host="127.0.0.1", port=account.server.port, user=account.user, password=password, ssl=tls
        ).close()
    except pymysql.OperationalError:
        return False
    return True


def add_table(connector: Connector, *processes: Process) -> None:
    """A new topic needs the admin client, and a new subject the registry. Both are idle otherwise."""
    table = stack.unique_name("late")
    connector.db.execute(f"CREATE TABLE {table} (id INT PRIMARY KEY)", f"INSERT INTO {table} VALUES (1)")
    wait_while_running(lambda: connector.records(table), "the new table's row", *processes)


def basic(user: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


def key_line(certs: Path) -> str:
    """A piece of the client's key, to look for."""
    return (certs / "client.key").read_text().splitlines()[8]


def assert_no_secret_shows(connector: Connector, *secrets: str, also: str = "") -> None:
    """Of a signed token, its signature alone counts too."""
    forms = {form for secret in secrets for form in (secret, quote(secret, safe=""), secret.rpartition(".")[2])}
    for text in (also, *(process.stdout + process.log for process in connector.processes)):
        assert not [line for form in forms if form in text for line in text.splitlines() if form in line]
