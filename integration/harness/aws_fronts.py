"""Stand-ins for RDS and MSK. Each ends TLS, has the account verify the token, and passes the rest to a real server."""

import select
import socket
import ssl
import struct
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from harness.aws_account import AwsAccount, Denied
from harness.aws_signers import Keys
from harness.proxy import HOST, KafkaProxy, Link, Proxy

CLIENT_SSL = 0x800
API_VERSIONS, SASL_HANDSHAKE, SASL_AUTHENTICATE = 18, 17, 36
SASL_AUTHENTICATION_FAILED = 58


class _TlsProxy(Proxy):
    """`certs` is what stack/certs wrote."""

    def __init__(self, target: int, certs: Path) -> None:
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._tls.load_cert_chain(certs / "server.pem", certs / "server.key")
        super().__init__(target)

    def _open(self, client: socket.socket, server: socket.socket) -> ssl.SSLSocket:
        return self._tls.wrap_socket(client.dup(), server_side=True)

    def _serve(self, client: socket.socket) -> None:
        with client, suppress(OSError), socket.create_connection((HOST, self.target)) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._links.add(link := Link(client, server))
            try:
                with self._open(client, server) as secure:
                    _relay(secure, server)
            finally:
                self._links.discard(link)


def _relay(client: ssl.SSLSocket, server: socket.socket) -> None:
    """In one thread, since two may not share a TLS socket. A read takes a whole record, so none hides from select."""
    while True:
        for source in select.select([client, server], [], [])[0]:
            if not (data := source.recv(1 << 16)):
                return
            (server if source is client else client).sendall(data)


def _exactly(source: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := source.recv(size - len(data))):
            raise ConnectionAbortedError
        data += more
    return data


def _receive(source: socket.socket) -> bytes:
    return _exactly(source, int.from_bytes(_exactly(source, 4)[:3], "little"))


def _send(sink: socket.socket, number: int, packet: bytes) -> None:
    sink.sendall(len(packet).to_bytes(3, "little") + bytes([number]) + packet)


class RdsFront(_TlsProxy):
    """Asks for mysql_clear_password, and lets a good token in as `account`, which must have no password."""

    def __init__(self, aws: AwsAccount, target: int, account: str, certs: Path) -> None:
        self.aws, self.account = aws, account
        self.offers_tls = True
        self.in_the_clear: list[bytes] = []  # what clients sent outside TLS, other than the request for it
        self.passwords: list[str] = []
        self.logins: list[tuple[str, Keys]] = []
        self.refusals: list[str] = []
        super().__init__(target, certs)

    def _open(self, client: socket.socket, server: socket.socket) -> ssl.SSLSocket:
        greeting = bytearray(_receive(server))
        # The flags follow the version, the connection's id, 8 bytes of the nonce and a filler.
        at = greeting.index(0, 1) + 14
        flags = struct.unpack_from("<H", greeting, at)[0] & ~CLIENT_SSL
        struct.pack_into("<H", greeting, at, flags | (CLIENT_SSL if self.offers_tls else 0))
        _send(client, 0, bytes(greeting))
        if len(request := _receive(client)) > 32:
            self.in_the_clear.append(request)
            raise ConnectionAbortedError
        secure = super()._open(client, server)
        try:
            self._log_in(secure, server)
        except OSError:
            secure.close()
            raise
        return secure

    def _log_in(self, client: socket.socket, server: socket.socket) -> None:
        response = _receive(client)
        user = response[32 : response.index(0, 32)].decode()
        _send(client, 3, b"\xfemysql_clear_password\0")
        self.passwords.append(token := _receive(client).removesuffix(b"\0").decode())
        try:
            self.logins.append((user, self.aws.verify_rds(token, HOST, self.port, user)))
        except Denied as denied:
            self.refusals.append(str(denied))
            message = f"#28000Access denied for user '{user}'@'{HOST}' (using password: YES)"
            _send(client, 5, b"\xff" + struct.pack("<H", 1045) + message.encode())
            raise ConnectionAbortedError from None
        # The client's own flags, since they decide the form of all that follows. No database, and no attributes.
        flags = struct.pack("<I", struct.unpack_from("<I", response)[0] & ~CLIENT_SSL)
        _send(server, 1, flags + response[4:32] + self.account.encode() + b"\0\0mysql_native_password\0\0")
        if (verdict := _receive(server))[0] == 0xFE:
            _send(server, 3, b"")
            verdict = _receive(server)
        _send(client, 5, verdict)


@dataclass(frozen=True)
class MskLogin:
    keys: Keys
    is_renewal: bool  # on a connection that had logged in before


class MskFront(KafkaProxy):
    """Adds TLS and OAUTHBEARER to a plaintext broker. A session ends with its keys, and keeps its principal."""

    def __init__(self, aws: AwsAccount, brokers: str, certs: Path) -> None:
        self.aws = aws
        self.logins: list[MskLogin] = []
        self.refusals: list[str] = []
        self._sessions: dict[Link, Keys] = {}
        self._own_answers: dict[tuple[Link, bytes], bytes] = {}
        super().__init__(brokers)
        self._outer = _TlsProxy(self.port, certs)
        self.port = self._outer.port

    def __exit__(self, *_: object) -> None:
        self._outer.__exit__()
        super().__exit__()

    def _request(self, link: Link, data: bytes) -> bytes:
        api, version, number, client_id_size = struct.unpack_from(">hh4sh", data, 4)
        body = data[14 + client_id_size :]
        if api == SASL_HANDSHAKE:
            answer = struct.pack(">hih", 0, 1, 11) + b"OAUTHBEARER"
        elif api == SASL_AUTHENTICATE:
            assert version == 1, "only this version's form is known here"
            answer = self._authenticate(link, body[4:].decode())
        else:
            keys = self._sessions.get(link)
            if api != API_VERSIONS and (not keys or (keys.expires and keys.expires.timestamp() < time.time())):
                raise ConnectionAbortedError
            return super()._request(link, data)
        # The broker gets a harmless request in its place, so that the answers stay in order.
        self._own_answers[link, number] = struct.pack(">i", 4 + len(answer)) + number + answer
        return struct.pack(">ihh4sh", 10, API_VERSIONS, 0, number, -1)

    def _answer(self, link: Link, data: bytes) -> bytes:
        return self._own_answers.pop((link, data[4:8]), None) or super()._answer(link, data)

    def _authenticate(self, link: Link, message: str) -> bytes:
        """The message is that of RFC 7628."""
        last = self._sessions.pop(link, None)
        try:
            keys = self.aws.verify_msk(message.removeprefix("n,,\x01auth=Bearer ").removesuffix("\x01\x01"))
            if last and last.principal != keys.principal:
                raise Denied("Cannot change principals during re-authentication")
        except Denied as denied:
            self.refusals.append(str(denied))
            reason = f"Access denied: {denied}".encode()
            return struct.pack(">hh", SASL_AUTHENTICATION_FAILED, len(reason)) + reason + struct.pack(">iq", 0, 0)
        self._sessions[link] = keys
        self.logins.append(MskLogin(keys, is_renewal=last is not None))
        life = keys.expires.timestamp() - time.time() if keys.expires else 900
        return struct.pack(">hhiq", 0, -1, 0, max(1, int(life * 1000)))
