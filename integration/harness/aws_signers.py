# mypy: disable-error-code="import-untyped"
"""What AWS's own signers give for a key and a time. Signing makes no request."""

import base64
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Any
from unittest import mock

import botocore.session
from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
from botocore.credentials import CredentialProvider, Credentials

_CLOCK = threading.Lock()


@dataclass(frozen=True)
class Keys:
    id: str
    secret: str
    session: str | None = None
    expires: datetime | None = None
    principal: str = "user"


@contextmanager
def _clock(time: datetime) -> Iterator[None]:
    with _CLOCK, mock.patch("botocore.auth.get_current_datetime", return_value=time):
        yield


@cache
def _session() -> Any:
    return botocore.session.Session()


def msk_decoded(token: str) -> str:
    return base64.urlsafe_b64decode(token + "==").decode()


def msk_url(keys: Keys, region: str, time: datetime) -> str:
    """The token is this in base64."""
    provider = mock.Mock(CredentialProvider, load=lambda: Credentials(keys.id, keys.secret, keys.session))
    with _clock(time):
        return msk_decoded(MSKAuthTokenProvider.generate_auth_token_from_credentials_provider(region, provider)[0])


def rds_token(keys: Keys, region: str, time: datetime, host: str, port: int, user: str) -> str:
    given = {"aws_access_key_id": keys.id, "aws_secret_access_key": keys.secret, "aws_session_token": keys.session}
    with _clock(time):
        return str(_session().create_client("rds", region, **given).generate_db_auth_token(host, port, user))
