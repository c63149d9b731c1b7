"""Each backlog is a MySQL data directory of its own, so that its log holds that workload and nothing else."""

import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmark.backlogs import Backlog
from benchmark.report import note
from harness import stack
from harness.database import Database

DIRECTORY = stack.ROOT / "target" / "bench"
DATABASE = "shop"
OPTIONS = (
    "--binlog-expire-logs-seconds=0",
    # Or a server would be reading its tables while its log is drained.
    "--innodb-buffer-pool-load-at-startup=OFF",
)
# None of these changes what is logged. A load that is cut short begins again, so it need not survive a crash.
WHILE_LOADING = (
    "--innodb-buffer-pool-size=2G",
    "--innodb-doublewrite=OFF",
    "--innodb-flush-log-at-trx-commit=0",
    "--innodb-flush-method=nosync",
    "--performance-schema=OFF",
)


def directory_of(backlog: Backlog) -> Path:
    return DIRECTORY / f"{backlog.name}-{hashlib.sha256(backlog.sql.encode()).hexdigest()[:12]}"


@contextmanager
def _locked(backlog: Backlog) -> Iterator[None]:
    """A second benchmark would otherwise stop this one's server, or delete what it is loading."""
    DIRECTORY.mkdir(parents=True, exist_ok=True)
    with directory_of(backlog).with_suffix(".lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            note(f"waiting for another benchmark to finish with {backlog.name}")
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@contextmanager
def _running(backlog: Backlog, *options: str) -> Iterator[Database]:
    server = stack.PrivateServer("mysql", stack.free_port(), directory_of(backlog), (*OPTIONS, *options))
    db = Database(server, DATABASE)
    server.stop()  # An interrupted run may have left it running, on another port.
    try:
        server.start()
        yield db
    finally:
        db.close()
        server.stop()


def load(backlog: Backlog) -> None:
    """Does nothing if it is loaded."""
    directory = directory_of(backlog)
    with _locked(backlog):
        if (directory / "loaded").exists():
            return
        note(f"loading {backlog.name} into {directory}")
        stack.script("db", "stop", directory)
        shutil.rmtree(directory, ignore_errors=True)
        with _running(backlog, *WHILE_LOADING) as db:
            db.server.execute("ALTER INSTANCE DISABLE INNODB REDO_LOG")
            db.server.create_database(db.name).script(backlog.sql)
            # Debezium holds a table in memory if the statistics call it small.
            db.execute(f"ANALYZE NO_WRITE_TO_BINLOG TABLE {', '.join(backlog.tables)}")
            db.execute("ALTER INSTANCE ENABLE INNODB REDO_LOG")
        os.sync()  # which would otherwise happen during a measurement
        (directory / "loaded").touch()


def first_log(backlog: Backlog) -> Path:
    """It holds the whole of a backlog under 1 GB, and any first transaction."""
    load(backlog)
    return directory_of(backlog) / "data" / "binlog.000001"


def _read_into_the_page_cache(file: Path) -> None:
    with file.open("rb") as stream:
        while stream.read(1 << 24):
            pass


def _room_for_the_tables(backlog: Backlog) -> int:
    """A buffer pool that holds them all, in bytes."""
    size = sum(file.stat().st_size for file in (directory_of(backlog) / "data" / DATABASE).iterdir())
    return size * 5 // 4 + (128 << 20)


@contextmanager
def served(backlog: Backlog, snapshot: bool = False) -> Iterator[Database]:
    """Starts MySQL on the backlog, with its log in memory; or for a snapshot, its tables."""
    load(backlog)
    options = [f"--innodb-buffer-pool-size={_room_for_the_tables(backlog)}"] if snapshot else []
    with _locked(backlog), _running(backlog, *options) as db:
        if snapshot:
            for table in backlog.tables:
                db.value(f"SELECT SUM(id) FROM {table}")
        else:
            for file in db.server.log_files():
                _read_into_the_page_cache(file)
        yield db
