"""The shared servers of `make stack-up`, and private ones.

Tests must not stop, pause or reconfigure a shared server. They start a private one for that.
"""

import os
import random
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from harness.database import Server

INTEGRATION = Path(__file__).resolve().parents[1]
ROOT = INTEGRATION.parent
SCRIPTS = INTEGRATION / "stack"
STATE = ROOT / "target" / "stack"
WORKLOADS = INTEGRATION / "workloads"
FLAVOURS = ("mysql", "mariadb", "mariadb11")
OLD_FLAVOURS = ("mysql8", "mysql57")  # 8.0.15 and 5.7.19
ALL_FLAVOURS = FLAVOURS + OLD_FLAVOURS
SHARED_FLAVOURS = (*FLAVOURS, "mysql8")
OLD_KAFKA = "3.5.2"


@cache
def environment() -> dict[str, str]:
    file = STATE / "env"
    if not file.exists():
        raise RuntimeError(f"{file} is missing; run `make stack-up`")
    return dict(line.split("=", 1) for line in file.read_text().splitlines() if "=" in line)


@cache
def shared_server(flavour: str) -> Server:
    server = Server(flavour, int(environment()[f"{flavour.upper()}_PORT"]), STATE / flavour)
    # A server runs this file when it starts, but a shared one may have started before the file last changed.
    lines = (SCRIPTS / "least-grants.sql").read_text().splitlines()
    server.execute(*(line for line in lines if not line.startswith("--")))
    return server


def shared_brokers() -> str:
    return environment()["KAFKA_BROKERS"]


def shared_registry() -> str:
    return environment()["REGISTRY_URL"]


def unique_name(prefix: str = "t") -> str:
    """Fit for a database, a connector or a topic."""
    return prefix + secrets.token_hex(5)


def free_port(count: int = 1) -> int:
    """The first of `count` free ports, below the ephemeral range so that no client takes one during a restart."""
    while True:
        first = random.SystemRandom().randrange(10000, 20000 - count)
        with suppress(OSError):
            for port in range(first, first + count):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", port))
            return first


def script(name: str, *args: object) -> str:
    """Runs one of integration/stack's scripts and returns its output."""
    done = subprocess.run([SCRIPTS / name, *map(str, args)], capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{name} {args} failed:\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


class Private:
    """The life of a server process. Its port and, but for a registry's, its data outlast a stop."""

    directory: Path

    def start(self) -> None:
        raise NotImplementedError

    def stop(self) -> None:
        # The script's `stop` needs only the directory, whatever the server.
        script("db", "stop", self.directory)

    def signal(self, number: int) -> None:
        os.kill(int((self.directory / "pid").read_text()), number)

    def kill(self) -> None:
        with suppress(FileNotFoundError, ProcessLookupError):
            self.signal(signal.SIGKILL)
        self.stop()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.signal(signal.SIGCONT)


@dataclass(frozen=True)
class PrivateServer(Server, Private):
    options: tuple[str, ...] = ()

    def start(self, *more_options: str) -> None:
        script("db", "start", self.flavour, self.directory, self.port, *self.options, *more_options)


@dataclass
class PrivateKafka(Private):
    port: int  # PLAINTEXT; with certificates, port + 2 is SSL and port + 3 is SASL_SSL
    directory: Path
    certificates: Path | None = None
    version: str | None = None
    cluster: tuple[int, ...] = ()  # the port of every node
    issuer: str | None = None  # its URL; port + 4 then takes its tokens over TLS, and port + 5 without
    front: int | None = None  # a proxy's port, advertised in place of port + 4
    settings: tuple[str, ...] = ()  # each NAME=VALUE

    @property
    def brokers(self) -> str:
        return f"127.0.0.1:{self.port}"

    def start(self) -> None:
        options = {"secure": self.certificates, "version": self.version, "cluster": ",".join(map(str, self.cluster))}
        pairs = [*options.items(), ("oauth", self.issuer), ("front", self.front), *(("set", s) for s in self.settings)]
        given = [word for name, value in pairs if value for word in (f"--{name}", value)]
        script("kafka", "start", self.directory, self.port, *given)


@dataclass
class PrivateCluster:
    """Each node is a broker and a controller, so the cluster bears the loss of one. `nodes[0]` has the id 1."""

    nodes: list[PrivateKafka]

    @property
    def brokers(self) -> str:
        return ",".join(node.brokers for node in self.nodes)

    def start(self) -> None:
        """Starts the nodes that are down, side by side, since none is ready without a quorum."""
        with ThreadPoolExecutor() as pool:
            list(pool.map(PrivateKafka.start, self.nodes))


@dataclass
class PrivateRegistry(Private):
    port: int
    directory: Path

    @property
    def url(self) -> str:
        return script("registry", "url", self.port)

    def start(self) -> None:
        script("registry", "start", self.directory, self.port)


def _directory() -> Path:
    return Path(tempfile.mkdtemp(prefix="rowcast-test-"))


def _remove(server: Private) -> None:
    server.kill()
    shutil.rmtree(server.directory)


@contextmanager
def _running(server: Private) -> Iterator[None]:
    try:
        server.start()
        yield
    finally:
        _remove(server)


@contextmanager
def private_server(flavour: str, *options: str) -> Iterator[PrivateServer]:
    server = PrivateServer(flavour, free_port(), _directory(), options)
    with _running(server):
        yield server


@contextmanager
def private_kafka(
    certificates: Path | None = None,
    version: str | None = None,
    *,
    issuer: str | None = None,
    front: int | None = None,
    settings: tuple[str, ...] = (),
) -> Iterator[PrivateKafka]:
    kafka = PrivateKafka(free_port(6), _directory(), certificates, version, (), issuer, front, settings)
    with _running(kafka):
        yield kafka


@contextmanager
def private_cluster(version: str | None = None) -> Iterator[PrivateCluster]:
    """Three brokers. Kafka's own topics have three replicas; any other has one unless its creator asks for more."""
    first = free_port(6)
    ports = (first, first + 2, first + 4)
    cluster = PrivateCluster([PrivateKafka(port, _directory(), version=version, cluster=ports) for port in ports])
    with ExitStack() as cleanup:
        for node in cluster.nodes:
            cleanup.callback(_remove, node)
        cluster.start()
        yield cluster


@contextmanager
def private_registry() -> Iterator[PrivateRegistry]:
    registry = PrivateRegistry(free_port(), _directory())
    with _running(registry):
        yield registry
