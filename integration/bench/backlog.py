"""Catching up: each workload runs with the readers stopped, and then each reader is timed alone."""

import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from programs import BenchError, Program, copy_folder, disk_bytes, say
from readers import Debezium, Fkrelay, Maxwell
from results import Run
from servers import Kafka, MariaDb, kafka, mariadb

WORKLOADS = ["bulk", "oltp", "cascades"]
TABLES = ["customer", "orders", "product", "item", "thousand"]
CONSTRAINTS = [("orders", "orders_ibfk_1"), ("item", "item_ibfk_1"), ("item", "item_ibfk_2")]
UNSHADOWED_CONFIG = '[shadow]\nsmall_table_size = "0B"\n'


def count_rows(source: MariaDb, tables: list[str] = TABLES) -> int:
    return sum(source.number(f"SELECT COUNT(*) FROM shop.{table}") for table in tables)


def analyze(source: MariaDb) -> None:
    source.sql("ANALYZE LOCAL TABLE " + ", ".join(f"shop.{table}" for table in TABLES))


def perform(source: MariaDb, workload: str, scale: float) -> dict[str, float]:
    """Runs a workload on a warm source. Returns its time, the rows that it changed, and those logged."""
    # There are only so many customers: a larger scale gives each of them more orders.
    size = max(1, round({"bulk": 500 * scale, "oltp": 100_000 * scale, "cascades": 500 * min(scale, 1)}[workload]))
    # Stale statistics would give the source a bad plan, and fkrelay an easy target.
    analyze(source)
    for table in ["orders", "item"]:
        for index in {row[2] for row in source.sql(f"SHOW INDEX FROM shop.{table}")}:
            source.sql(f"SELECT COUNT(*) FROM shop.{table} FORCE INDEX (`{index}`)")
    before, customers = count_rows(source), count_rows(source, ["customer"])
    say(f"CALL {workload}({size})")
    started = time.monotonic()
    source.sql(f"CALL shop.{workload}({size})")
    seconds = time.monotonic() - started
    # Each oltp transaction also updates one row.
    rows = abs(count_rows(source) - before) + (size if workload == "oltp" else 0)
    logged = customers - count_rows(source, ["customer"]) if workload == "cascades" else rows
    return {"seconds": seconds, "rows": rows, "logged_rows": logged}


