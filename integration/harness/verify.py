"""`rowcast verify` and `rowcast repair`, and the writes that give them something to find."""

import json
import shlex
from typing import Any, NamedTuple

from confluent_kafka import TopicPartition

from harness.connector import BINARY, Connector, Process
from harness.database import Database
from harness.load import numbers
from harness.topics import Record
from harness.watch import status, wait_while_running

REPAIR_HEADER = "rowcast.repair"


class Verdict(NamedTuple):
    verdict: str
    missing: int = 0
    extra: int = 0
    different: int = 0


EQUAL = Verdict("equal")


def differs(missing: int = 0, extra: int = 0, different: int = 0) -> Verdict:
    return Verdict("differs", missing, extra, different)


def unlogged(db: Database, *statements: str) -> None:
    """Changes rows behind the connector's back."""
    with db.session() as session:
        session.execute("SET sql_log_bin = 0, sql_mode = ''", *statements)


def reports_of(process: Process, timeout: float = 120) -> dict[str, Any]:
    """Waits for a `verify --json`. Returns its reports by database.table, with which its exit status must agree."""
    exit_status = process.wait(timeout)
    assert process.stdout, process.tail
    reports = {report["table"]: report for report in json.loads(process.stdout)["tables"]}
    assert exit_status == (0 if all(report["verdict"] == "equal" for report in reports.values()) else 1), process.tail
    return reports


def report(connector: Connector, table: str) -> Any:
    name = f"{connector.db.name}.{table}"
    reports = reports_of(connector.spawn("verify", "--json", name))
    assert list(reports) == [name]
    return reports[name]


def verdict_in(found: Any) -> Verdict:
    assert found["verdict"] != "unknown", found["reason"]
    return Verdict(*(found[field] for field in Verdict._fields))


def verdict(connector: Connector, table: str) -> Verdict:
    """It must not be `unknown`."""
    return verdict_in(report(connector, table))


def verdicts(connector: Connector) -> dict[str, Verdict]:
    """Of all tables, by their bare names. None may be `unknown`."""
    reports = reports_of(connector.spawn("verify", "--json"))
    return {name.partition(".")[2]: verdict_in(found) for name, found in reports.items()}


def alarms(connector: Connector) -> list[Any]:
    """The reports of the tables that are not equal. There must be a table."""
    reports = reports_of(connector.spawn("verify", "--json"), timeout=600)
    assert reports
    return [found for found in reports.values() if found["verdict"] != "equal"]


def why_unknown(connector: Connector, table: str) -> str:
    found = report(connector, table)
    assert found["verdict"] == "unknown", found
    return str(found["reason"])


def ask_for_repair(connector: Connector, table: str) -> None:
    connector.command("repair", f"{connector.db.name}.{table}")


def repair(connector: Connector, table: str) -> list[Record]:
    """Has a stopped connector repair the table. Returns the records that its topic has gained."""
    known = {(record.partition, record.offset) for record in connector.records(table)}
    ask_for_repair(connector, table)
    connector.catch_up()
    return [record for record in connector.records(table) if (record.partition, record.offset) not in known]


def await_repairs(connector: Connector, process: Process, comparisons: int = 1, timeout: float = 90) -> None:
    """Returns once the process has begun that many comparisons, and every request has been taken and served."""
    process.wait_for_log("with its topic", comparisons, timeout)
    last = connector.topics.read(f"rowcast-signals.{connector.name}")[-1].offset

    def is_done() -> bool:
        now = status(connector)
        return not now["repairing"] and (now["checkpoint"] or {}).get("next_request", 0) > last

    wait_while_running(is_done, "the end of the repair", process, timeout=timeout)
    connector.topics.settle(connector.topic_names(), timeout=0.5)


def corrections(connector: Connector, table: str) -> list[Record]:
    """The records that repairs have published."""
    return [record for record in connector.records(table) if REPAIR_HEADER in record.headers]


def stock(db: Database, rows: int, key: str = "PRIMARY KEY") -> None:
    """Creates the table `t`, whose ids run from 1."""
    db.execute(
        f"CREATE TABLE t (id INT NOT NULL {key}, amount INT, note VARCHAR(80))",
        f"INSERT INTO t SELECT n, n * 10, CONCAT('note-', n) FROM {numbers(rows)} ORDER BY n",
    )


def spoil(db: Database) -> None:
    """Leaves the topic of `stock` with 1 missing row, 2 extra and 3 different ones."""
    unlogged(
        db,
        "INSERT INTO t VALUES (-1, 777001, 'unlogged-insert')",
        "DELETE FROM t WHERE id IN (1, 2)",
        "UPDATE t SET amount = 777002 WHERE id = 3",
        "UPDATE t SET note = 'unlogged-update' WHERE id = 4",
        "UPDATE t SET amount = NULL, note = NULL WHERE id = 5",
    )


def delete_first_records(connector: Connector, table: str, count: int) -> None:
    """As retention would, from the first partition."""
    for answer in connector.topics.admin.delete_records([TopicPartition(connector.topic(table), 0, count)]).values():
        answer.result(60)


def limit_file_size(connector: Connector, size: int) -> None:
    """For the processes started next. With SIGXFSZ ignored, a write past the limit fails as one to a full disk does."""
    wrapper = connector.file.with_suffix(".sh")
    wrapper.write_text(f"#!/bin/sh\ntrap '' XFSZ\nulimit -f {size // 512}\nexec {shlex.quote(str(BINARY))} \"$@\"\n")
    wrapper.chmod(0o700)
    connector.binary = wrapper
