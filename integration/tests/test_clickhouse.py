"""Real ClickHouse, given what `rowcast consumer` printed, reads through its Kafka engine and ends equal to SELECT."""

from collections.abc import Iterator

import pytest

from harness import consumer_trials as trials
from harness.consumer_trials import FORMS, MakeConnector
from harness.consumers import ClickHouse
from harness.database import Database
from harness.piped import piped

on_mysql = pytest.mark.parametrize("flavour", ["mysql"])


@pytest.fixture(scope="module")
def clickhouse() -> Iterator[ClickHouse]:
    with piped("clickhouse", "run", "data") as program:
        yield ClickHouse(program)


# MariaDB logs no cascades.
@pytest.mark.parametrize("flavour", ["mariadb"])
@pytest.mark.parametrize("form", ["avro", "json"])
def test_its_tables_outlast_a_cascade_a_truncate_a_kill_and_an_alter(
    clickhouse: ClickHouse, db: Database, make_connector: MakeConnector, form: str
) -> None:
    trials.live_through_everything(clickhouse, db, make_connector, FORMS[form])
    expected = {
        "customer": "UInt64",
        "price": "Decimal(12, 2)",
        "due": "Nullable(Date32)",
        "placed": "Nullable(DateTime64(6, 'UTC'))",
        "paid": "Nullable(DateTime64(3, 'UTC'))",
    }
    assert expected.items() <= clickhouse.types().items()


@pytest.mark.long
@on_mysql
@pytest.mark.parametrize("form", [form for form in FORMS if not form.endswith("_tombstone")])
def test_every_type_is_read_in_every_form_whose_deletes_have_a_row(
    clickhouse: ClickHouse, db: Database, make_connector: MakeConnector, form: str
) -> None:
    trials.read_every_type(clickhouse, db, make_connector, FORMS[form])


@pytest.mark.long
@on_mysql
@pytest.mark.parametrize("form", ["avro", "avro_rewrite", "json", "json_wrapped"])
def test_merged_shards_keep_their_own_rows(
    clickhouse: ClickHouse, db: Database, make_connector: MakeConnector, form: str
) -> None:
    trials.read_merged_shards(clickhouse, db, make_connector, FORMS[form])


@pytest.mark.long
@on_mysql
@pytest.mark.parametrize("form", ["avro", "json"])
def test_a_table_without_a_key_gives_its_inserts(
    clickhouse: ClickHouse, db: Database, make_connector: MakeConnector, form: str
) -> None:
    trials.read_keyless_inserts(clickhouse, db, make_connector, FORMS[form])


@pytest.mark.long
@on_mysql
def test_a_truncate_and_a_union_do_what_the_warnings_say(
    clickhouse: ClickHouse, db: Database, make_connector: MakeConnector
) -> None:
    trials.ignore_a_truncate_and_fail_at_a_union(clickhouse, db, make_connector)
