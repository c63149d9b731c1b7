"""Settings under which a server's log lacks changes, or its queries are cut short. All under the least grants."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pytest

from harness import stack, wait_until
from harness.admin import Account, least_account, promote
from harness.connector import Connector, Process
from harness.database import Database, Server
from harness.load import numbers
from harness.watch import flush, stop_message

CASCADE_WARNING = "foreign keys can change rows"


@pytest.fixture
def account(db: Database, connector: Connector) -> Iterator[Account]:
    with least_account(db) as least:
        connector.configure({"source": least.source})
        yield least


def assert_check_fails(connector: Connector, option: str) -> None:
    findings = re.split(r"^(?=ok|warn|FAIL)", connector.command("check", status=1).stdout, flags=re.MULTILINE)
    (failure,) = (finding for finding in findings if finding.startswith("FAIL"))
    assert option in failure
    assert "fix:" in failure


def line_with(process: Process, text: str) -> str:
    process.wait_for_log(text, timeout=15)
    return next(line for line in process.log.splitlines() if text in line)


def assert_run_complains_and_goes_on(connector: Connector, option: str) -> None:
    process = connector.start()
    assert "ERROR" in line_with(process, option)
    process.wait_for_log("streaming from")
    flush(connector, process)
    assert process.terminate() == 0


@pytest.mark.usefixtures("account")
class TestReplicaThatDoesNotLog:
    @pytest.fixture(scope="class", params=["mariadb", pytest.param("mysql", marks=pytest.mark.long)])
    @classmethod
    def primary(cls, request: pytest.FixtureRequest) -> Iterator[Server]:
        with stack.private_server(request.param) as started:
            yield started

    @pytest.fixture(scope="class")
    @classmethod
    def server(cls, primary: Server) -> Iterator[Server]:
        with stack.private_server(primary.flavour, "--log-slave-updates=OFF", "--relay-log=relay") as started:
            yield started

    @staticmethod
    @contextmanager
    def replicating(server: Server, primary: Server, channel: str = "") -> Iterator[None]:
        if server.is_mariadb:
            named = f"'{channel}'"
            change = (
                f"CHANGE MASTER {named} TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {primary.port}, "
                "MASTER_USER = 'cdc', MASTER_PASSWORD = 'cdc', MASTER_USE_GTID = slave_pos"
            )
            start, end = f"START REPLICA {named}", (f"STOP REPLICA {named}", f"RESET REPLICA {named} ALL")
        else:
            change = (
                f"CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1', SOURCE_PORT = {primary.port}, "
                "SOURCE_USER = 'cdc', SOURCE_PASSWORD = 'cdc', SOURCE_AUTO_POSITION = 1, GET_SOURCE_PUBLIC_KEY = 1 "
                f"FOR CHANNEL '{channel}'"
            )
            start, end = "START REPLICA", ("STOP REPLICA", "RESET REPLICA ALL")
        server.execute(change, start)
        try:
            name = primary.create_database(stack.unique_name("d")).name
            wait_until(lambda: (name,) in server.query("SHOW DATABASES"), "the replica")
            yield
        finally:
            server.execute(*end)

    def test_it_fails_the_check_and_run_says_so(self, server: Server, primary: Server, connector: Connector) -> None:
        with self.replicating(server, primary):
            assert_check_fails(connector, "log_slave_updates")
            connector.configure({"source": {"start": "latest"}})
            assert_run_complains_and_goes_on(connector, "log_slave_updates")

    def test_it_fails_the_check_with_a_named_source(
        self, server: Server, primary: Server, connector: Connector
    ) -> None:
        with self.replicating(server, primary, "east"):
            assert_check_fails(connector, "log_slave_updates")

    def test_it_fails_the_check_while_stopped_and_passes_once_promoted(
        self, server: Server, primary: Server, connector: Connector, account: Account
    ) -> None:
        with self.replicating(server, primary):
            server.execute("STOP REPLICA")
            if server.is_mariadb:
                server.execute(f"GRANT SLAVE MONITOR ON *.* TO {account.sql}")
            assert_check_fails(connector, "log_slave_updates")
            promote(server)
            connector.command("check")
            if server.is_mariadb:
                server.execute(f"REVOKE SLAVE MONITOR ON *.* FROM {account.sql}")
                connector.command("check")


@pytest.mark.long
@pytest.mark.parametrize("logs", [False, True], ids=["not_logging", "logging"])
def test_a_galera_node_passes_the_check_only_if_it_logs_the_other_nodes_writes(
    make_connector: Callable[..., Connector], logs: bool
) -> None:
    port = stack.free_port(2)
    options = (
        "--wsrep-on=ON",
        f"--wsrep-provider={stack.script('galera')}",
        "--wsrep-cluster-address=gcomm://",
        f"--wsrep-node-address=127.0.0.1:{port}",
        f"--wsrep-provider-options=gmcast.listen_addr=tcp://127.0.0.1:{port};gcache.size=8M",
        f"--log-slave-updates={int(logs)}",
    )
    with stack.private_server("mariadb") as server:
        # The account is made first, since a node runs no statement until it has joined.
        db = server.create_database("shop")
        with least_account(db) as account:
            server.stop()
            server.start(*options, "--init-file=/dev/null")
            wait_until(lambda: server.query("SHOW STATUS LIKE 'wsrep_ready'")[0][1] == "ON", "the node")
            connector = make_connector(db, {"source": account.source})
            if logs:
                connector.command("check")
            else:
                assert_check_fails(connector, "log_slave_updates")
                assert_run_complains_and_goes_on(connector, "log_slave_updates")


@pytest.mark.parametrize(
    ("flavour", "option", "listed"),
    [
        ("mariadb", "binlog_ignore_db", ("other", "shop")),
        ("mariadb", "binlog_do_db", ("shop_eu", "logged")),
        pytest.param("mysql", "binlog_ignore_db", ("other", "shop"), marks=pytest.mark.long),
        pytest.param("mysql", "binlog_do_db", ("shop_eu", "logged"), marks=pytest.mark.long),
    ],
)
def test_a_log_filter_fails_the_check_if_it_leaves_out_a_captured_database(
    make_connector: Callable[..., Connector], flavour: str, option: str, listed: tuple[str, ...]
) -> None:
    with stack.private_server(flavour, *(f"--{option}={name}" for name in listed)) as server:
        logged, shop = server.create_database("logged"), server.create_database("shop")
        for db in (logged, shop):
            db.execute("CREATE TABLE t (id INT PRIMARY KEY)")
        with least_account(logged, shop) as account:
            connector = make_connector(logged, {"source": account.source})
            assert option not in connector.command("check").stdout
            connector.configure({"source": {"tables": ["logged.*", "sh*.t"]}})
            assert_check_fails(connector, option)
            assert_run_complains_and_goes_on(connector, option)


@pytest.mark.usefixtures("account")
@pytest.mark.parametrize("flavour", ["mariadb", pytest.param("mariadb11", marks=pytest.mark.long)])
def test_just_the_foreign_keys_that_change_rows_are_warned_about(db: Database, connector: Connector) -> None:
    actions = {
        "deleted": "ON DELETE CASCADE",
        "updated": "ON DELETE RESTRICT ON UPDATE CASCADE",
        "nulled": "ON DELETE SET NULL",
        "restricted": "ON DELETE RESTRICT ON UPDATE NO ACTION",
        "excluded": "ON DELETE CASCADE",
    }
    db.execute("CREATE TABLE parent (id INT PRIMARY KEY) COMMENT 'FOREIGN KEY (id) REFERENCES t ON DELETE CASCADE'")
    for table, action in actions.items():
        db.execute(
            f"CREATE TABLE {table} (id INT PRIMARY KEY, p INT COMMENT 'not ON DELETE CASCADE', "
            f"FOREIGN KEY (p) REFERENCES parent (id) {action})"
        )
    connector.configure({"source": {"exclude": ["*.excluded"]}})
    checked = [line for line in connector.command("check").stdout.splitlines() if CASCADE_WARNING in line]
    assert len(checked) == 1
    for line in (checked[0], line_with(connector.start(), CASCADE_WARNING)):
        assert set(re.findall(rf"{db.name}\.(\w+)", line)) == {"deleted", "updated", "nulled"}


class TestOtherUsersOfTheServer:
    @pytest.fixture(scope="class", params=["mariadb", pytest.param("mysql", marks=pytest.mark.long)])
    @classmethod
    def server(cls, request: pytest.FixtureRequest) -> Iterator[Server]:
        with stack.private_server(request.param) as started:
            yield started

    def test_a_copy_makes_do_with_few_prepared_statements_and_says_if_there_are_none(
        self, db: Database, connector: Connector
    ) -> None:
        for n in range(8):
            db.execute(f"CREATE TABLE t{n} (id INT PRIMARY KEY)", f"INSERT INTO t{n} VALUES (1)")
        connector.configure({"source": {"start": "snapshot"}})
        try:
            db.execute("SET GLOBAL max_prepared_stmt_count = 0")
            assert "raise max_prepared_stmt_count" in connector.catch_up(status=1).log
            db.execute("SET GLOBAL max_prepared_stmt_count = 4")
            connector.catch_up()
        finally:
            db.execute("SET GLOBAL max_prepared_stmt_count = DEFAULT")
        assert connector.assert_replay_matches() == 8

    @pytest.mark.usefixtures("account")
    def test_global_limits_on_queries_neither_stop_nor_shorten_a_copy(
        self, server: Server, db: Database, connector: Connector
    ) -> None:
        for table, key in (("keyed", "PRIMARY KEY"), ("keyless", "")):
            db.execute(f"CREATE TABLE {table} (id INT {key})", f"INSERT INTO {table} SELECT n FROM {numbers(500)}")
        connector.configure({"source": {"start": "snapshot"}})
        with server.setting("sql_select_limit", 1), server.setting("max_join_size", 10):
            connector.command("check")
            connector.catch_up()
        assert connector.assert_replay_matches(exact=True) == 1000

    def test_the_stop_at_a_checksum_tools_write_advises_excluding_its_table(
        self, server: Server, db: Database, connector: Connector
    ) -> None:
        percona = server.create_database("percona")
        with least_account(db, percona) as account:
            connector.configure({"source": account.source | {"tables": [f"{db.name}.*", "percona.*"]}})
            db.execute(
                "CREATE TABLE t (id INT PRIMARY KEY)",
                "CREATE TABLE percona.checksums (tbl CHAR(64) PRIMARY KEY, this_cnt INT)",
                "SET binlog_format = 'STATEMENT'",
                "REPLACE INTO `percona`.`checksums` (tbl, this_cnt) SELECT 't', COUNT(*) FROM t",
                "SET binlog_format = 'ROW'",
                "INSERT INTO t VALUES (1)",
            )
            fix = stop_message(connector.start()).partition("fix:")[2]
            assert "source.exclude" in fix
            connector.configure({"source": {"exclude": ["percona.checksums"]}})
            connector.catch_up()
            connector.assert_replay_matches(exact=True)
