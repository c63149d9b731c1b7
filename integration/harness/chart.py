"""Renders the chart with real Helm, and runs a rendered pod's container as a local process."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, Self

import yaml

from harness import stack
from harness.aws_environment import environment
from harness.connector import BINARY, Settings, merged
from harness.monitoring import http_status

CHART = stack.ROOT / "helm" / "rowcast"
VALUES_FILES = sorted((CHART / "ci").glob("*-values.yaml"))
Manifest = dict[str, Any]


@cache
def _program() -> str:
    return stack.script("helm")


def helm(*args: object, values: Settings | None = None, succeeds: bool = True) -> str:
    """Returns standard output, or standard error where Helm is expected to fail."""
    # No command here needs a cluster. A port that refuses connections keeps Helm from the developer's own.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        no_cluster = {"KUBECONFIG": os.devnull, "HELM_KUBEAPISERVER": f"https://127.0.0.1:{closed.getsockname()[1]}"}
        done = subprocess.run(
            [_program(), *map(str, args), "--namespace=data", "--values=-"],
            input=yaml.safe_dump(dict(values or {})),
            env={**os.environ, **no_cluster},
            capture_output=True,
            text=True,
            check=False,
        )
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    return done.stdout if succeeds else done.stderr


def example(name: str, changes: Settings | None = None) -> dict[str, Any]:
    """The values of ci/NAME-values.yaml."""
    return merged(yaml.safe_load((CHART / "ci" / f"{name}-values.yaml").read_text()), changes or {})


class Release:
    """The manifests of a release in the namespace `data`."""

    def __init__(self, values: Settings, name: str = "cdc") -> None:
        self.manifests: list[Manifest] = [
            m for m in yaml.safe_load_all(helm("template", name, CHART, values=values)) if m
        ]

    def all(self, kind: str) -> list[Manifest]:
        return [manifest for manifest in self.manifests if manifest["kind"] == kind]

    def one(self, kind: str, connector: str | None = None) -> Manifest:
        """The connector's object of that kind, or else the release's."""
        (found,) = (m for m in self.all(kind) if m["metadata"].get("labels", {}).get("rowcast/connector") == connector)
        return found

    def pod(self, connector: str) -> Manifest:
        return dict(self.one("Deployment", connector)["spec"]["template"])

    def verify_pod(self, connector: str) -> Manifest:
        return dict(self.one("CronJob", connector)["spec"]["jobTemplate"]["spec"]["template"])

    def config(self, connector: str) -> Any:
        return yaml.safe_load(self.one("ConfigMap", connector)["data"]["rowcast.yaml"])

    @property
    def rules(self) -> list[Any]:
        return [rule for group in self.one("PrometheusRule")["spec"]["groups"] for rule in group["rules"]]


class Pod:
    """Does the kubelet's work for a pod's first container, without a container.

    Volumes become directories, and the pod's address a loopback port; those paths and that address are all that is
    rewritten. Under root, the process gets the pod's user and groups; otherwise it keeps the caller's.

    `secrets` has each Secret's keys by its name, and under `tokens` a projected token for each audience.
    """

    def __init__(self, release: Release, pod: Manifest, secrets: Mapping[str, Mapping[str, str]]) -> None:
        self._spec, self._secrets = pod["spec"], secrets
        self._config_maps = {m["metadata"]["name"]: m["data"] for m in release.all("ConfigMap")}
        self._container = self._spec["containers"][0]
        self._root = Path(tempfile.mkdtemp(prefix="rowcast-pod-"))
        self._root.chmod(0o755)
        self.port = stack.free_port()
        self._rewrites = {m["mountPath"]: str(self._root / m["name"]) for m in self._container["volumeMounts"]}
        for port in self._container.get("ports", []):
            self._rewrites[f"0.0.0.0:{port['containerPort']}"] = f"127.0.0.1:{self.port}"

    def __enter__(self) -> Self:
        self.update(self._secrets)
        # The checkout may be in a directory that the pod's user cannot enter.
        program = shutil.copy(BINARY, self._root / "rowcast")
        security = self._spec["securityContext"]
        identity = {
            "user": security["runAsUser"],
            "group": security["runAsGroup"],
            "extra_groups": [security["fsGroup"]],
        }
        with (self._root / "log").open("wb") as log:
            self.process = subprocess.Popen(
                [program, *map(self._rewritten, self._container["args"])],
                env=environment({each["name"]: self._value(each) for each in self._container["env"]}, base={}),
                cwd=self._root,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **(identity if os.geteuid() == 0 else {}),
            )
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        print(self.log[-3000:])
        shutil.rmtree(self._root)

    @property
    def log(self) -> str:
        return (self._root / "log").read_text()

    def passes(self, probe: str) -> bool:
        assert self.process.poll() is None, self.log
        request = self._container[probe]["httpGet"]
        assert request["port"] in (port["name"] for port in self._container["ports"])
        return http_status(self.port, request["path"], self._container[probe]["timeoutSeconds"]) == 200

    def update(self, secrets: Mapping[str, Mapping[str, str]]) -> None:
        """Brings the volumes up to date, as the kubelet does while the pod runs."""
        self._secrets = secrets
        volumes = {volume["name"]: volume for volume in self._spec["volumes"]}
        for mount in self._container["volumeMounts"]:
            assert not mount.keys() & {"subPath", "subPathExpr"}, "the kubelet would never update it"
            self._mount(volumes[mount["name"]])

    def delete(self) -> int:
        """Returns the exit status, which must come within the grace period."""
        self.process.terminate()
        return self.process.wait(self._spec["terminationGracePeriodSeconds"])

    def _rewritten(self, text: str) -> str:
        return re.sub("|".join(map(re.escape, self._rewrites)), lambda found: self._rewrites[found[0]], text)

    def _value(self, variable: Manifest) -> str:
        if "value" in variable:
            return self._rewritten(variable["value"])
        reference = variable["valueFrom"]["secretKeyRef"]
        return self._secrets[reference["name"]][reference["key"]]

    def _mount(self, volume: Manifest) -> None:
        directory = self._root / volume["name"]
        directory.mkdir(exist_ok=True)
        directory.chmod(0o777 if "emptyDir" in volume else 0o755)
        files: Mapping[str, str] = {}
        if "configMap" in volume:
            files = {
                name: self._rewritten(text) for name, text in self._config_maps[volume["configMap"]["name"]].items()
            }
        elif "secret" in volume:
            files = self._secrets[volume["secret"]["secretName"]]
            if items := volume["secret"].get("items"):
                files = {item["path"]: files[item["key"]] for item in items}
        elif "projected" in volume:
            tokens = [source["serviceAccountToken"] for source in volume["projected"]["sources"]]
            files = {token["path"]: self._secrets["tokens"][token["audience"]] for token in tokens}
        if files:
            _publish(directory, files)


def _publish(directory: Path, files: Mapping[str, str]) -> None:
    """Each file is a link through `..data`, and one rename changes them all."""
    version = Path(tempfile.mkdtemp(prefix="..", dir=directory))
    version.chmod(0o755)
    for name, text in files.items():
        (version / name).write_text(text)
        (version / name).chmod(0o444)
        if not (directory / name).is_symlink():
            (directory / name).symlink_to(f"..data/{name}")
    (directory / "..next").symlink_to(version.name)
    (directory / "..next").replace(directory / "..data")
