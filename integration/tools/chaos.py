#!/usr/bin/env python3
"""Kills, pauses and cuts off a connector, its standby and their servers under write load, then counts the damage.

Starts a database and a Kafka of its own, and uses the registry of `make stack-up` through a front that can fail.
The seed fixes the faults, their order and their lengths. Exits 0 if every change arrived once and in order, and the
topics replay equal to SELECT.

Some faults change rows without logging them, and ask for a repair. Nothing else would mend those rows, so the replay
shows that each request was carried out.

Of three brokers, a fault strikes one, or the links to some. A killed one stays down until changes flow without it.
"""

import argparse
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from harness import stack, wait_until
from harness.cluster_proxy import broker_proxies
from harness.connector import Connector, Process
from harness.database import connector_url
from harness.front import RegistryFront
from harness.load import Change, Churn, Load
from harness.proxy import Api, KafkaProxy, Proxy
from harness.replay import Outcome
from harness.topics import Topics
from harness.watch import flush, status, wait_while_running

# The slow ones are the rare ones.
WEIGHTS = {
    "connector-kill": 30,
    "connector-term": 5,
    "connector-pause": 8,
    "connector-takeover": 2,
    "database-kill": 4,
    "database-pause": 6,
    "database-cut": 8,
    "database-outage": 5,
    "database-half-open": 3,
    "kafka-kill": 2,
    "kafka-pause": 6,
    "kafka-outage": 6,
    "kafka-lost-answer": 7,
    "registry-outage": 8,
    "repair": 10,
    "repair-kill": 6,
}
ITEMS = 1000
# Accounts that no writer has, and whose changes are never logged.
STRAYS = range(1_000_000, 1_000_050)


class LoadAmongStrays(Load):
    def published(self, connector: Connector) -> tuple[list[Change], list[Change]]:
        """A repair's record for any other account still counts, as a repeat or an invention."""
        accounts, entries = super().published(connector)
        return [change for change in accounts if change.id not in STRAYS], entries


def plan(dice: random.Random, kinds: list[str], count: int) -> list[str]:
    """Every kind comes up once before any comes twice."""
    return (dice.sample(kinds, len(kinds)) + dice.choices(kinds, [WEIGHTS[kind] for kind in kinds], k=count))[:count]


def leads(process: Process) -> bool:
    log = process.log
    return log.rfind("leading") > log.rfind("standing by")


