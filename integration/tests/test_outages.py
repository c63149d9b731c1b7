"""Faults that the connector rides out by itself. Proxies break its links to the shared servers."""

import itertools
import re
import time
from collections.abc import Iterator

import pytest
from confluent_kafka import Producer

from harness import stack, wait_until
from harness.connector import Connector
from harness.database import Database, connector_url
from harness.front import RegistryFront
from harness.load import Load, numbers
from harness.proxy import Api, KafkaProxy, Proxy
from harness.watch import Endpoint, flush, stop_message, streaming, wait_while_running

# What happens beyond the database does not depend on its flavour.
one_flavour = pytest.mark.parametrize("flavour", ["mariadb"])


@pytest.fixture
def link(connector: Connector) -> Iterator[Proxy]:
    with Proxy(connector.db.server.port) as proxy:
        connector.configure({"source": {"url": connector_url(proxy.port)}})
        yield proxy


@pytest.fixture
def kafka(connector: Connector) -> Iterator[KafkaProxy]:
    with KafkaProxy(stack.shared_brokers()) as proxy:
        connector.configure({"kafka": {"brokers": proxy.brokers, "topics": {"partitions": 3}}})
        yield proxy


@pytest.fixture
def front(connector: Connector) -> Iterator[RegistryFront]:
    with RegistryFront(stack.shared_registry()) as server:
        connector.configure({"registry": {"url": server.url}})
        yield server


def test_a_connection_cut_inside_a_transaction_repeats_nothing(db: Database, connector: Connector, link: Proxy) -> None:
    endpoint = Endpoint(connector)
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v CHAR(64))")
    process = streaming(connector)
    link.cut_after(300_000)
    db.execute(f"INSERT INTO t SELECT n, SHA2(n, 256) FROM {numbers(10_000)}")
    flush(connector, process)
    assert "retrying" in process.log
    assert endpoint.metric("rowcast_reconnects_total", kind="database") >= 1
    assert connector.assert_replay_matches(exact=True) == 10_001


@pytest.mark.parametrize(
    ("size_and_more", "why"),
    [(b"\x7f", "size"), (b"\x13", "size"), (b"\x1e", "size"), (b"\x1f\0\0\0\xff\xff", "checksum")],
    ids=["longer", "empty", "shorter", "elsewhere"],
)
def test_an_event_that_is_damaged_on_its_way_stops_it_and_loses_nothing(
    db: Database, connector: Connector, link: Proxy, size_and_more: bytes, why: str
) -> None:
    connector.configure({"source": {"tls": {"mode": "disabled"}}})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    # A packet of 32 bytes, and in it the header of an XID event up to its size, and from there on.
    commit = re.compile(rb"(\x20\0\0.\0.{4}\x10.{4})(\x1f.{5})", re.DOTALL)
    link.damage = lambda data: commit.sub(lambda found: found[1] + size_and_more + found[2][len(size_and_more) :], data)
    assert re.search(rf"the event at binlog\.\d+:\d+ cannot be read.*{why}", stop_message(connector.start()), re.DOTALL)
    assert connector.records("t") == []
    link.damage = None
    connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == 1


def test_a_half_open_connection_is_replaced(db: Database, connector: Connector, link: Proxy) -> None:
    connector.configure({"source": {"timeout_seconds": 2}})
    with Load(db) as load:
        process = connector.start()
        flush(connector, process)
        link.black_hole()
        load.advance()
    # The catalog's connection is half-open too, and a new table needs it.
    db.execute("CREATE TABLE later (id BINARY(16) PRIMARY KEY)", "INSERT INTO later VALUES ('a')")
    flush(connector, process, timeout=30)
    assert "retrying" in process.log
    load.assert_exactly_once(connector)


def test_heartbeats_keep_an_idle_connection_open(connector: Connector, link: Proxy) -> None:
    connector.configure({"source": {"timeout_seconds": 2}})
    process = streaming(connector)
    time.sleep(3)
    flush(connector, process)
    assert "retrying" not in process.log


@one_flavour
def test_a_database_that_is_down_at_the_start_is_awaited_with_backoff(connector: Connector, link: Proxy) -> None:
    endpoint = Endpoint(connector)
    with link.down():
        process = connector.start()
        process.wait_for_log("retrying")
        time.sleep(1.5)
        assert link.connections < 15
        assert (endpoint.get("/healthz")[0], endpoint.get("/readyz")[0]) == (200, 503)
    flush(connector, process)
    assert endpoint.get("/readyz")[0] == 200


