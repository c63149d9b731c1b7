"""An AWS account on loopback: it issues keys as STS, Pod Identity and instance metadata do, and verifies tokens."""

import json
import re
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl

from harness import aws_signers
from harness.aws_signers import Keys
from harness.front import Answer

REGION = "eu-west-1"
ROLE = "arn:aws:iam::123456789012:role/rowcast"
POD_PATH = "/v1/credentials"
ROLES_PATH = "/latest/meta-data/iam/security-credentials/"
STS_NAMESPACE = "https://sts.amazonaws.com/doc/2011-06-15/"


class Denied(Exception):
    """Its text goes to the client, so it holds no secret."""


@dataclass(frozen=True)
class Call:
    path: str
    form: dict[str, str]
    headers: dict[str, str]  # with names in lower case


def sts_error(status: int, code: str, message: str) -> Answer:
    error = f"<Error><Type>Sender</Type><Code>{code}</Code><Message>{message}</Message></Error>"
    return Answer(status, f'<ErrorResponse xmlns="{STS_NAMESPACE}">{error}</ErrorResponse>'.encode())


def _parts(url: str) -> tuple[str, list[str]]:
    """The order of the parameters is not signed, and the User-Agent is added afterwards."""
    start, _, query = url.partition("?")
    return start, sorted(pair for pair in query.split("&") if not pair.startswith("User-Agent="))


