"""The two commands that print changes as JSON lines."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from harness import stack, wait_until
from harness.connector import Connector, Process, rowcast
from harness.database import Database, Server

ROW = {
    "id": 18446744073709551615,
    "price": "-1234.50",
    "ratio": 0.1,
    "name": 'grüß "🌲"',
    "raw": "0x00ff00",
    "day": "2023-02-31",
    "at": "2024-02-29 12:34:56.780",
    "stamp": "2024-02-29 00:00:01",
    "span": "-838:59:59.0",
    "state": "paid",
    "nothing": None,
}
CHANGED = ROW | {"state": "new"}
CHANGES = [("c", None, ROW), ("u", ROW, CHANGED), ("d", CHANGED, None)]


@pytest.fixture(scope="module", params=["mysql", "mariadb"])
def server(request: pytest.FixtureRequest) -> Iterator[Server]:
    """Private, because `decode` prints the changes of a whole server."""
    with stack.private_server(request.param) as private:
        yield private


def write_changes(db: Database) -> Path:
    """Returns a closed log file that holds CHANGES and no other."""
    db.execute(
        "FLUSH BINARY LOGS",
        "SET sql_mode = 'ALLOW_INVALID_DATES'",
        "CREATE TABLE IF NOT EXISTS t (id BIGINT UNSIGNED PRIMARY KEY, price DECIMAL(8,2), ratio FLOAT, "
        "name VARCHAR(9), raw BINARY(3), day DATE, at DATETIME(3), stamp TIMESTAMP NULL, span TIME(1), "
        "state ENUM('new', 'paid'), nothing INT)",
    )
    db.query(f"INSERT INTO t VALUES ({', '.join(['%s'] * len(ROW))})", *(ROW | {"raw": b"\x00\xff"}).values())
    db.execute("UPDATE t SET state = 'new'", "DELETE FROM t", "FLUSH BINARY LOGS")
    return db.server.log_files()[-2]


def changes(process: Process) -> list[tuple[str, Any, Any]]:
    return [(line["op"], line["before"], line["after"]) for line in process.json_lines]


def test_decode_prints_a_files_changes_as_select_would_show_them(db: Database) -> None:
    file = write_changes(db)
    process = rowcast("decode", file)
    assert changes(process) == CHANGES
    source = process.json_lines[0]["source"]
    assert (source["db"], source["table"], source["file"], source["row"]) == (db.name, "t", file.name, 0)
    assert source["server_id"] == db.value("SELECT @@server_id")
    events = db.query(f"SHOW BINLOG EVENTS IN '{file.name}'")
    assert any(source["gtid"] in info for _, _, kind, _, _, info in events if kind == "Gtid")
    assert source["pos"] in [event[1] for event in events]
    assert changes(rowcast("decode", file, write_changes(db))) == 2 * CHANGES


def test_decode_reads_a_server_from_a_gtid_or_a_file_position(db: Database) -> None:
    write_changes(db)
    starts = db.server.gtid_position(), db.server.file_position()
    file = write_changes(db)
    for start in starts:
        assert rowcast("decode", db.server.url, "--start", start).json_lines == rowcast("decode", file).json_lines


def test_decode_follows_a_server(db: Database) -> None:
    with Process("decode", db.server.url, "--start", db.server.position(), "--follow") as process:
        for count in (3, 6):
            write_changes(db)
            wait_until(lambda: process.stdout.count("\n") == count, f"{count} lines")  # noqa: B023
        assert changes(process) == 2 * CHANGES


def test_decode_prints_schemas_and_explains_table_maps(db: Database) -> None:
    file = write_changes(db)
    schemas = rowcast("decode", "--schemas", file).stdout
    assert all(part in schemas for part in ('"Envelope"', '"Key"', '"local-timestamp-micros"'))
    maps = rowcast("decode", "--table-maps", file).stdout
    assert all(part in maps for part in (db.name, *ROW, "paid"))


def test_decode_names_columns_by_position_and_says_so_where_the_log_has_no_names(db: Database) -> None:
    with db.server.setting("binlog_row_metadata", "NO_LOG" if db.server.is_mariadb else "MINIMAL"):
        file = write_changes(db)
    process = rowcast("decode", file)
    after = process.json_lines[0]["after"]
    assert len(after) == len(ROW)
    assert list(after.values())[1] == ROW["price"]
    assert f"{db.name}.t" in process.log


def test_decode_names_the_place_of_bad_input(db: Database, tmp_path: Path) -> None:
    file = write_changes(db)
    log = file.read_bytes()
    events = db.query(f"SHOW BINLOG EVENTS IN '{file.name}'")
    update = next(int(event[1]) for event in events if event[2].startswith("Update_rows"))
    damaged = {
        "cut": log[: update + 30],
        "flipped": log[: update + 40] + bytes([log[update + 40] ^ 1]) + log[update + 41 :],
    }
    for name, content in damaged.items():
        (tmp_path / name).write_bytes(content)
        process = rowcast("decode", tmp_path / name, status=1)
        assert f"{name}:{update}" in process.error
        assert changes(process) == CHANGES[:1]
    (tmp_path / "notes.txt").write_text("not a log at all")
    for name in ("notes.txt", "absent"):
        assert name in rowcast("decode", tmp_path / name, status=None).error


def test_tail_prints_from_the_topics_what_decode_prints_from_the_log(db: Database, connector: Connector) -> None:
    file = write_changes(db)
    db.execute("CREATE TABLE other (id INT PRIMARY KEY)", "INSERT INTO other VALUES (1)")
    connector.catch_up()
    assert connector.command("tail", f"{db.name}.t").json_lines == rowcast("decode", file).json_lines
    assert sorted(line["source"]["table"] for line in connector.command("tail").json_lines) == ["other", "t", "t", "t"]


def test_tail_follows_new_records_and_new_topics(db: Database, connector: Connector) -> None:
    connector.start()
    write_changes(db)
    connector.wait_for("t", 4)
    tail = connector.spawn("tail", "--follow")
    wait_until(lambda: tail.stdout.count("\n") == 3, "the earlier records")
    write_changes(db)
    db.execute("CREATE TABLE other (id INT PRIMARY KEY)", "INSERT INTO other VALUES (1)")
    wait_until(lambda: tail.stdout.count("\n") == 7, "the later records")
