"""Each file of integration/cases, on each server that it names."""

import pytest

from harness.cases import Case, all_cases
from harness.connector import Connector
from harness.database import Database

RUNS = [pytest.param(case, flavour, id=f"{case.name}-{flavour}") for case in all_cases() for flavour in case.flavours]


@pytest.mark.parametrize(("case", "flavour"), RUNS)
def test_the_replayed_topics_equal_select(case: Case, db: Database, connector: Connector) -> None:
    case.load(db)
    connector.catch_up()
    connector.assert_replay_matches(exact=True)