@one_flavour
def test_kafka_is_awaited_at_the_start_and_in_the_middle(db: Database, connector: Connector, kafka: KafkaProxy) -> None:
    with Load(db) as load:
        with kafka.down():
            process = connector.start()
            wait_until(lambda: kafka.connections >= 3, "attempts to connect")
        flush(connector, process)
        for outage in (kafka.down, kafka.stalled):
            with outage():
                load.advance(100)
            flush(connector, process)
    flush(connector, process)
    load.assert_exactly_once(connector)


@one_flavour
def test_lost_answers_leave_outcomes_unknown_and_repeat_nothing(
    db: Database, connector: Connector, kafka: KafkaProxy
) -> None:
    with Load(db) as load:
        process = connector.start()
        for api in (Api.END_TXN, Api.PRODUCE, Api.ADD_PARTITIONS_TO_TXN):
            flush(connector, process)
            kafka.lost = 0
            with kafka.losing_answers(api):
                wait_until(lambda: kafka.lost >= 2, f"lost answers to {api.name}")
    flush(connector, process)
    load.assert_exactly_once(connector)


@one_flavour
def test_a_commit_whose_answer_is_never_heard_is_not_repeated_after_a_kill(
    db: Database, connector: Connector, kafka: KafkaProxy
) -> None:
    with Load(db) as load:
        process = connector.start()
        flush(connector, process)
        with kafka.losing_answers(Api.END_TXN):
            wait_until(lambda: kafka.lost, "a lost answer")
            process.kill()
    connector.catch_up()
    load.assert_exactly_once(connector)


@one_flavour
def test_a_kafka_transaction_that_times_out_is_written_again(
    db: Database, connector: Connector, kafka: KafkaProxy
) -> None:
    connector.configure({"kafka": {"properties": {"transaction.timeout.ms": 2000}}})
    with Load(db) as load:
        process = connector.start()
        flush(connector, process)
        with kafka.losing_requests(Api.PRODUCE):
            process.wait_for_log("retrying")
    flush(connector, process)
    load.assert_exactly_once(connector)


@one_flavour
def test_a_kafka_transaction_that_the_broker_aborts_is_written_again(
    db: Database, connector: Connector, kafka: KafkaProxy
) -> None:
    with Load(db) as load:
        process = connector.start()
        flush(connector, process)
        with kafka.losing_requests(Api.END_TXN):
            wait_until(lambda: kafka.lost, "an open transaction")
            # A new producer under the same id makes the broker abort it.
            settings = {"bootstrap.servers": stack.shared_brokers(), "transactional.id": connector.name}
            Producer(settings).init_transactions(60)
        load.advance()
    flush(connector, process)
    load.assert_exactly_once(connector)


@one_flavour
def test_every_passing_failure_of_the_registry_is_retried(
    db: Database, connector: Connector, front: RegistryFront
) -> None:
    endpoint = Endpoint(connector)
    with Load(db) as load:
        process = streaming(connector)
        for status in (429, 500, 502, 503, 504, 408, 0):
            front.refusals.clear()
            with front.answering(status):
                db.execute(f"CREATE TABLE t{status} (id INT PRIMARY KEY)", f"INSERT INTO t{status} VALUES (1)")
                wait_while_running(lambda: front.refusals, f"an answer of {status}", process)
        flush(connector, process)
    flush(connector, process)
    assert "retrying" in process.log
    assert "429" in process.log
    assert endpoint.metric("rowcast_errors_total", kind="registry") >= 1
    load.assert_exactly_once(connector)


@one_flavour
def test_a_refusing_registry_is_asked_ever_more_rarely(
    db: Database, connector: Connector, front: RegistryFront
) -> None:
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
    with front.answering(429):
        process = connector.start()
        wait_until(lambda: len(front.refusals) >= 5, "five attempts")
    gaps = [b - a for a, b in itertools.pairwise(front.refusals)]
    assert gaps[-1] > max(gaps[0], 0.3), gaps
    flush(connector, process)
    connector.assert_replay_matches(exact=True)


@one_flavour
def test_a_slow_registry_only_delays_records(db: Database, connector: Connector, front: RegistryFront) -> None:
    front.delay = 1.5
    with Load(db) as load:
        process = connector.start()
        wait_until(lambda: len(front.paths) >= 2, "a slow answer")
        front.delay = 0
    flush(connector, process)
    load.assert_exactly_once(connector)


