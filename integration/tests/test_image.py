"""The real Dockerfile, built on the bases of stack/bases, and the main job run from it as its own user.

Buildah's chroot isolation needs no container engine, and shares the machine's loopback with the stack.
"""

import json
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import stack
from harness.aws_environment import OFFLINE
from harness.connector import Connector

pytestmark = [pytest.mark.long, pytest.mark.skipif(os.geteuid() != 0, reason="debootstrap and chroot need root")]


class Image:
    """Built in `directory`, so that neither the image nor Cargo's cache stays in the machine's own storage."""

    def __init__(self, directory: Path) -> None:
        settings = directory / "storage.conf"
        settings.write_text(f'[storage]\ndriver="vfs"\ngraphroot="{directory}/root"\nrunroot="{directory}/run"\n')
        self._env = ["env", f"CONTAINERS_STORAGE_CONF={settings}", f"TMPDIR={directory}"]
        self._output("make", "-C", str(stack.ROOT), "image-debootstrap", "IMAGE=rowcast")
        inspected = json.loads(self._output("buildah", "inspect", "--type=image", "rowcast"))
        self.config = inspected["OCIv1"]["config"]
        self.size = sum(layer["size"] for layer in json.loads(inspected["Manifest"])["layers"])
        self._container = self._output("buildah", "from", "--pull-never", "rowcast")

    def run(self, *command: str) -> str:
        return self._output(*self._run(), *command)

    def program(self, directory: Path) -> Path:
        """A script that runs the entry point, with `directory` mounted at the same path."""
        words = [*self._env, *self._run(f"--volume={directory}:{directory}:ro"), *self.config["Entrypoint"]]
        script = directory / "rowcast"
        script.write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
        script.chmod(0o755)
        return script

    def _run(self, *options: str) -> list[str]:
        # No --user: the image's own applies. A container inherits no variables.
        variables = [f"--env={name}={value}" for name, value in OFFLINE.items()]
        return ["buildah", "run", "--isolation=chroot", *variables, *options, self._container, "--"]

    def _output(self, *command: str) -> str:
        done = subprocess.run(
            [*self._env, *command], stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
        return done.stdout.strip()


@pytest.fixture(scope="module")
def image() -> Iterator[Image]:
    directory = Path(tempfile.mkdtemp(prefix="rowcast-image-"))
    try:
        yield Image(directory)
    finally:
        if not os.environ.get("ROWCAST_KEEP"):
            shutil.rmtree(directory)


def test_the_image_has_its_own_user_and_the_public_authorities_but_no_compiler(
    image: Image, capsys: pytest.CaptureFixture[str]
) -> None:
    assert image.run("id") == "uid=65532(rowcast) gid=65532(rowcast) groups=65532(rowcast)"
    assert "BEGIN CERTIFICATE" in image.run("head", "-n1", "/etc/ssl/certs/ca-certificates.crt")
    assert image.run("sh", "-c", "command -v cc; command -v cargo; ls -d /src 2>/dev/null; true") == ""
    assert "Usage: rowcast" in image.run(*image.config["Entrypoint"], *image.config["Cmd"])
    program = int(image.run("stat", "--format=%s", "/usr/local/bin/rowcast"))
    with capsys.disabled():
        print(f"\nthe image is {image.size / 1e6:.0f} MB unpacked, of which the program is {program / 1e6:.0f} MB")


def test_the_image_copies_and_streams_a_table(image: Image, connector: Connector) -> None:
    db = connector.db
    db.execute(
        "CREATE TABLE orders (id INT PRIMARY KEY, note VARCHAR(20), total DECIMAL(8, 2), placed DATETIME(6))",
        "INSERT INTO orders VALUES (1, 'naïve', 9.50, '2026-01-02 03:04:05.678901'), (2, NULL, 0, NULL)",
    )
    connector.configure({"source": {"start": "snapshot"}})
    connector.file.parent.chmod(0o755)
    connector.binary = image.program(connector.file.parent)

    connector.command("check")
    connector.catch_up()
    db.execute(
        "INSERT INTO orders VALUES (3, 'new', 1.25, NOW())",
        "UPDATE orders SET total = 10 WHERE id = 1",
        "DELETE FROM orders WHERE id = 2",
    )
    connector.catch_up()
    assert sorted(record.op for record in connector.records("orders") if record.raw_value) == list("cdrru")
    assert connector.assert_replay_matches(exact=True) == 2
    # This one needs a /tmp that the user may write.
    assert "equal" in connector.command("verify").stdout