class Rig:
    """The servers, the links to them and the connector's instances. Its methods are the faults."""

    def __init__(self, args: argparse.Namespace, cleanup: ExitStack) -> None:
        self.dice = random.Random(args.seed)
        self.server = cleanup.enter_context(stack.private_server(args.flavour, "--max-binlog-size=1M"))
        if args.brokers == 1:
            self.nodes = [cleanup.enter_context(stack.private_kafka(version=args.kafka_version))]
        else:
            self.nodes = cleanup.enter_context(stack.private_cluster(args.kafka_version)).nodes
        self.brokers = ",".join(node.brokers for node in self.nodes)
        self.database_link = cleanup.enter_context(Proxy(self.server.port))
        self.kafka_links = cleanup.enter_context(broker_proxies(self.brokers))
        self.front = cleanup.enter_context(RegistryFront(stack.shared_registry()))
        self.db = self.server.create_database("shop")
        settings = {
            "source": {"url": connector_url(self.database_link.port), "timeout_seconds": 2},
            "kafka": {
                "brokers": ",".join(link.brokers for link in self.kafka_links),
                "topics": {"partitions": 3, "replication": args.brokers},
            },
            "registry": {"url": self.front.url},
            "format": args.format,
            "delivery": args.delivery,
            "repair": {"mode": args.repair_mode},
            "snapshot": {"chunk_rows": 100},
        }
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        self.connector = cleanup.enter_context(Connector(self.db, directory, settings, self.observer()))
        # After a crash, MariaDB's log and its tables may disagree about a prepared XA transaction.
        xa = not self.server.is_mariadb
        self.load = LoadAmongStrays(self.db, writers=2, pause=0.02, xa=xa, domains=self.server.is_mariadb)
        # In its table, logged and unlogged changes meet in the same rows.
        self.churn = Churn(self.db, ITEMS, pause=0.05)
        self.instances = [self.connector.start() for _ in range(2)]
        self.tables = 0

    def observer(self) -> Topics:
        return Topics(self.brokers, stack.shared_registry())

    def recover(self) -> None:
        flush(self.connector, *self.instances, timeout=120)

    def leader(self) -> Process:
        return next(filter(leads, self.instances), self.instances[0])

    def moment(self, longest: float = 1) -> None:
        time.sleep(self.dice.uniform(0.05, longest))

    def during(self, fault: AbstractContextManager[None]) -> None:
        with fault:
            self.moment()

    def on_kafka_links(self, fault: Callable[[KafkaProxy], AbstractContextManager[None]]) -> None:
        with ExitStack() as faults:
            for link in self.dice.sample(self.kafka_links, self.dice.randint(1, len(self.kafka_links))):
                faults.enter_context(fault(link))
            self.moment()

    def replace_leader(self, end: Callable[[Process], object]) -> None:
        leader = self.leader()
        end(leader)
        self.instances[self.instances.index(leader)] = self.connector.start()

    def connector_kill(self) -> None:
        self.replace_leader(Process.kill)

    def connector_term(self) -> None:
        self.replace_leader(Process.terminate)

    def connector_pause(self) -> None:
        leader = self.leader()
        leader.signal(signal.SIGSTOP)
        self.moment()
        leader.signal(signal.SIGCONT)

    def connector_takeover(self) -> None:
        leader = self.leader()
        leader.signal(signal.SIGSTOP)
        self.recover()
        leader.signal(signal.SIGCONT)

    def database_kill(self) -> None:
        self.server.kill()
        self.server.start()

    def database_pause(self) -> None:
        self.during(self.server.paused())

    def database_cut(self) -> None:
        self.database_link.cut_after(self.dice.randrange(5000))

    def database_outage(self) -> None:
        self.during(self.database_link.down())

    def database_half_open(self) -> None:
        self.database_link.black_hole()

    def kafka_kill(self) -> None:
        node = self.dice.choice(self.nodes)
        node.kill()
        if len(self.nodes) > 1:
            self.recover()
        node.start()
        self.connector.topics = self.observer()

    def kafka_pause(self) -> None:
        self.during(self.dice.choice(self.nodes).paused())

    def kafka_outage(self) -> None:
        self.on_kafka_links(KafkaProxy.down)

    def kafka_lost_answer(self) -> None:
        api = self.dice.choice([Api.END_TXN, Api.PRODUCE])
        self.on_kafka_links(lambda link: link.losing_answers(api))

    def registry_outage(self) -> None:
        """A new table makes the connector need the registry, or under JSON its topic of schemas."""
        self.tables += 1
        with self.front.answering(self.dice.choice([0, 429, 500, 503])), self.db.session() as session:
            table = f"extra_{self.tables}"
            session.execute(f"CREATE TABLE {table} (id INT PRIMARY KEY)", f"INSERT INTO {table} VALUES (1)")
            self.moment()

    def repair(self) -> None:
        with self.db.session() as session:
            session.execute("SET sql_log_bin = 0")
            for _ in range(10):
                for table, key, row in (
                    ("account", self.dice.choice(STRAYS), f"{self.dice.randrange(10**9)}, 'stray'"),
                    ("item", self.dice.randrange(2 * ITEMS), f"{self.dice.randrange(10**6)}, 'stray', 0"),
                ):
                    writes = (f"REPLACE INTO {table} VALUES ({key}, {row})", f"DELETE FROM {table} WHERE id = {key}")
                    session.execute(self.dice.choices(writes, (2, 1))[0])
        # The last fault may not be over.
        wait_until(
            lambda: self.connector.command("repair", "shop.account", "shop.item", status=None).status == 0,
            "the request to be taken",
            interval=1,
        )

    def repair_kill(self) -> None:
        def begun() -> int:
            return sum(process.log.count("comparing shop.") for process in self.instances)

        self.finish_repairs()
        before = begun()
        self.repair()
        wait_until(lambda: begun() > before, "the repair to begin", timeout=120, interval=0.01)
        self.moment(0.4)
        self.connector_kill()

    def finish_repairs(self) -> None:
        def finished() -> bool:
            report = status(self.connector)
            return not (report["repairing"] or report["tables"])

        self.recover()
        wait_while_running(finished, "the end of the repairs", *self.instances, timeout=120)

    def replay(self, exact: bool) -> Outcome:
        """An item's `before` need not follow from its last record, since an unlogged change may lie between."""
        outcome = self.connector.replay()
        if exact and not outcome.faults:
            faults = self.connector.replay(exact=True).faults
            outcome.faults = [fault for fault in faults if not fault.startswith("item: ")]
        return outcome


