"""`rowcast import-debezium` on files. test_debezium.py runs what it prints against Debezium itself."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytest
import yaml

from harness.connector import Connector
from harness.database import Database
from harness.debezium import connector_config, import_into
from harness.importer import BASE, Importer

GTIDS = "3e11fa47-71ca-11e1-9e33-c80aa9429562:1-23"
FILE_OFFSET = {"ts_sec": 1700000000, "file": "binlog.000042", "pos": 1187, "row": 1, "event": 2, "server_id": 1}
# Kafka Connect's standalone worker wrote this form: a Java HashMap of byte arrays.
JAVA_MAP = bytes.fromhex(
    "aced0005737200116a6176612e7574696c2e486173684d61700507dac1c31660d103000246000a6c6f6164466163746f72"
    "4900097468726573686f6c6478703f4000000000000c770800000010"
)
FIRST_ARRAY, LATER_ARRAY = bytes.fromhex("757200025b42acf317f8060854e00200007870"), bytes.fromhex("7571007e0002")


def offsets_file(offsets: dict[str, dict[str, Any]]) -> bytes:
    items = [item for name, offset in offsets.items() for item in ([f"{name}-connector", {"server": name}], offset)]
    arrays = [json.dumps(item, separators=(",", ":")).encode() for item in items]
    body = LATER_ARRAY.join(len(array).to_bytes(4, "big") + array for array in arrays)
    return JAVA_MAP + len(offsets).to_bytes(4, "big") + FIRST_ARRAY + body + b"x"


def rest_answer(offset: dict[str, Any], server: str = "app") -> dict[str, Any]:
    return {"offsets": [{"partition": {"server": server}, "offset": offset}]}


@pytest.fixture
def importer(tmp_path: Path) -> Importer:
    return Importer(tmp_path)


def test_the_connection_is_carried_over_without_its_password(importer: Importer) -> None:
    process = importer.run(BASE)
    config = yaml.safe_load(process.stdout)
    assert (config["name"], config["types"]) == ("app", "debezium")
    for fact in ("db.example.com:3307", "replicator", "${DB_PASSWORD}"):
        assert fact in json.dumps(config["source"])
    assert (config["kafka"]["brokers"], config["registry"]["url"]) == ("${KAFKA_BROKERS}", "${REGISTRY_URL}")
    assert "pass-never-shown" not in process.stdout + process.log


def test_every_form_of_file_gives_the_same_configuration(importer: Importer) -> None:
    properties = (
        "# a comment\r\n! another\r\n"
        "connector.class = io.debezium.connector.mysql.\\\r\n    MySqlConnector\r\n"
        "database.hostname: db.example.com\r\n  database.port 3307\r\n\r\n"
        "database.user=replic\\u0061tor\r\ndatabase.password=a=b\r\ndatabase.server.id=5401\r\ntopic.prefix=app\r\n"
        "table.include.list=shop\\\\.orders\r\n"
    )
    flat = BASE | {"table.include.list": r"shop\.orders"}
    forms = [
        properties,
        properties.encode("utf-16"),
        {"name": "shop-connector", "config": flat, "tasks": [], "type": "source"},
        flat | {"database.port": 3307, "database.server.id": 5401},
    ]
    expected = importer.config(flat)
    for form in forms:
        assert yaml.safe_load(importer.run(form).stdout) == expected


@pytest.mark.parametrize("mode", ["disabled", "preferred", "required", "verify_ca", "verify_identity"])
def test_the_tls_mode_is_carried_over(importer: Importer, mode: str) -> None:
    tls = importer.config({"database.ssl.mode": mode})["source"].get("tls", {})
    assert tls.get("mode", "preferred") == mode.replace("_", "-")


@pytest.mark.parametrize(
    ("theirs", "ours"), [("disable", "disabled"), ("trust", "required"), ("verify-full", "verify-identity")]
)
def test_the_tls_modes_of_the_mariadb_connector_are_translated(importer: Importer, theirs: str, ours: str) -> None:
    properties = {"connector.class": "io.debezium.connector.mariadb.MariaDbConnector", "database.ssl.mode": theirs}
    assert importer.config(properties)["source"]["tls"]["mode"] == ours


def test_the_converters_registry_and_the_opt_in_topics_are_carried_over(importer: Importer) -> None:
    config = importer.config(
        {
            "value.converter": "io.confluent.connect.avro.AvroConverter",
            "value.converter.schema.registry.url": "http://registry:8081",
            "provide.transaction.metadata": True,
            "heartbeat.interval.ms": "30000",
        }
    )
    assert config["registry"]["url"] == "http://registry:8081"
    assert (config["extra_topics"]["transactions"], config["extra_topics"]["heartbeat_seconds"]) == (True, 30)


@pytest.mark.parametrize(("theirs", "ours"), [(None, ["t"]), ("none", []), ("u, d", ["u", "d"])])
def test_skipped_operations_default_to_truncates(importer: Importer, theirs: str | None, ours: list[str]) -> None:
    config = importer.config({"skipped.operations": theirs} if theirs else {})
    assert config.get("records", {}).get("skip_operations", []) == ours


def test_each_property_that_is_left_behind_is_named_but_no_secret_is(importer: Importer) -> None:
    left = {
        "transforms.zone.type": "io.debezium.transforms.TimezoneConverter",
        "signal.data.collection": "shop.signals",
        "database.ssl.truststore": "/tls/truststore.jks",
        "database.ssl.truststore.password": "store-never-shown",
        "time.precision.mode": "a-mode-of-tomorrow",
        "value.converter": "io.confluent.connect.protobuf.ProtobufConverter",
        "a.property.of.tomorrow": "line one\nname: injected",
    }
    process = importer.run(BASE | left | {"transforms": "zone"})
    comments = "\n".join(line for line in process.stdout.splitlines() if line.lstrip().startswith("#"))
    for name in left:
        assert name in process.log
        assert name in comments
    assert "never-shown" not in process.stdout + process.log
    assert "database.hostname" not in process.log
    assert yaml.safe_load(process.stdout)["name"] == "app"


@pytest.mark.parametrize(
    ("offsets", "start"),
    [
        (None, "snapshot"),
        (rest_answer(FILE_OFFSET), "binlog.000042:1187"),
        (rest_answer(FILE_OFFSET | {"gtids": GTIDS}), GTIDS),
        (FILE_OFFSET | {"gtids": "0-1-77,1-2-5"}, "0-1-77,1-2-5"),
        (FILE_OFFSET | {"gtids": GTIDS, "snapshot": "INITIAL", "snapshot_completed": False}, "snapshot"),
        (FILE_OFFSET | {"snapshot": True}, "snapshot"),
        (offsets_file({"other": FILE_OFFSET | {"pos": 4}, "app": FILE_OFFSET}), "binlog.000042:1187"),
    ],
    ids=["none", "file", "gtids", "bare", "in-snapshot", "in-old-snapshot", "worker-file"],
)
def test_the_offset_becomes_the_start(importer: Importer, offsets: object, start: str) -> None:
    assert importer.config({}, offsets)["source"].get("start", "snapshot") == start


@pytest.mark.parametrize(
    ("connector", "offsets"),
    [
        ("", None),
        ('{"config": ', None),
        (BASE | {"connector.class": "io.debezium.connector.postgresql.PostgresConnector"}, None),
        ({name: value for name, value in BASE.items() if name != "topic.prefix"}, None),
        (BASE, "not an offset"),
        (BASE, {"offsets": []}),
        (BASE, rest_answer(FILE_OFFSET, server="other")),
        (BASE, offsets_file({"other": FILE_OFFSET})),
        (BASE, offsets_file({"app": FILE_OFFSET})[:-40]),
    ],
    ids=["empty", "cut", "postgres", "no-prefix", "junk", "no-offset", "other", "other-in-file", "cut-file"],
)
def test_unusable_input_prints_no_configuration(importer: Importer, connector: object, offsets: object) -> None:
    process = importer.run(connector, offsets, status=2)
    assert "fix:" in process.error
    assert process.stdout == ""


@pytest.fixture
def run_imported(db: Database, connector: Connector, importer: Importer) -> Callable[[dict[str, str]], str]:
    """Copies `db` under an imported configuration, and returns the importer's standard error."""

    def run(properties: dict[str, str]) -> str:
        config = connector_config(connector.name, db, connector.topics) | properties
        log = import_into(connector, importer.file("connector", config))
        connector.catch_up()
        return log

    return run