class AwsAccount(ThreadingHTTPServer):
    def __init__(self, directory: Path) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.directory = directory
        self.region = REGION
        self.life = 3600  # of the keys that it serves, in seconds
        self.fault: Answer | None = None  # the answer to every call
        self.calls: list[Call] = []
        self.keys: dict[str, Keys] = {}
        self.secrets: list[str] = []  # all that no log may show
        self.identity_file = directory / "identity-token"
        self.identities: list[str] = []
        self.rotate_identity()
        self._metadata_token = self._secret("metadata")

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def rotate_identity(self) -> str:
        """Replaces the pod's token, as the kubelet does."""
        self.identities.append(self._secret("identity"))
        draft = self.identity_file.with_suffix(".new")
        draft.write_text(self.identities[-1])
        draft.replace(self.identity_file)
        return self.identities[-1]

    def issue(self, principal: str, temporary: bool = True) -> Keys:
        """A session token is as long as a real one, and has base64's three signs that a URL must escape."""
        session = self._secret("session") + "+/" + "x" * 900 + "==" if temporary else None
        expires = datetime.fromtimestamp(round(time.time()) + self.life, UTC) if temporary else None
        keys = Keys(self._secret("ASIA" if temporary else "AKIA"), self._secret("key"), session, expires, principal)
        self.keys[keys.id] = keys
        return keys

    def verify_rds(self, token: str, host: str, port: int, user: str) -> Keys:
        return self._verify(token, lambda keys, at: aws_signers.rds_token(keys, self.region, at, host, port, user))

    def verify_msk(self, token: str) -> Keys:
        self.secrets.append(token[-60:])
        if not re.fullmatch(r"[\w-]+", token):
            raise Denied("the token is not URL-safe base64 without padding")
        if "&User-Agent=rowcast%2F" not in (url := aws_signers.msk_decoded(token)):
            raise Denied("the token names no user agent")
        return self._verify(url, lambda keys, at: aws_signers.msk_url(keys, self.region, at))

    def _verify(self, url: str, sign: Callable[[Keys, datetime], str]) -> Keys:
        """It must be what AWS's signer gives for the token's own key and time."""
        query = dict(parse_qsl(url.partition("?")[2]))
        keys = self.keys.get(query.get("X-Amz-Credential", "").partition("/")[0])
        if not keys:
            raise Denied("the key is unknown")
        self.secrets.append(query["X-Amz-Signature"])
        signed, now = datetime.fromisoformat(query["X-Amz-Date"]), datetime.now(UTC)
        if _parts(url) != _parts(sign(keys, signed)):
            raise Denied("the signature does not match")
        if not signed <= now < signed + timedelta(seconds=900) or (keys.expires and keys.expires <= now):
            raise Denied("the token has expired")
        return keys

    def _secret(self, prefix: str) -> str:
        self.secrets.append(prefix + secrets.token_hex(8).upper())
        return self.secrets[-1]

    def answer(self, call: Call) -> Answer:
        self.calls.append(call)
        if self.fault:
            return self.fault
        if "Action" in call.form:
            return self._sts(call)
        if call.path == POD_PATH:
            is_known = call.headers.get("authorization") in self.identities
            return Answer.of(self._document("pod")) if is_known else Answer(401)
        return self._metadata(call)

    def _sts(self, call: Call) -> Answer:
        action = call.form["Action"]
        if action == "AssumeRoleWithWebIdentity":
            is_known = call.form["WebIdentityToken"] in self.identities
        else:
            is_known = any(f"Credential={key}/" in call.headers.get("authorization", "") for key in list(self.keys))
        if not is_known or call.form["RoleArn"] != ROLE:
            return sts_error(403, "AccessDenied", f"Not authorized to perform sts:{action}")
        principal = f"arn:aws:sts::123456789012:assumed-role/rowcast/{call.form['RoleSessionName']}"
        fields = self._document(principal)
        fields["SessionToken"] = fields.pop("Token")
        credentials = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
        user = f"<AssumedRoleUser><Arn>{principal}</Arn><AssumedRoleId>AROA</AssumedRoleId></AssumedRoleUser>"
        result = f"<{action}Result><Credentials>{credentials}</Credentials>{user}</{action}Result>"
        return Answer(200, f'<{action}Response xmlns="{STS_NAMESPACE}">{result}</{action}Response>'.encode())

    def _metadata(self, call: Call) -> Answer:
        """Version 2 of the service, which demands a token of its own."""
        if call.path == "/latest/api/token":
            life = "x-aws-ec2-metadata-token-ttl-seconds"
            return Answer(200, self._metadata_token.encode(), {life: call.headers[life]})
        if call.headers.get("x-aws-ec2-metadata-token") != self._metadata_token:
            return Answer(401)
        if call.path == ROLES_PATH:
            return Answer(200, b"rowcast")
        if call.path == ROLES_PATH + "rowcast":
            return Answer.of({"Code": "Success", "Type": "AWS-HMAC", **self._document("instance")})
        return Answer(404)

    def _document(self, principal: str) -> dict[str, str | None]:
        keys = self.issue(principal)
        expiration = f"{keys.expires:%Y-%m-%dT%H:%M:%SZ}"
        return {"AccessKeyId": keys.id, "SecretAccessKey": keys.secret, "Token": keys.session, "Expiration": expiration}

    def variables(self, provider: str) -> dict[str, str | None]:
        """The environment in which a process finds its credentials in this way."""
        # Without the container's variable the chain passes that provider over, and asks nobody.
        common = {"AWS_ENDPOINT_URL_STS": self.url, "AWS_CONTAINER_CREDENTIALS_FULL_URI": None}
        identity = str(self.identity_file)
        match provider:
            case "none":
                return common
            case "environment" | "session":
                keys = self.issue(provider, temporary=provider == "session")
                pair = {"AWS_ACCESS_KEY_ID": keys.id, "AWS_SECRET_ACCESS_KEY": keys.secret}
                return {**common, **pair, "AWS_SESSION_TOKEN": keys.session}
            case "web-identity":
                return {**common, "AWS_WEB_IDENTITY_TOKEN_FILE": identity, "AWS_ROLE_ARN": ROLE}
            case "pod":
                address = {"AWS_CONTAINER_CREDENTIALS_FULL_URI": self.url + POD_PATH}
                return {**common, **address, "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE": identity}
            case "instance":
                return {**common, "AWS_EC2_METADATA_DISABLED": None, "AWS_EC2_METADATA_SERVICE_ENDPOINT": self.url}
        return {**common, **self._profiles(), "AWS_PROFILE": provider}

    def _profiles(self) -> dict[str, str]:
        config, credentials, printed = (self.directory / name for name in ("config", "credentials", "printed"))
        keys = self.issue("profile", temporary=False)
        credentials.write_text(f"[profile]\naws_access_key_id = {keys.id}\naws_secret_access_key = {keys.secret}\n")
        document = self._document("process")
        printed.write_text(json.dumps({"Version": 1, "SessionToken": document.pop("Token"), **document}))
        config.write_text(
            f"[profile process]\ncredential_process = cat {printed}\n"
            # By default each renewal would choose another session name, which MSK refuses.
            f"[profile assumed-role]\nrole_arn = {ROLE}\nsource_profile = profile\nrole_session_name = own\n"
        )
        return {"AWS_CONFIG_FILE": str(config), "AWS_SHARED_CREDENTIALS_FILE": str(credentials)}


class _Handler(BaseHTTPRequestHandler):
    server: AwsAccount

    def serve(self) -> None:
        form = dict(parse_qsl(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()))
        headers = {name.lower(): value for name, value in self.headers.items()}
        answer = self.server.answer(Call(self.path, form, headers))
        if answer.status:
            self.send_response(answer.status)
            for name, value in {"Content-Length": str(len(answer.body)), **answer.headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(answer.body)

    do_GET = do_POST = do_PUT = serve

    def log_message(self, format: str, *args: Any) -> None:
        pass
