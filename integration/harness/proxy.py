"""TCP proxies on loopback that break the link to a server in the ways a network does."""

import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

HOST = "127.0.0.1"


@dataclass(eq=False)
class Link:
    """One client connection and its twin to the server."""

    client: socket.socket
    server: socket.socket
    silent: bool = False
    # Kafka only: the API of each request that awaits its answer, by correlation id.
    asked: dict[bytes, int] = field(default_factory=dict)

    def close(self) -> None:
        for end in (self.client, self.server):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Proxy:
    """Forwards `port` to `target`, which may be changed, as a failover changes an address's meaning."""

    def __init__(self, target: int) -> None:
        self.target = target
        self.connections = 0
        self.damage: Callable[[bytes], bytes] | None = None  # edits what the server sends
        self._links: set[Link] = set()
        self._refusing = False
        self._allowance: int | None = None
        self._flowing = threading.Event()
        self._flowing.set()
        self._listener = socket.create_server((HOST, 0), backlog=128)
        self.port: int = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()
        self._flowing.set()

    def cut(self) -> None:
        """Closes every connection. New ones work."""
        for link in list(self._links):
            link.close()

    def cut_after(self, size: int) -> None:
        """Closes the connection that carries the next `size`th byte from the server, at that byte."""
        self._allowance = size

    def black_hole(self) -> None:
        """Leaves every connection half-open: the client hears nothing more, not even a close. New ones work."""
        for link in list(self._links):
            link.silent = True

    @contextmanager
    def down(self) -> Iterator[None]:
        """Closes every connection, and each new one at once."""
        self._refusing = True
        self.cut()
        try:
            yield
        finally:
            self._refusing = False

    @contextmanager
    def stalled(self) -> Iterator[None]:
        """Holds all bytes back, and delivers them afterwards."""
        self._flowing.clear()
        try:
            yield
        finally:
            self._flowing.set()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self.connections += 1
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with client, suppress(OSError), socket.create_connection((HOST, self.target)) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link = Link(client, server)
            self._links.add(link)
            if self._refusing:
                link.close()
            answers = threading.Thread(target=self._pump, args=(link, server, client, self._answer), daemon=True)
            answers.start()
            self._pump(link, client, server, self._request)
            link.close()
            answers.join()
            self._links.discard(link)

    def _pump(
        self, link: Link, source: socket.socket, sink: socket.socket, edit: Callable[[Link, bytes], bytes]
    ) -> None:
        with suppress(OSError):
            for data in self._pieces(source):
                self._flowing.wait()
                if not link.silent:
                    sink.sendall(edit(link, data))
        if not link.silent:
            link.close()

    def _pieces(self, source: socket.socket) -> Iterator[bytes]:
        while data := source.recv(1 << 16):
            yield data

    def _request(self, link: Link, data: bytes) -> bytes:
        return data

    def _answer(self, link: Link, data: bytes) -> bytes:
        if self._allowance is not None:
            if self._allowance < len(data):
                last, self._allowance = data[: self._allowance], None
                link.client.sendall(last)
                raise ConnectionAbortedError
            self._allowance -= len(data)
        return self.damage(data) if self.damage else data


class Api(IntEnum):
    """Kafka's API keys."""

    PRODUCE = 0
    METADATA = 3
    FIND_COORDINATOR = 10
    ADD_PARTITIONS_TO_TXN = 24
    END_TXN = 26
    DESCRIBE_CLUSTER = 60


class KafkaProxy(Proxy):
    """Stands in for a single plaintext broker, whose advertised port it replaces with its own."""

    def __init__(self, brokers: str) -> None:
        self.lost = 0
        self.delays: dict[int, float] = {}  # seconds by which the answers of an API are late
        self.on_produce: Callable[[bytes], None] | None = None  # sees each such request, and may hold it up
        self.edit_produce: Callable[[bytes], bytes] | None = None  # must keep the request's size
        self._lose_request: Callable[[int, bytes], bool] | None = None
        self._lose_answer: Api | None = None
        super().__init__(int(brokers.rsplit(":", 1)[1]))

    @property
    def brokers(self) -> str:
        return f"{HOST}:{self.port}"

    @contextmanager
    def losing_requests(self, api: Api, containing: bytes = b"") -> Iterator[None]:
        """Closes the connection in place of passing such a request on."""
        self._lose_request = lambda asked, frame: asked == api and containing in frame
        try:
            yield
        finally:
            self._lose_request = None

    @contextmanager
    def losing_answers(self, api: Api) -> Iterator[None]:
        """Lets the broker act on such a request, and closes the connection in place of its answer."""
        self._lose_answer = api
        try:
            yield
        finally:
            self._lose_answer = None

    def _pieces(self, source: socket.socket) -> Iterator[bytes]:
        with source.makefile("rb") as stream:
            while len(size := stream.read(4)) == 4:
                yield size + stream.read(int.from_bytes(size))

    def _request(self, link: Link, data: bytes) -> bytes:
        api, lose = int.from_bytes(data[4:6]), self._lose_request
        if lose and lose(api, data):
            self.lost += 1
            raise ConnectionAbortedError
        if api == Api.PRODUCE and (on_produce := self.on_produce):
            on_produce(data)
        if api == Api.PRODUCE and (edit := self.edit_produce):
            data = edit(data)
        link.asked[data[8:12]] = api
        return data

    def _answer(self, link: Link, data: bytes) -> bytes:
        api = link.asked.pop(data[4:8], -1)
        if delay := self.delays.get(api):
            time.sleep(delay)
        if api == self._lose_answer:
            self.lost += 1
            raise ConnectionAbortedError
        if api in (Api.METADATA, Api.FIND_COORDINATOR, Api.DESCRIBE_CLUSTER):
            # In every version of these answers, a 32-bit port follows its host.
            theirs, ours = (HOST.encode() + struct.pack(">i", port) for port in (self.target, self.port))
            return data.replace(theirs, ours)
        return data