@pytest.mark.parametrize("flavour", ["mysql"])
@pytest.mark.parametrize(
    ("name", "patterns", "captured"),
    [
        ("table.include.list", r"DB\.ORDERS, DB.log_\d{2}", ["log_12", "orders"]),
        ("table.exclude.list", r".*\.orders,.*\.log_\d+", ["orders_old"]),
    ],
)
def test_table_lists_are_whole_name_regular_expressions_that_ignore_case(
    db: Database, connector: Connector, run_imported: Callable[..., str], name: str, patterns: str, captured: list[str]
) -> None:
    for table in ("orders", "orders_old", "log_12", "log_123"):
        db.execute(f"CREATE TABLE {table} (id INT PRIMARY KEY)", f"INSERT INTO {table} VALUES (1)")
    run_imported({name: patterns.replace("DB", db.name)})
    assert connector.topic_names() == [connector.topic(table) for table in captured]


@pytest.mark.parametrize("flavour", ["mysql"])
def test_a_column_that_debezium_hashed_is_left_out_rather_than_exposed(
    db: Database, connector: Connector, run_imported: Callable[..., str]
) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, email TEXT)", "INSERT INTO t VALUES (1, 'a@example.com')")
    log = run_imported({"column.mask.hash.SHA-256.with.salt.salt-never-shown": rf"{db.name}\.t\.email"})
    assert [record.after for record in connector.records("t")] == [{"id": 1}]
    assert "column.mask.hash" in log
    assert "salt-never-shown" not in log + connector.file.read_text()


