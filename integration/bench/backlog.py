"""Catching up: each workload runs with the readers stopped, and then each reader is timed alone."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from programs import BenchError, Program, copy_folder, disk_bytes
from readers import Debezium, Fkrelay, Maxwell, Timing
from results import TURNS, Run
from servers import Kafka, MariaDb, kafka, mariadb, registry
from workloads import analyze, count_rows, median_on_copies, perform

WORKLOADS = ["bulk", "oltp", "cascades"]
CONSTRAINTS = [("orders", "orders_ibfk_1"), ("item", "item_ibfk_1"), ("item", "item_ibfk_2")]
UNSHADOWED_CONFIG = '[shadow]\nsmall_table_size = "0B"\n'


@dataclass
class Track:
    """One source and its readers, taken through the workloads in order."""

    run: Run
    is_shadowed: bool
    broker: Kafka | None
    registry_url: str | None = None

    @property
    def home(self) -> Path:
        return self.run.work / ("shadowed" if self.is_shadowed else "unshadowed")

    def name(self, workload: str) -> str:
        return workload if self.is_shadowed else f"unshadowed {workload}"

    def targets(self) -> dict[str, Kafka | None]:
        stdout: dict[str, Kafka | None] = {"stdout": None} if "stdout" in self.run.targets else {}
        avro = {"avro": self.broker} if self.registry_url else {}
        return stdout | ({"kafka": self.broker} if self.broker else {}) | avro

    def relay_names(self) -> list[str]:
        return [f"fkrelay-{target}-{turn}" for target in self.targets() for turn in range(TURNS)]

    def relays(self, target: str) -> Iterator[Fkrelay]:
        """One for each turn, since Kafka remembers what it has of each."""
        for turn in range(TURNS):
            config = f'output.name = "{target}{turn}"\n'
            if target == "avro":
                config += f'output.debezium.encoding = "avro"\nkafka.registry.url = "{self.registry_url}"\n'
            config += "" if self.is_shadowed else UNSHADOWED_CONFIG
            yield Fkrelay(self.run.binary, self.home / f"fkrelay-{target}-{turn}", config)

    def uses(self, reader: str) -> bool:
        return self.is_shadowed and reader in self.run.readers

    def prepare_and_time(self, workloads: list[str], maxwell: Maxwell | None) -> None:
        shutil.rmtree(self.home, ignore_errors=True)
        with mariadb(self.home / "source") as source:
            source.load_shop()
            for table, constraint in [] if self.is_shadowed else CONSTRAINTS:
                source.sql(f"ALTER TABLE shop.{table} DROP FOREIGN KEY {constraint}")
            for target, broker in self.targets().items():
                for relay in self.relays(target):
                    relay.catch_up(source, broker, count_rows(source))
            if maxwell:
                maxwell.park(source)
        for workload in workloads:
            with mariadb(self.home / "source") as source:
                if self.uses("debezium"):
                    shutil.rmtree(self.home / "debezium", ignore_errors=True)
                    Debezium(self.home / "debezium").park(source)
                start = source.position()
            # Only the cascades have a target against the source.
            turns = TURNS if workload == "cascades" else 1
            work = median_on_copies(
                self.home / "source", partial(perform, workload=workload, scale=self.run.scale), turns
            )
            self.run.record(f"{self.name(workload)}/source", **work)
            if self.run.keep:
                (self.home / workload).mkdir()
                for part in ["source", *self.relay_names()]:
                    copy_folder(self.home / part, self.home / workload / part)
            with mariadb(self.home / "source") as source:
                has_peers = self.is_shadowed and workload in self.run.sections
                self.time_readers(
                    source, workload, self.peer_timers(source, workload, start, maxwell) if has_peers else {}
                )
                if has_peers:
                    self.time_raw_pull(source, workload, start)
                self.time_snapshot(source, workload)

    def retime(self, workloads: list[str]) -> None:
        for workload in workloads:
            if not all((self.home / workload / name).exists() for name in self.relay_names()):
                raise BenchError(f"{self.home / workload} is not prepared for these targets: run without --retime")
            with mariadb(self.home / workload / "source") as source:
                if workload in self.run.sections or not self.is_shadowed:
                    for name in self.relay_names():
                        copy_folder(self.home / workload / name, self.home / name)
                    self.time_readers(source, workload, {})
                self.time_snapshot(source, workload)

    def time_readers(self, source: MariaDb, workload: str, peers: dict[str, Callable[[], Timing]]) -> None:
        rows = int(self.run.figures[f"{self.name(workload)}/source"]["rows"])

        def timer(relays: Iterator[Fkrelay], broker: Kafka | None) -> Timing:
            return next(relays).catch_up(source, broker, rows)

        for target, broker in self.targets().items():
            own = {f"{self.name(workload)}/fkrelay/{target}": partial(timer, self.relays(target), broker)}
            self.run.record_medians(own | {name: it for name, it in peers.items() if name.endswith(target)})
        if self.is_shadowed and workload != "cascades":
            analyze(source)
            sizes = "SELECT SUM(DATA_LENGTH + INDEX_LENGTH) FROM information_schema.TABLES WHERE TABLE_SCHEMA = 'shop'"
            shadow = max(disk_bytes(self.home / name / "data/shadow") for name in self.relay_names())
            self.run.record(f"{workload}/size", shadow_mib=shadow / 2**20, innodb_mib=source.number(sizes) / 2**20)

    def time_raw_pull(self, source: MariaDb, workload: str, start: tuple[str, int]) -> None:
        (pulled := self.home / "pulled").mkdir()
        flags = ["--read-from-remote-server", "--raw", "--to-last-log", f"--start-position={start[1]}", start[0]]
        with Program(["mariadb-binlog", *source.client_flags, *flags], pulled / "pull.log") as program:
            self.run.record(f"{workload}/raw pull", seconds=program.finish(), mib=disk_bytes(pulled) / 2**20)
        shutil.rmtree(pulled)

    def peer_timers(
        self, source: MariaDb, workload: str, start: tuple[str, int], maxwell: Maxwell | None
    ) -> dict[str, Callable[[], Timing]]:
        rows = int(self.run.figures[f"{workload}/source"]["logged_rows"])

        def debezium(broker: Kafka | None) -> Timing:
            copy_folder(self.home / "debezium", self.home / "debezium-timed")
            return Debezium(self.home / "debezium-timed").catch_up(source, broker, rows)

        timers: dict[str, Callable[[], Timing]] = {}
        # The peers see only the parents of the cascades, which takes them no time worth measuring.
        for target, broker in self.targets().items() if workload != "cascades" else []:
            if target == "avro":
                continue
            if self.uses("debezium"):
                timers[f"{workload}/debezium/{target}"] = partial(debezium, broker)
            if maxwell:
                timers[f"{workload}/maxwell/{target}"] = partial(maxwell.catch_up, source, broker, rows, start)
        return timers

    def time_snapshot(self, source: MariaDb, workload: str) -> None:
        if not (self.is_shadowed and workload == "bulk" and "snapshot" in self.run.sections):
            return
        home, rows = self.home / "snapshot", count_rows(source)

        def emptied() -> Path:
            shutil.rmtree(home, ignore_errors=True)
            return home

        timers = {"snapshot/fkrelay/stdout": lambda: Fkrelay(self.run.binary, emptied()).catch_up(source, None, rows)}
        if self.uses("debezium"):
            timers["snapshot/debezium/stdout"] = lambda: Debezium(emptied()).catch_up(source, None, rows, snapshot=True)
        self.run.record_medians(timers)
        shutil.rmtree(home)


def measure(run: Run) -> None:
    wanted = [name for name in WORKLOADS if name in run.sections or (name == "bulk" and "snapshot" in run.sections)]
    if wanted:
        with ExitStack() as servers:
            broker = servers.enter_context(kafka(run.work / "kafka")) if "kafka" in run.targets else None
            url = servers.enter_context(registry(run.work)) if broker and "avro" in run.targets else None
            track, maxwell = Track(run, True, broker, url), None
            if "maxwell" in run.readers:
                shutil.rmtree(run.work / "maxwell-store", ignore_errors=True)
                maxwell = Maxwell(run.work / "maxwell", servers.enter_context(mariadb(run.work / "maxwell-store")))
            if run.retime:
                track.retime(wanted)
            else:
                track.prepare_and_time(WORKLOADS[: WORKLOADS.index(wanted[-1]) + 1], maxwell)
    if "unshadowed" in run.sections and "stdout" in run.targets:
        track = Track(run, False, None)
        if run.retime:
            track.retime(["bulk", "oltp"])
        else:
            track.prepare_and_time(["bulk", "oltp"], None)