def run(rig: Rig, faults: list[str]) -> None:
    with rig.load, rig.churn:
        rig.recover()
        for number, fault in enumerate(faults, 1):
            started = time.monotonic()
            rig.moment(0.3)
            getattr(rig, fault.replace("-", "_"))()
            # One fault in four strikes before the connector has got over the last.
            if rig.dice.random() > 0.25:
                rig.recover()
            print(f"{number:4} {fault:20} {time.monotonic() - started:4.1f} s", file=sys.stderr)
        rig.finish_repairs()
    rig.recover()
    rig.connector.topics.settle(rig.connector.topic_names())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="default: a random one")
    parser.add_argument("--faults", type=int, default=200, help="how many (default: %(default)s)")
    parser.add_argument(
        "--kinds", nargs="+", choices=WEIGHTS, default=list(WEIGHTS), metavar="KIND", help="%(choices)s"
    )
    parser.add_argument("--flavour", choices=stack.FLAVOURS, default="mysql")
    parser.add_argument("--delivery", choices=("exactly-once", "at-least-once"), default="exactly-once")
    parser.add_argument("--format", choices=("avro", "json"), default="avro")
    parser.add_argument("--repair-mode", choices=("auto", "manual"), default="auto")
    parser.add_argument("--kafka-version", help=f"such as {stack.OLD_KAFKA} (default: the stack's)")
    parser.add_argument("--brokers", type=int, choices=(1, 3), default=1)
    args = parser.parse_args()
    kafka = f"{args.brokers} x Kafka {args.kafka_version or ''}".strip()
    print(f"seed {args.seed}, {args.flavour}, {kafka}, {args.format}, {args.delivery}", flush=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    faults, started = plan(random.Random(args.seed), args.kinds, args.faults), time.monotonic()
    with ExitStack() as cleanup:
        rig = Rig(args, cleanup)
        try:
            run(rig, faults)
        except Exception:
            for process in rig.instances:
                print(f"--- process {process.pid}\n{process.log[-3000:]}", file=sys.stderr)
            raise
        tally, outcome = rig.load.tally(rig.connector), rig.replay(exact=args.delivery == "exactly-once")
        records = rig.connector.topics.stream(rig.connector.topic_names())
        repaired = sum("rowcast.repair" in record.headers for record in records if record.raw_value)

    mix = ", ".join(f"{count} {kind}" for kind, count in sorted(Counter(faults).items()))
    print(f"{len(faults)} faults in {time.monotonic() - started:.0f} s: {mix}")
    print(tally)
    print(f"{repaired} rows repaired")
    print("\n".join(outcome.faults[:20]) or f"the replay equals SELECT ({outcome.rows} rows)")
    return 0 if tally.exactly_once and not outcome.faults else 1


if __name__ == "__main__":
    sys.exit(main())
