"""Configuration as people write it. A form works if `check` can log in with it and finds the right table."""

import codecs
import re
import resource
import subprocess
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from harness import stack
from harness.aws_environment import NOWHERE
from harness.connector import Connector, Process, merged, rowcast
from harness.database import Database

PASSWORD = "p@ss:w/o#r%41d$x${y}?&= \\'\"é"
COMMANDS = ("run", "check", "decode", "tail", "status", "checkpoint", "snapshot", "import-debezium", "completions")
EXAMPLES = sorted((stack.ROOT / "connector-config").glob("*.yaml"))
TEXT = """\
name: app
source:
  url: mysql://reader:reader@127.0.0.1:${PORT}
  tables: ["${DATABASE}.größe"]
  timeout_seconds: 20
kafka:
  brokers: ${BROKERS}
registry:
  url: ${REGISTRY}
"""
Check = Callable[..., Process]


@pytest.fixture(scope="module")
def shop() -> Iterator[Database]:
    """A database, and a user of the same name whose password is PASSWORD."""
    db = stack.shared_server("mariadb").create_database(stack.unique_name("d"))
    db.execute("CREATE TABLE größe (id INT PRIMARY KEY)")
    db.query(f"CREATE USER {db.name}@'127.0.0.1' IDENTIFIED BY %s", PASSWORD)
    db.execute(f"GRANT SELECT, REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO {db.name}@'127.0.0.1'")
    yield db
    db.execute(f"DROP USER {db.name}@'127.0.0.1'")
    db.drop()


@pytest.fixture
def check(shop: Database, tmp_path: Path) -> Check:
    (tmp_path / "unix").write_text(PASSWORD + "\n")
    (tmp_path / "windows").write_bytes(codecs.BOM_UTF8 + PASSWORD.encode() + b"\r\n")
    env = {
        "PORT": str(shop.server.port),
        "DATABASE": shop.name,
        "BROKERS": stack.shared_brokers(),
        "REGISTRY": stack.shared_registry(),
        "PASSWORD": PASSWORD,
    }

    def run(content: str | bytes, status: int = 0) -> Process:
        file = tmp_path / "rowcast.yaml"
        file.write_bytes(content.replace("SECRETS", str(tmp_path)).encode() if isinstance(content, str) else content)
        process = rowcast("check", "-c", file, status=None, env=env)
        assert process.status == status, process.stdout + process.log
        assert not re.search("^warn", process.stdout, re.MULTILINE), process.stdout
        assert PASSWORD not in process.stdout + process.log
        return process

    return run


def edited(old: str, new: str) -> str:
    assert old in TEXT
    return TEXT.replace(old, new)


def login(settings: str) -> str:
    return edited("reader:reader@127.0.0.1:${PORT}", "127.0.0.1:${PORT}\n  user: ${DATABASE}\n  " + settings)


FORMS: dict[str, str | bytes] = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 LE": codecs.BOM_UTF16_LE + TEXT.replace("\n", "\r\n").encode("utf-16-le"),
    "UTF-16 BE": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "document marker": "---\n" + TEXT.rstrip(),
    "quoted number": edited("20", '"20"'),
    "number from a fallback": edited("20", "${UNSET_TIMEOUT:-20}"),
    "quoted boolean": TEXT + '  register: "true"\n',
    "brokers as a list": edited("${BROKERS}", '["${BROKERS}", "${BROKERS}"]'),
    "brokers with commas": edited("${BROKERS}", "${BROKERS}, ${BROKERS}"),
    "slash after the registry": edited("${REGISTRY}", "${REGISTRY}/"),
    "slash after the database": edited("${PORT}", "${PORT}/"),
    "password from a variable": login("password: ${PASSWORD}"),
    "password from a variable in the URL": edited("reader:reader", "${DATABASE}:${PASSWORD}"),
    "password from a file in the URL": edited("reader:reader", "${DATABASE}:${file:SECRETS/unix}"),
    "password escaped in the URL": edited(
        "reader:reader", "${DATABASE}:" + "".join(f"%{b:02X}" for b in PASSWORD.encode())
    ),
    "secret file with a newline": login("password: ${file:SECRETS/unix}"),
    "secret file from Windows": login("password: ${file:SECRETS/windows}"),
    "types from variables": TEXT
    + "records:\n  type_overrides:\n    bigint: ${UNSET_TYPE:-string}\n"
    + '  columns:\n    - match: "*.*.id"\n      type: ${UNSET_TYPE:-long}\n',
    "variable in a comment": TEXT + "# password: ${UNSET_PASSWORD}\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_common_form_works(check: Check, form: str) -> None:
    check(FORMS[form])


