"""An OAuth 2.0 issuer on loopback. oauthlib runs the client credentials grant, and PyJWT signs the tokens."""

import base64
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Self, cast
from urllib.parse import unquote_plus

import jwt
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm
from oauthlib.oauth2 import BackendApplicationServer, RequestValidator

from harness import stack
from harness.front import Answer, LoopbackServer

KEY_ID = "only"
# A token's audience is the scope that was asked for.
SCOPES = ("kafka", "registry")


@dataclass
class Client:
    """Its id and secret hold characters that RFC 6749, section 2.3.1, has a client encode."""

    lifetime: int  # of its tokens, in seconds
    client_id: str = field(default_factory=lambda: stack.unique_name("client:"))
    secret: str = field(default_factory=lambda: stack.unique_name("s+/%3A "))
    claims: dict[str, object] = field(default_factory=dict)  # in place of the usual ones
    tokens: list[str] = field(default_factory=list)  # all that it was given
    refusals: int = 0  # for a wrong secret


class Issuer:
    """Serves `url`/token and `url`/jwks while it is entered. Every token's subject is `rowcast`."""

    def __init__(self, certs: Path | None = None) -> None:
        self.port = stack.free_port()
        self.url = f"{'https' if certs else 'http'}://127.0.0.1:{self.port}"
        self.clients: dict[str, Client] = {}
        self.answer: Answer | None = None  # in place of each token
        self._certs = certs
        self._key = rsa.generate_private_key(65537, 2048)
        self._grant = BackendApplicationServer(_Validator(self.clients), self._sign, _lifetime)
        self._serving = ExitStack()

    def __enter__(self) -> Self:
        handler = cast(type[_Handler], partial(_Handler, self))
        self._serving.enter_context(LoopbackServer(handler, self._certs, port=self.port))
        return self

    def __exit__(self, *_: object) -> None:
        self._serving.close()

    @contextmanager
    def down(self) -> Iterator[None]:
        """Nothing listens on its port."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()

    @contextmanager
    def answering(self, answer: Answer) -> Iterator[None]:
        self.answer = answer
        try:
            yield
        finally:
            self.answer = None

    def register(self, lifetime: int = 60) -> Client:
        client = Client(lifetime)
        self.clients[client.client_id] = client
        return client

    def settings(self, client: Client, scope: str) -> dict[str, Any]:
        """For an `oauth` section of the configuration."""
        login = {"client_id": client.client_id, "client_secret": client.secret}
        return {"token_url": f"{self.url}/token", "scope": scope, **login}

    def admits_to_registry(self, authorization: str) -> bool:
        """Judges a request's header as a registry that trusts this issuer would."""
        scheme, _, token = authorization.partition(" ")
        try:
            jwt.decode(token, self._key.public_key(), ["RS256"], audience="registry", issuer=self.url)
        except jwt.InvalidTokenError:
            return False
        return scheme == "Bearer"

    def keys(self) -> Answer:
        key = RSAAlgorithm.to_jwk(self._key.public_key(), as_dict=True)
        return Answer.of({"keys": [{**key, "kid": KEY_ID, "alg": "RS256"}]})

    def token(self, headers: dict[str, str], form: str) -> Answer:
        if answer := self.answer:
            return answer
        more_headers, body, status = self._grant.create_token_response(f"{self.url}/token", "POST", form, headers)
        return Answer(status, body.encode(), more_headers)

    def _sign(self, request: Any) -> str:
        client, now = request.client, int(time.time())
        claims = {"iss": self.url, "sub": "rowcast", "aud": request.scopes, "scope": " ".join(request.scopes)}
        claims |= {"iat": now, "exp": now + client.lifetime, "jti": secrets.token_hex(8), **client.claims}
        token = jwt.encode(claims, self._key, "RS256", {"kid": KEY_ID})
        client.tokens.append(token)
        return token


def expiry(token: str) -> int:
    return int(jwt.decode(token, options={"verify_signature": False})["exp"])


def _lifetime(request: Any) -> int:
    return int(request.client.lifetime)


class _Validator(RequestValidator):
    def __init__(self, clients: dict[str, Client]) -> None:
        self.clients = clients

    def authenticate_client(self, request: Any, *_: Any, **__: Any) -> bool:
        scheme, _space, encoded = request.headers.get("Authorization", "").partition(" ")
        name, _colon, secret = map(unquote_plus, base64.b64decode(encoded).decode().partition(":"))
        if scheme != "Basic" or name not in self.clients:
            return False
        request.client, request.client_id = self.clients[name], name
        request.client.refusals += secret != request.client.secret
        return bool(secret == request.client.secret)

    def validate_grant_type(self, client_id: str, grant_type: str, *_: Any, **__: Any) -> bool:
        return grant_type == "client_credentials"

    def get_default_scopes(self, *_: Any, **__: Any) -> list[str]:
        return list(SCOPES)

    def validate_scopes(self, client_id: str, scopes: list[str], *_: Any, **__: Any) -> bool:
        return set(scopes) <= set(SCOPES)

    def save_bearer_token(self, *_: Any, **__: Any) -> None:
        """A signed token needs no store."""


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, issuer: Issuer, *args: Any) -> None:
        self.issuer = issuer
        super().__init__(*args)

    def do_GET(self) -> None:
        self.answer(self.issuer.keys() if self.path == "/jwks" else Answer(404))

    def do_POST(self) -> None:
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        self.answer(self.issuer.token(dict(self.headers), form) if self.path == "/token" else Answer(404))

    def answer(self, answer: Answer) -> None:
        self.send_response(answer.status)
        for name, value in {"Content-Type": "application/json", **answer.headers}.items():
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(answer.body)))
        self.end_headers()
        self.wfile.write(answer.body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
