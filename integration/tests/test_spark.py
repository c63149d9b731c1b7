"""Real Spark, given the module that `rowcast consumer` printed, ends equal to SELECT."""

from collections.abc import Iterator

import pytest

from harness import consumer_trials as trials
from harness.connector import Connector
from harness.consumer_trials import FORMS, MakeConnector
from harness.consumers import Spark, await_equal, define
from harness.database import Database
from harness.piped import piped

pytestmark = pytest.mark.long
on_mysql = pytest.mark.parametrize("flavour", ["mysql"])


@pytest.fixture(scope="module")
def spark() -> Iterator[Spark]:
    with piped("spark", "run") as program:
        yield Spark(program)


# MariaDB logs no cascades.
@pytest.mark.parametrize("flavour", ["mariadb"])
@pytest.mark.parametrize("form", ["avro", "json"])
def test_the_module_outlasts_a_cascade_a_truncate_a_kill_and_an_alter(
    spark: Spark, db: Database, make_connector: MakeConnector, form: str
) -> None:
    trials.live_through_everything(spark, db, make_connector, FORMS[form])
    expected = {"customer": "decimal(20,0)", "due": "date", "placed": "timestamp_ntz", "seen": "timestamp"}
    assert expected.items() <= spark.types().items()


@on_mysql
@pytest.mark.parametrize("form", FORMS)
def test_every_type_is_read_in_every_form(spark: Spark, db: Database, make_connector: MakeConnector, form: str) -> None:
    trials.read_every_type(spark, db, make_connector, FORMS[form])


@on_mysql
@pytest.mark.parametrize("form", ["avro", "avro_tombstone", "json_wrapped"])
def test_merged_shards_keep_their_own_rows(
    spark: Spark, db: Database, make_connector: MakeConnector, form: str
) -> None:
    trials.read_merged_shards(spark, db, make_connector, FORMS[form])


@on_mysql
def test_a_table_without_a_key_gives_its_inserts(spark: Spark, db: Database, make_connector: MakeConnector) -> None:
    trials.read_keyless_inserts(spark, db, make_connector, FORMS["avro"])


@on_mysql
def test_with_the_default_settings_it_reads_truncates_unions_and_other_scales(
    spark: Spark, db: Database, connector: Connector
) -> None:
    connector.configure({"kafka": {"topics": {"partitions": 3}}})
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, amount DECIMAL(6,1))",
        "INSERT INTO t VALUES (1, 1, 1), (2, 2, 2), (3, 3, 3), (4, 4, 4)",
        "TRUNCATE t",
        "INSERT INTO t VALUES (2, 5, 1.5)",
        "ALTER TABLE t MODIFY id BIGINT UNSIGNED, MODIFY n BIGINT UNSIGNED, MODIFY amount DECIMAL(8,3)",
        f"INSERT INTO t VALUES (6, 6, 1.125), ({2**64 - 1}, {2**64 - 1}, NULL)",
    )
    connector.catch_up()
    define(spark, connector, "t")
    await_equal(spark, db, "t")
    assert sorted(change["record_op"] for change in spark.ask("stream")) == ["t"] * 3 + ["u"] * 7