MISTAKES: dict[str, tuple[str | bytes, list[str]]] = {
    "misspelt key": (edited("tables", "tabels"), [r"(line |:)4\b", "tabels", "did you mean .tables"]),
    "misspelt section": (edited("registry:", "regsitry:"), [r"(line |:)8\b", "did you mean .registry"]),
    "unset variable": (login("password: ${UNSET_PASSWORD}"), ["UNSET_PASSWORD"]),
    "missing secret file": (login("password: ${file:SECRETS/absent}"), ["/absent"]),
    "missing setting": (edited("name: app\n", ""), ["name"]),
    "word for a number": (edited("20", "soon"), [r"(line |:)5\b", "soon"]),
    "unknown choice": (TEXT + "delivery: exactly_twice\n", [r"(line |:)10\b", "exactly-once"]),
    "key without a value": (TEXT + "delivery:\n", [r"(line |:)10\b", "has no value"]),
    "repeated key": (TEXT + "name: other\n", [r"(line |:)10\b", "name"]),
    "tab for indentation": (edited("  brokers", "\tbrokers"), [r"(line |:)7\b"]),
    "legacy code page": (TEXT.encode("cp1252"), ["UTF-8"]),
    "a dead-letter topic for each table": (
        edited("kafka:\n", "kafka:\n  dead_letter_topic: dead.{table}\n"),
        ["dead_letter_topic", "no placeholder"],
    ),
    "empty file": ("", ["rowcast.yaml"]),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_with_its_place(check: Check, mistake: str) -> None:
    content, patterns = MISTAKES[mistake]
    error = check(content, status=2).error
    assert [pattern for pattern in patterns if not re.search(pattern, error, re.IGNORECASE)] == [], error


def padded(size: int) -> str:
    """TEXT and comments, of `size` bytes."""
    return TEXT + (("#" * 79 + "\n") * (size // 80))[: size - len(TEXT.encode())]


def test_a_configuration_of_4_mib_is_read(check: Check) -> None:
    check(padded(4 << 20))


@pytest.mark.parametrize("size", [(4 << 20) + 1, 60_000_000, None], ids=["a byte over", "60 MB", "endless"])
@pytest.mark.parametrize("role", ["configuration", "secret", "import"])
def test_a_file_over_4_mib_is_refused_at_once(tmp_path: Path, role: str, size: int | None) -> None:
    large, small = tmp_path / "large" if size else Path("/dev/zero"), tmp_path / "rowcast.yaml"
    if size:
        large.write_text(padded(size))
    small.write_text(edited("name: app", f"name: ${{file:{large}}}"))
    arguments = {
        "configuration": ("check", "-c", large),
        "secret": ("check", "-c", small),
        "import": ("import-debezium", large),
    }
    with Process(*arguments[role]) as process:
        # Reading without an end must not take the machine's memory.
        with suppress(ProcessLookupError):
            resource.prlimit(process.pid, resource.RLIMIT_DATA, (512 << 20, 512 << 20))
        error = process.expect(2, timeout=3).error
    if size:
        large.unlink()
    assert "4 MiB" in error
    assert str(large) in error


def test_an_empty_tls_section_turns_tls_on(check: Check) -> None:
    """The shared broker speaks none, so nothing may reach it."""
    assert "request to Kafka" in check(edited("kafka:\n", "kafka:\n  tls:\n"), status=1).stdout


@pytest.mark.parametrize("flavour", ["mariadb"])
@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.stem)
def test_every_example_loads(connector: Connector, file: Path, tmp_path: Path) -> None:
    # Only the addresses and the secrets' paths change, so that nothing is sent to a host that an example names.
    # The stack has no SASL listener, so the command that loads the file fails on its argument before it connects.
    (tmp_path / "secret").write_text("a secret")
    text = re.sub(r"\$\{file:[^}]*}", f"${{file:{tmp_path}/secret}}", file.read_text())
    example = yaml.safe_load(re.sub(r"token_url: \S+", f"token_url: {NOWHERE}", text))
    addresses = {key: connector.config[key] for key in ("kafka", "registry") if key in example}
    config = merged(example, {**addresses, "source": {"url": f"mysql://reader@127.0.0.1:{connector.db.server.port}"}})
    connector.file.write_text(yaml.safe_dump(config))
    connector.env = dict.fromkeys(re.findall(r"\$\{([A-Z_]+)", connector.file.read_text()), str(file))
    assert "not-a-position" in connector.command("checkpoint", "set", "not-a-position", status=2).error


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_an_example(command: str) -> None:
    assert re.search(r"Examples?:\n(.*\n)*?.*rowcast ", rowcast(*command.split(), "--help").stdout)


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish", "powershell"])
def test_completions_know_every_command(shell: str) -> None:
    script = rowcast("completions", shell).stdout
    assert [command for command in COMMANDS if command not in script] == []


def test_bash_completes_a_command() -> None:
    typing = 'COMP_WORDS=(rowcast chec) COMP_CWORD=1; _rowcast rowcast chec rowcast; echo "${COMPREPLY[@]}"'
    script = rowcast("completions", "bash").stdout + typing
    done = subprocess.run(["bash"], input=script, capture_output=True, text=True, check=True)
    assert sorted(done.stdout.split()) == ["check", "checkpoint"]
