"""Real Flink, given what `rowcast consumer` printed, ends equal to SELECT."""

from collections.abc import Iterator

import pytest

from harness import consumer_trials as trials
from harness import wait_until
from harness.connector import Connector
from harness.consumer_trials import FORMS, MakeConnector
from harness.consumers import Flink, await_equal, define
from harness.database import Database
from harness.piped import piped

on_mysql = pytest.mark.parametrize("flavour", ["mysql"])


@pytest.fixture(scope="module")
def flink() -> Iterator[Flink]:
    with piped("flink", "run") as program:
        yield Flink(program)


# MariaDB logs no cascades.
@pytest.mark.parametrize("flavour", ["mariadb"])
@pytest.mark.parametrize("form", ["avro", "json"])
def test_a_job_outlasts_a_cascade_a_truncate_a_kill_and_an_alter(
    flink: Flink, db: Database, make_connector: MakeConnector, form: str
) -> None:
    trials.live_through_everything(flink, db, make_connector, FORMS[form])
    expected = {
        "customer": "DECIMAL(20, 0)",
        "price": "DECIMAL(12, 2)",
        "due": "DATE",
        "placed": "TIMESTAMP(6)",
        "paid": "TIMESTAMP_LTZ(3)",
        "seen": "TIMESTAMP(6)",
    }
    assert expected.items() <= flink.types().items()


@pytest.mark.long
@on_mysql
@pytest.mark.parametrize("form", [form for form in FORMS if form != "json_base64"])
def test_every_type_is_read_in_every_form(flink: Flink, db: Database, make_connector: MakeConnector, form: str) -> None:
    trials.read_every_type(flink, db, make_connector, FORMS[form])


@pytest.mark.long
@on_mysql
def test_decimals_in_base64_stay_bytes_with_a_warning(
    flink: Flink, db: Database, make_connector: MakeConnector
) -> None:
    connector = trials.publish_every_type(db, make_connector, FORMS["json_base64"], "kinds")
    assert "json.decimals: number" in define(flink, connector, "kinds")
    await_equal(flink, db, "kinds", without=["amount"])
    assert flink.types()["amount"] == "BYTES"


@pytest.mark.long
@on_mysql
@pytest.mark.parametrize("form", ["avro", "avro_tombstone", "json", "json_wrapped"])
def test_merged_shards_keep_their_own_rows(
    flink: Flink, db: Database, make_connector: MakeConnector, form: str
) -> None:
    trials.read_merged_shards(flink, db, make_connector, FORMS[form])


@pytest.mark.long
@on_mysql
@pytest.mark.parametrize("form", ["avro", "json"])
def test_a_table_without_a_key_gives_its_inserts(
    flink: Flink, db: Database, make_connector: MakeConnector, form: str
) -> None:
    trials.read_keyless_inserts(flink, db, make_connector, FORMS[form])


@pytest.mark.long
@on_mysql
def test_a_truncate_and_a_union_do_what_the_warnings_say(
    flink: Flink, db: Database, make_connector: MakeConnector
) -> None:
    trials.ignore_a_truncate_and_fail_at_a_union(flink, db, make_connector)


@pytest.mark.long
@on_mysql
@pytest.mark.parametrize(("sink_key", "is_known"), [("customer, price, line", True), ("customer, price", False)])
def test_the_planner_knows_the_views_key(
    flink: Flink, db: Database, connector: Connector, sink_key: str, is_known: bool
) -> None:
    trials.create_orders(db)
    definition = connector.command("consumer", f"{db.name}.orders", "--for", "flink").stdout
    flink.run(
        f"""{definition}
        CREATE TABLE copy (customer DECIMAL(20, 0), price DECIMAL(12, 2), line BIGINT, note STRING,
            PRIMARY KEY ({sink_key}) NOT ENFORCED) WITH ('connector' = 'print');
        EXPLAIN INSERT INTO copy SELECT customer, price, line, note FROM orders;"""
    )
    (plan,) = wait_until(flink.rows, "the plan")
    # Flink keeps state of its own before a sink whose key it cannot derive.
    assert ("upsertMaterialize" not in plan["result"]) == is_known


@pytest.mark.long
@on_mysql
def test_a_delete_that_is_the_text_null_does_what_the_warning_says(
    flink: Flink, db: Database, make_connector: MakeConnector
) -> None:
    form = trials.settings(FORMS["json_debezium"], trials.flat("tombstone"))
    connector = trials.publish_every_type(db, make_connector, form, "t")
    assert "`null`, which fails the job" in define(flink, connector, "t")
    with pytest.raises(RuntimeError, match="deserialize JSON 'null'"):
        wait_until(lambda: len(flink.rows()) > 6, "the failure", 40)
