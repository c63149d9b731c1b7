"""Writes integration/fuzz/logs anew: one small log for each of some SQL cases, from servers of its own.

The logs have no checksums, since a checksum would stop nearly every mutation before it reached a parser.
"""

import shutil
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from harness import stack
from harness.cases import cases_for

LOGS = stack.INTEGRATION / "fuzz" / "logs"
MAX_BYTES = 16_384  # the fuzzer's longest input


def main() -> None:
    shutil.rmtree(LOGS, ignore_errors=True)
    LOGS.mkdir()
    for flavour, own in (("mysql", ""), ("mariadb11", "mariadb-")):
        with stack.private_server(flavour, "--binlog-checksum=NONE") as server:
            for case in (case for case in cases_for(flavour) if case.name.startswith(own)):
                db = server.create_database("seed")
                server.execute("FLUSH BINARY LOGS")
                case.load(db)
                server.execute("FLUSH BINARY LOGS")
                if (log := server.log_files()[-2]).stat().st_size <= MAX_BYTES:
                    shutil.copyfile(log, LOGS / f"{case.name}.binlog")
                db.drop()


if __name__ == "__main__":
    main()