@dataclass
class Track:
    """One source and its readers, taken through the workloads in order."""

    run: Run
    is_shadowed: bool
    broker: Kafka | None

    @property
    def home(self) -> Path:
        return self.run.work / ("shadowed" if self.is_shadowed else "unshadowed")

    def name(self, workload: str) -> str:
        return workload if self.is_shadowed else f"unshadowed {workload}"

    def targets(self) -> dict[str, Kafka | None]:
        stdout: dict[str, Kafka | None] = {"stdout": None} if "stdout" in self.run.targets else {}
        return stdout | ({"kafka": self.broker} if self.broker else {})

    def fkrelay(self, target: str) -> Fkrelay:
        return Fkrelay(self.run.binary, self.home / f"fkrelay-{target}", "" if self.is_shadowed else UNSHADOWED_CONFIG)

    def uses(self, reader: str) -> bool:
        return self.is_shadowed and reader in self.run.readers

    def prepare_and_time(self, workloads: list[str], maxwell: Maxwell | None) -> None:
        shutil.rmtree(self.home, ignore_errors=True)
        with mariadb(self.home / "source") as source:
            source.load_shop()
            for table, constraint in [] if self.is_shadowed else CONSTRAINTS:
                source.sql(f"ALTER TABLE shop.{table} DROP FOREIGN KEY {constraint}")
            for target, broker in self.targets().items():
                self.fkrelay(target).catch_up(source, broker, count_rows(source))
            if maxwell:
                with self.optional("maxwell"):
                    maxwell.park(source)
        for workload in workloads:
            with mariadb(self.home / "source") as source:
                if self.uses("debezium"):
                    shutil.rmtree(self.home / "debezium", ignore_errors=True)
                    Debezium(self.home / "debezium").park(source)
                start = source.position()
                self.run.record(f"{self.name(workload)}/source", **perform(source, workload, self.run.scale))
            if self.run.keep:
                (self.home / workload).mkdir()
                for part in ["source", *(f"fkrelay-{target}" for target in self.targets())]:
                    copy_folder(self.home / part, self.home / workload / part)
            with mariadb(self.home / "source") as source:
                self.time_fkrelay(source, workload)
                if self.is_shadowed and workload in self.run.sections:
                    self.time_others(source, workload, start, maxwell)
                self.time_snapshot(source, workload)

    def retime(self, workloads: list[str]) -> None:
        for workload in workloads:
            if not all((self.home / workload / f"fkrelay-{target}").exists() for target in self.targets()):
                raise BenchError(f"{self.home / workload} is not prepared for these targets: run without --retime")
            with mariadb(self.home / workload / "source") as source:
                if workload in self.run.sections or not self.is_shadowed:
                    for target in self.targets():
                        copy_folder(self.home / workload / f"fkrelay-{target}", self.home / f"fkrelay-{target}")
                    self.time_fkrelay(source, workload)
                self.time_snapshot(source, workload)

    def time_fkrelay(self, source: MariaDb, workload: str) -> None:
        rows = int(self.run.figures[f"{self.name(workload)}/source"]["rows"])
        for target, broker in self.targets().items():
            relay = self.fkrelay(target)
            self.run.record_timing(f"{self.name(workload)}/fkrelay/{target}", relay.catch_up(source, broker, rows))
        if self.is_shadowed and workload != "cascades":
            analyze(source)
            sizes = "SELECT SUM(DATA_LENGTH + INDEX_LENGTH) FROM information_schema.TABLES WHERE TABLE_SCHEMA = 'shop'"
            shadow = disk_bytes(relay.data_dir / "shadow")
            self.run.record(f"{workload}/size", shadow_mib=shadow / 2**20, innodb_mib=source.number(sizes) / 2**20)

    def time_others(self, source: MariaDb, workload: str, start: tuple[str, int], maxwell: Maxwell | None) -> None:
        rows = int(self.run.figures[f"{workload}/source"]["logged_rows"])
        (pulled := self.home / "pulled").mkdir()
        flags = ["--read-from-remote-server", "--raw", "--to-last-log", f"--start-position={start[1]}", start[0]]
        with Program(["mariadb-binlog", *source.client_flags, *flags], pulled / "pull.log") as program:
            self.run.record(f"{workload}/raw pull", seconds=program.finish(), mib=disk_bytes(pulled) / 2**20)
        shutil.rmtree(pulled)
        for target, broker in self.targets().items():
            if self.uses("debezium"):
                copy_folder(self.home / "debezium", self.home / "debezium-timed")
                timing = Debezium(self.home / "debezium-timed").catch_up(source, broker, rows)
                self.run.record_timing(f"{workload}/debezium/{target}", timing)
            if maxwell and "maxwell" not in self.run.failures:
                with self.optional(name := f"{workload}/maxwell/{target}"):
                    self.run.record_timing(name, maxwell.catch_up(source, broker, rows, start))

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

    @contextmanager
    def optional(self, name: str) -> Iterator[None]:
        """No target depends on Maxwell, so its failure is reported and the run goes on."""
        try:
            yield
        except BenchError as error:
            say(f"{name} is left out: {error}")
            self.run.failures[name] = str(error).splitlines()[0].partition(";")[0]


def measure(run: Run) -> None:
    wanted = [name for name in WORKLOADS if name in run.sections or (name == "bulk" and "snapshot" in run.sections)]
    if wanted:
        with ExitStack() as servers:
            broker = servers.enter_context(kafka(run.work / "kafka")) if "kafka" in run.targets else None
            track, maxwell = Track(run, True, broker), None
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


def measure_tenfold(run: Run) -> None:
    """Both sizes are timed here, in the same way."""
    for label, scale in [("onefold", run.scale), ("tenfold", run.scale * 10)]:
        shutil.rmtree(home := run.work / label, ignore_errors=True)
        relay = Fkrelay(run.binary, home / "fkrelay")
        with mariadb(home / "source") as source:
            source.load_shop()
            relay.catch_up_into_pipe(source, count_rows(source))
        for workload in ["bulk", "cascades"]:
            with mariadb(home / "source") as source:
                run.record(f"{label} {workload}/source", **(work := perform(source, workload, scale)))
            with mariadb(home / "source") as source:
                run.record_timing(
                    f"{label} {workload}/fkrelay/pipe", relay.catch_up_into_pipe(source, int(work["rows"]))
                )
        shutil.rmtree(home)


def measure_large_snapshot(run: Run) -> None:
    """The snapshot at the usual size and at ten times that. A source that `--work` has kept is used again."""
    for label, scale in [("onefold", run.scale), ("tenfold", run.scale * 10)]:
        home = run.work / f"{label}-snapshot-{run.scale}"
        if not (loaded := home / "loaded").exists():
            shutil.rmtree(home, ignore_errors=True)
            with mariadb(home / "source") as source:
                source.load_shop()
                perform(source, "bulk", scale)
            loaded.touch()
        with mariadb(home / "source") as source:
            shutil.rmtree(home / "fkrelay", ignore_errors=True)
            timing = Fkrelay(run.binary, home / "fkrelay").catch_up_into_pipe(source, count_rows(source))
            run.record_timing(f"{label} snapshot/fkrelay/pipe", timing)
        shutil.rmtree(home / "fkrelay")
