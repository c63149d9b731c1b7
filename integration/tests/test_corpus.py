"""Logs from other projects' test data. They are not ours to ship, so ROWCAST_CORPUS names their folder.

Its INDEX.tsv has each file's row counts, as the vendors' own tools print them.
"""

import csv
import os
from collections import Counter
from pathlib import Path

import pytest

from harness.connector import rowcast

pytestmark = pytest.mark.corpus


def test_decode_finds_the_rows_that_the_vendors_tools_find() -> None:
    folder = Path(os.environ["ROWCAST_CORPUS"])
    with (folder / "INDEX.tsv").open() as index:
        entries = list(csv.DictReader(index, delimiter="\t"))
    assert entries
    found = {}
    for entry in entries:
        process = rowcast("decode", folder / entry["file"], status=None)
        ops = Counter(line["op"] for line in process.json_lines)
        found[entry["file"]] = process.error if process.status else [ops["c"], ops["u"], ops["d"]]
    assert found == {e["file"]: [int(e[kind]) for kind in ("inserts", "updates", "deletes")] for e in entries}