@pytest.mark.parametrize("flavour", ["mysql"])
@pytest.mark.parametrize(
    ("name", "columns"),
    [("column.include.list", "ID,name"), ("column.whitelist", "id,name"), ("column.blacklist", "name_old,card")],
)
def test_a_column_list_publishes_only_what_debezium_did(
    db: Database, connector: Connector, run_imported: Callable[..., str], name: str, columns: str
) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, name TEXT, name_old TEXT, card TEXT)")
    db.execute("INSERT INTO t VALUES (1, 'Ada', 'hidden', 'hidden')")
    run_imported({name: ",".join(rf"{db.name}\.t\.{column}" for column in columns.split(","))})
    assert [record.after for record in connector.records("t")] == [{"id": 1, "name": "Ada"}]


@pytest.mark.parametrize("flavour", ["mysql"])
def test_only_columns_leaves_out_all_others_whether_copied_streamed_or_added(
    db: Database, connector: Connector
) -> None:
    for table in ("t", "u"):
        db.execute(f"CREATE TABLE {table} (id INT PRIMARY KEY, name TEXT, card TEXT)")
        db.execute(f"INSERT INTO {table} VALUES (1, 'Ada', 'hidden')")
    only = ["*.*.id", f"{db.name}.t.name"]
    connector.configure({"source": {"start": "snapshot"}, "records": {"only_columns": only}})
    connector.catch_up()
    db.execute("ALTER TABLE t ADD pin TEXT", "UPDATE t SET name = 'Eve', pin = 'hidden'", "DELETE FROM u")
    connector.catch_up()
    ada, eve = {"id": 1, "name": "Ada"}, {"id": 1, "name": "Eve"}
    for table, expected in {"t": [(None, ada), (ada, eve)], "u": [(None, {"id": 1}), ({"id": 1}, None)]}.items():
        assert [(record.before, record.after) for record in connector.records(table) if record.value] == expected


OLD_NAMES = {
    "database.whitelist": "database.include.list",
    "database.blacklist": "database.exclude.list",
    "table.whitelist": "table.include.list",
    "table.blacklist": "table.exclude.list",
    "column.whitelist": "column.include.list",
    "column.blacklist": "column.exclude.list",
}


@pytest.mark.parametrize(("old", "modern"), OLD_NAMES.items())
def test_a_list_under_its_old_name_counts_unless_the_modern_one_is_there(
    importer: Importer, old: str, modern: str
) -> None:
    expected = importer.config({modern: "first.*,second.*"})
    assert importer.config({old: "first.*,second.*"}) == expected
    assert importer.config({old: "third.*", modern: "first.*,second.*"}) == expected
    assert expected != importer.config({})


@pytest.mark.parametrize("name", [*OLD_NAMES.values(), "column.mask.with.3.chars", "column.truncate.to.3.chars"])
def test_a_json_array_is_a_list(importer: Importer, name: str) -> None:
    items = [r"shop\.log_\d{1,2}.*", "second.*"]
    config = importer.config({name: items})
    assert config == importer.config({name: ",".join(items)})
    assert config != importer.config({})


def test_skipped_operations_may_be_a_json_array(importer: Importer) -> None:
    assert importer.config({"skipped.operations": ["u", "d"]})["records"]["skip_operations"] == ["u", "d"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("column.mask.with.many.chars", r"shop\.orders\.card"),
        ("column.mask.with.3.char", r"shop\.orders\.card"),
        ("column.truncate.to.-1.chars", r"shop\.orders\.card"),
        ("table.include.list", {"shop": "orders"}),
        ("column.exclude.list", {"shop": "orders"}),
        ("table.exclude.list", "${file:/secrets/lists.properties:tables}"),
        ("column.blacklist", "${env:HIDDEN_COLUMNS}"),
        ("column.mask.with.3.chars", "${vault:lists:columns}"),
        ("skipped.operations", "d,x"),
        ("snapshot.select.statement.overrides", "shop.orders"),
        ("snapshot.include.collection.list", "shop.orders"),
        ("gtid.source.includes", GTIDS.partition(":")[0]),
        ("gtid.source.excludes", GTIDS.partition(":")[0]),
    ],
    ids=str,
)
def test_a_filter_or_mask_that_cannot_be_carried_over_is_refused(importer: Importer, name: str, value: object) -> None:
    process = importer.run(BASE | {name: value}, status=2)
    assert name in process.error
    assert "fix:" in process.error
    assert process.stdout == ""


@pytest.mark.parametrize(
    "kind",
    [
        "org.apache.kafka.connect.transforms.MaskField$Value",
        "org.apache.kafka.connect.transforms.ReplaceField$Value",
        "org.apache.kafka.connect.transforms.Filter",
        "io.debezium.transforms.Filter",
        "io.confluent.connect.transforms.Drop$Key",
    ],
)
def test_a_transform_that_hides_data_is_refused(importer: Importer, kind: str) -> None:
    process = importer.run(BASE | {"transforms": "hide", "transforms.hide.type": kind}, status=2)
    assert "transforms.hide" in process.error
    assert process.stdout == ""
