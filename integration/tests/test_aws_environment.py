"""No process of a test or tool gets the machine's AWS settings, or an address outside loopback."""

import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from harness import stack
from harness.aws_environment import CONTAINER, ENDPOINTS, NOWHERE, environment

# `env` stands in for the binary, so nothing is ever asked of any address.
LAUNCHES = {
    "harness": "from harness.connector import Process; print(Process(binary='env').expect(0).stdout)",
    "direct": "import harness, subprocess; subprocess.run('env')",
    "pod": "import harness.aws_environment as aws, subprocess; subprocess.run('env', env=aws.environment({}, base={}))",
}


@pytest.mark.parametrize("launch", LAUNCHES)
def test_the_machines_settings_reach_no_process(launch: str) -> None:
    names = ("AWS_ACCESS_KEY_ID", "AWS_PROFILE", "AWS_CONFIG_FILE", "AWS_EC2_METADATA_DISABLED", "AWS_ENDPOINT_URL_STS")
    machine = {"PATH": os.environ["PATH"], **dict.fromkeys(names, "the-machines-own")}
    command = [sys.executable, "-c", LAUNCHES[launch]]
    output = subprocess.check_output(command, env=machine, cwd=stack.INTEGRATION, text=True)
    seen = dict(line.split("=", 1) for line in output.splitlines() if line.startswith("AWS_"))
    assert seen.pop("AWS_EC2_METADATA_DISABLED") == "true"
    # These two take the place of the files in ~/.aws.
    assert seen.pop("AWS_CONFIG_FILE") == seen.pop("AWS_SHARED_CREDENTIALS_FILE") == os.devnull
    assert {name: urlsplit(url).hostname for name, url in seen.items()} == {
        "AWS_EC2_METADATA_SERVICE_ENDPOINT": "127.0.0.1",
        "AWS_CONTAINER_CREDENTIALS_FULL_URI": "127.0.0.1",
        "AWS_ENDPOINT_URL": "127.0.0.1",
        "AWS_ENDPOINT_URL_STS": "127.0.0.1",
    }


@pytest.mark.parametrize(
    ("name", "value"),
    [*((name, None) for name in ENDPOINTS), (CONTAINER, "/"), ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", NOWHERE)],
    ids=lambda value: "loopback" if value == NOWHERE else None,
)
def test_a_test_cannot_bring_back_an_address_at_aws(name: str, value: str | None) -> None:
    with pytest.raises(AssertionError, match=r"loopback|ECS"):
        environment({name: value})


def test_every_tool_imports_the_harness() -> None:
    tools = sorted(Path(stack.INTEGRATION, "tools").glob("*.py"))
    # That one only reads the sources.
    assert [tool.name for tool in tools if "\nfrom harness" not in tool.read_text()] == ["imports.py"]
