"""Memory for one very large transaction."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path

from benchmark import backlogs, broker, drain, loading
from benchmark.backlogs import Backlog
from benchmark.context import Context
from benchmark.drain import Job
from benchmark.report import megabytes

SIZE = 2_000_000_000
MAGIC_BYTES = 4
HEADER = struct.Struct("<4xB4xI6x")  # the type and the size
TRANSACTION_PAYLOAD = 40


def payload_sizes(log: Path) -> Iterator[int]:
    """Of the log's compressed transactions."""
    with log.open("rb") as file:
        file.seek(MAGIC_BYTES)
        while header := file.read(HEADER.size):
            kind, size = HEADER.unpack(header)
            if kind == TRANSACTION_PAYLOAD:
                yield size
            file.seek(size - HEADER.size, os.SEEK_CUR)


class LargeTransaction:
    def __init__(self, scale: float, compressed: bool) -> None:
        self.compressed = compressed
        self.job = Job(backlogs.one_transaction(SIZE * scale, compressed))

    @property
    def backlogs(self) -> list[Backlog]:
        return [self.job.backlog]

    def run(self, context: Context) -> None:
        measure = f"Peak memory for one transaction of {megabytes(self.job.rows * backlogs.BLOB_BYTES)}"
        payloads = list(payload_sizes(loading.first_log(self.job.backlog)))
        # MySQL silently leaves a transaction uncompressed if the event would pass 1 GB.
        assert len(payloads) == int(self.compressed), f"the log has {len(payloads)} Transaction_payload events"
        if self.compressed:
            measure += f", compressed to {megabytes(payloads[0])}"
        with loading.served(self.job.backlog) as db, context.rowcast(db, self.job.rowcast_settings) as connector:
            context.report.figure(measure, megabytes(drain.by_rowcast(connector, self.job).peak_bytes))
            if context.checks:
                count = broker.committed_records(context.topics, self.job.topics(connector.name, db.name))
                assert count == self.job.records, f"Rowcast committed {count:,} records, not {self.job.records:,}"
                context.report.remark(f"{measure}: exactly the {count:,} records due were committed.")