@one_flavour
def test_sigterm_commits_what_was_read_and_exits_promptly(db: Database, connector: Connector, link: Proxy) -> None:
    connector.configure({"kafka": {"commit_interval_ms": 30_000}})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "CREATE TABLE u (id INT PRIMARY KEY)")
    process = streaming(connector)
    db.execute("INSERT INTO t VALUES (1)", "INSERT INTO t VALUES (2)", "INSERT INTO u VALUES (3)")
    wait_until(lambda: connector.topic("u") in connector.topic_names(), "the last row to be read")
    assert process.terminate(timeout=10) == 0
    assert [record.after["id"] for record in connector.wait_for("t", 2, timeout=10)] == [1, 2]
    connector.catch_up()
    connector.assert_replay_matches(exact=True)


@one_flavour
@pytest.mark.parametrize("outage", ["database", "registry", "kafka"])
def test_sigterm_is_obeyed_during_an_outage(
    db: Database, connector: Connector, link: Proxy, kafka: KafkaProxy, front: RegistryFront, outage: str
) -> None:
    with Load(db) as load:
        process = connector.start()
        flush(connector, process)
        with {"database": link.stalled(), "registry": front.answering(503), "kafka": kafka.stalled()}[outage]:
            db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1)")
            load.advance(50)
            status = process.terminate(timeout=12)
    assert status == 0
    connector.catch_up()
    load.assert_exactly_once(connector)


@one_flavour
def test_at_least_once_never_checkpoints_past_an_unacknowledged_record(
    db: Database, connector: Connector, kafka: KafkaProxy
) -> None:
    connector.configure({"delivery": "at-least-once", "kafka": {"properties": {"compression.type": "none"}}})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY, v TEXT)", "INSERT INTO t VALUES (1, 'first')")
    process = connector.start()
    flush(connector, process)
    # The checkpoint's topic stays writable all the while.
    with kafka.losing_requests(Api.PRODUCE, containing=b"never acknowledged"):
        db.execute("INSERT INTO t VALUES (2, 'never acknowledged')", "INSERT INTO beacon VALUES (0)")
        wait_until(lambda: kafka.lost >= 4, "several attempts")
        process.kill()
    assert len(connector.records("t")) == 1
    connector.catch_up()
    connector.assert_replay_matches()


@one_flavour
@pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])
def test_a_first_request_that_is_refused_is_not_lost_behind_the_second(
    db: Database, connector: Connector, kafka: KafkaProxy, delivery: str
) -> None:
    """A partition that has not met a producer takes any sequence number, and librdkafka then believes in the gap."""
    one_record_a_request = {"topics": {"partitions": 1}, "properties": {"batch.num.messages": 1}}
    connector.configure({"delivery": delivery, "kafka": one_record_a_request})
    db.execute("CREATE TABLE t (id INT PRIMARY KEY)", "INSERT INTO t VALUES (1), (2), (3)")
    topic, refused = connector.topic("t").encode(), list[bytes]()

    def misdirect_the_first(request: bytes) -> bytes:
        """The broker answers as it does for a partition that it is still creating."""
        if refused or topic not in request:
            return request
        refused.append(request)
        return request.replace(topic, topic[:-1] + b"x", 1)

    kafka.edit_produce = misdirect_the_first
    kafka.delays[Api.PRODUCE] = 0.2
    process = connector.catch_up()
    assert refused
    ids = [record.after["id"] for record in connector.records("t")]
    assert (ids if delivery == "exactly-once" else ids[-3:]) == [1, 2, 3]
    assert "may have passed over records" in process.log


@pytest.mark.parametrize("flavour", ["mysql"])
@pytest.mark.parametrize("rows", [300, 6000], ids=["in-memory", "in-a-file"])
def test_a_large_compressed_transaction_is_verified_before_any_of_it_is_published(
    db: Database, connector: Connector, link: Proxy, rows: int
) -> None:
    connector.configure({"source": {"tls": {"mode": "disabled"}}, "spill": {"memory_mb": 1}})
    db.execute(
        "CREATE TABLE t (id INT PRIMARY KEY, v BLOB)",
        "SET binlog_transaction_compression = ON",
        f"INSERT INTO t SELECT n, RANDOM_BYTES(1000) FROM {numbers(rows)}",
    )
    # zstd leaves random bytes as they are, and has no checksum of its own here.
    late = db.value(f"SELECT SUBSTRING(v, 500, 6) FROM t WHERE id = {rows - 10}")
    link.damage = lambda data: data.replace(late, bytes(6))
    assert re.search(
        r"the event at binlog\.\d+:\d+ cannot be read.*checksum", stop_message(connector.start()), re.DOTALL
    )
    assert connector.records("t") == []
    link.damage = None
    connector.catch_up()
    assert connector.assert_replay_matches(exact=True) == rows
