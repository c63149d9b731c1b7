"""An HTTP front for the real schema registry that adds TLS, authentication, delays and error answers."""

import json
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

CONTENT_TYPE = "application/vnd.schemaregistry.v1+json"


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    body: bytes = b""

    @property
    def registers(self) -> bool:
        return self.method == "POST" and self.path.partition("?")[0].endswith("/versions")


@dataclass(frozen=True)
class Answer:
    """A status of 0 closes the connection instead."""

    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, content: object, status: int = 200) -> Self:
        return cls(status, json.dumps(content).encode())

    @classmethod
    def error(cls, status: int, headers: dict[str, str] | None = None) -> Self:
        """In a registry's own form; for 404, "subject not found"."""
        return cls(status, json.dumps({"error_code": status * 100 + 1, "message": "refused"}).encode(), headers or {})


class LoopbackServer(ThreadingHTTPServer):
    """Serves while it is entered. `certs` is what stack/certs wrote, and is read anew for each connection."""

    # The default of 5 drops some of the connections that Rowcast opens at once, and each then waits a second.
    request_queue_size = 128

    def __init__(
        self, handler: type[BaseHTTPRequestHandler], certs: Path | None = None, mutual: bool = False, port: int = 0
    ) -> None:
        super().__init__(("127.0.0.1", port), handler)
        self.certs, self.mutual = certs, mutual

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def get_request(self) -> tuple[socket.socket, Any]:
        connection, address = super().get_request()
        if certs := self.certs:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certs / "server.pem", certs / "server.key")
            if self.mutual:
                context.load_verify_locations(certs / "ca.pem")
                context.verify_mode = ssl.CERT_REQUIRED
            connection = context.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
        return connection, address

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Failed handshakes and vanished clients are what the tests bring about."""


class RegistryFront(LoopbackServer):
    """Serves `url`. `authorization` is the header to demand, or a function that judges it."""

    def __init__(
        self,
        registry: str,
        *,
        authorization: str | Callable[[str], bool] | None = None,
        certs: Path | None = None,
        mutual: bool = False,
    ) -> None:
        super().__init__(_Handler, certs, mutual)
        self.registry = urlsplit(registry)
        self.authorization = authorization
        self.status: int | None = None
        self.delay = 0.0
        self.paths: list[str] = []
        self.headers: list[dict[str, str]] = []  # of each request, with names in lower case
        self.intercept: Callable[[Request], Answer | None] | None = None  # None from it lets the request through
        self.refusals: list[float] = []
        self.url = f"{'https' if certs else 'http'}://127.0.0.1:{self.server_port}{self.registry.path}"

    def admits(self, header: str) -> bool:
        demand = self.authorization
        return demand(header) if callable(demand) else demand in (None, header)

    @contextmanager
    def answering(self, status: int) -> Iterator[None]:
        """Answers every request with `status`, noting the time in `refusals`. 0 closes the connection instead."""
        self.status = status
        try:
            yield
        finally:
            self.status = None

    def forward(self, request: Request) -> Answer:
        connection = HTTPConnection(self.registry.netloc, timeout=60)
        try:
            content_type = CONTENT_TYPE if "/ccompat/" in request.path else "application/json"
            connection.request(request.method, request.path, request.body, {"Content-Type": content_type})
            reply = connection.getresponse()
            return Answer(reply.status, reply.read())
        finally:
            connection.close()


class _Handler(BaseHTTPRequestHandler):
    server: RegistryFront

    def relay(self) -> None:
        front = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        front.paths.append(self.path)
        front.headers.append({name.lower(): value for name, value in self.headers.items()})
        time.sleep(front.delay)
        status = front.status
        if not front.admits(self.headers.get("Authorization", "")):
            status = 401
        if status is not None:
            front.refusals.append(time.monotonic())
            self.answer(Answer.error(status))
            return
        request, intercept = Request(self.command, self.path, body), front.intercept
        self.answer((intercept and intercept(request)) or front.forward(request))

    do_GET = do_POST = do_PUT = do_DELETE = relay

    def answer(self, answer: Answer) -> None:
        if not answer.status:
            return
        self.send_response(answer.status)
        for name, value in {"Content-Type": CONTENT_TYPE, **answer.headers}.items():
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(answer.body)))
        self.end_headers()
        self.wfile.write(answer.body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
