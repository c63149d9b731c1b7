"""Keeps every process of a test or tool away from AWS, instance metadata, and the machine's own credentials."""

import os
import socket
from collections.abc import Mapping
from urllib.parse import urlsplit

Changes = Mapping[str, str | None]

# Bound and never listening, so that it refuses every connection and no other program can take its port.
_closed = socket.socket()
_closed.bind(("127.0.0.1", 0))
NOWHERE = f"http://127.0.0.1:{_closed.getsockname()[1]}"

CONTAINER = "AWS_CONTAINER_CREDENTIALS_FULL_URI"
# Without one of these, a provider would use its address at AWS.
ENDPOINTS = ("AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_STS")
OFFLINE = {
    "AWS_EC2_METADATA_DISABLED": "true",
    **dict.fromkeys((*ENDPOINTS, CONTAINER), NOWHERE),
    **dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), os.devnull),
}


def confine() -> None:
    """For this process, and so for all that it starts. Importing `harness` does it."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(OFFLINE)


def environment(changes: Changes, base: Mapping[str, str] = os.environ) -> dict[str, str]:
    """For a child process. None removes a variable. A change that would open a way out of loopback is refused."""
    result = {name: value for name, value in {**base, **OFFLINE, **changes}.items() if value is not None}
    assert "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI" not in result, "a relative URI leads to ECS's own address"
    for name in (*ENDPOINTS, *({CONTAINER} & set(result))):
        assert urlsplit(result.get(name, "")).hostname == "127.0.0.1", f"{name} must stay on loopback"
    return result
