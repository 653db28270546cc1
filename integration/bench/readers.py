"""The programs under test. Each can be parked at a binlog position, and later timed from there."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from programs import PROJECT, BenchError, Program, java, output_of, write_properties
from servers import Kafka, MariaDb

ROW_MARK = '"op":"'
# Like fkrelay's; the Java client's own defaults are slower.
JAVA_PRODUCER: dict[str, object] = {"compression.type": "lz4", "batch.size": 1 << 18}


@dataclass
class Timing:
    rows: int
    seconds: float
    peak_mib: float
    cpu_seconds: float


def count_command(mark: str) -> list[str]:
    return ["env", "LC_ALL=C", "grep", "-cF", mark]


class Delivery:
    """Where one run's events go: a file, or else `broker`."""

    def __init__(self, home: Path, broker: Kafka | None) -> None:
        self.broker, self.file = broker, home / "events.jsonl"
        self.file.unlink(missing_ok=True)
        self.before = broker.ends() if broker else {}
        # Earlier writes must not be charged to the first fsync of this run.
        os.sync()

    def checked(self, program: Program, seconds: float, expected: int, mark: str = ROW_MARK) -> Timing:
        if self.broker:
            rows = self.broker.rows_since(self.before)
        else:
            rows = int(output_of([*count_command(mark), self.file]))
        self.file.unlink(missing_ok=True)
        return checked(program, seconds, rows, expected)


def checked(program: Program, seconds: float, rows: int, expected: int) -> Timing:
    if rows != expected:
        raise program.failure(f"{rows} rows were delivered, but {expected} were due")
    return Timing(rows, seconds, program.peak_mib, program.cpu_seconds)


class Fkrelay:
    """With default settings but for `config`. Its time is the whole process's, start and exit included."""

    def __init__(self, binary: Path, home: Path, config: str = "", wrapper: Sequence[str] = ()) -> None:
        self.command: list[str | Path] = [*wrapper, binary]
        self.home, self.data_dir = home, home / "data"
        home.mkdir(parents=True, exist_ok=True)
        (home / "fkrelay.toml").write_text(config)

    def start(self, source: MariaDb, *flags: str, stdout: IO[bytes] | int = subprocess.DEVNULL) -> Program:
        settings = ["--source", source.url, "--data-dir", str(self.data_dir), "--config", "fkrelay.toml"]
        return Program([*self.command, "run", *settings, *flags], self.home / "fkrelay.log", stdout)

    def catch_up(self, source: MariaDb, broker: Kafka | None, rows: int) -> Timing:
        delivery = Delivery(self.home, broker)
        flags = ["--until", "caught-up", *(["--kafka", broker.address] if broker else [])]
        with delivery.file.open("wb") as file, self.start(source, *flags, stdout=file) as program:
            return delivery.checked(program, program.finish(), rows)

    def catch_up_into_pipe(self, source: MariaDb, rows: int) -> Timing:
        """For runs whose events would fill the disk."""
        os.sync()
        with self.start(source, "--until", "caught-up", stdout=subprocess.PIPE) as program:
            counted = subprocess.run(
                count_command(ROW_MARK), stdin=program.process.stdout, capture_output=True, check=False
            )
            return checked(program, program.finish(), int(counted.stdout), rows)


class Debezium:
    """The embedded engine, with JSON without schemas. Its time runs from its first row to its last."""

    def __init__(self, home: Path) -> None:
        self.home, self.offsets = home, home / "offsets"
        home.mkdir(parents=True, exist_ok=True)

    def start(self, source: MariaDb, broker: Kafka | None, properties: dict[str, object]) -> Program:
        target: dict[str, object] = {"runner.file": self.home / "events.jsonl"}
        if broker:
            producer = JAVA_PRODUCER | {"bootstrap.servers": broker.address}
            target = {f"runner.producer.{key}": value for key, value in producer.items()}
        settings = {
            "name": "dbz",
            "topic.prefix": "dbz",
            "connector.class": "io.debezium.connector.mariadb.MariaDbConnector",
            "database.hostname": "127.0.0.1",
            "database.port": source.port,
            "database.user": "root",
            "database.password": "",
            "database.server.id": 5401,
            "snapshot.mode": "no_data",
            "offset.storage": "org.apache.kafka.connect.storage.FileOffsetBackingStore",
            "offset.storage.file.filename": self.offsets,
            "schema.history.internal": "io.debezium.storage.file.history.FileSchemaHistory",
            "schema.history.internal.file.filename": self.home / "history",
        }
        file = write_properties(self.home / "debezium.properties", settings | target | properties)
        runner = PROJECT / "integration/peers/DebeziumRunner.java"
        return Program([*java("debezium"), runner, file], self.home / "debezium.log")

    def park(self, source: MariaDb) -> None:
        def is_past_snapshot() -> bool:
            stored = self.offsets.read_bytes() if self.offsets.exists() else b""
            return stored.endswith(b"}x") and (b'"snapshot"' not in stored or b'"snapshot_completed":true' in stored)

        with self.start(source, None, {"offset.flush.interval.ms": 0, "heartbeat.interval.ms": 500}) as program:
            program.wait_until("Debezium's offsets", is_past_snapshot)

    def catch_up(self, source: MariaDb, broker: Kafka | None, rows: int, snapshot: bool = False) -> Timing:
        delivery = Delivery(self.home, broker)
        properties: dict[str, object] = {"runner.rows": rows, "snapshot.mode": "initial" if snapshot else "no_data"}
        with self.start(source, broker, properties) as program:
            program.wait_until("Debezium to end", program.has_ended, pause=0.2)
            program.finish()
            seconds = float(re.findall(r"rows=\d+ seconds=(\S+)", program.text())[-1])
            return delivery.checked(program, seconds, rows)


class Maxwell:
    """It keeps its schema in `store`, away from the source. Its time runs from its first row to its last."""

    QUIET_SECONDS = 3

    def __init__(self, home: Path, store: MariaDb) -> None:
        self.home, self.store = home, store
        shutil.rmtree(home, ignore_errors=True)
        home.mkdir(parents=True)
        output_of(["javac", "-d", home, PROJECT / "integration/peers/ScriptObjectMirror.java"])

    def start(self, source: MariaDb, broker: Kafka | None, *flags: str) -> Program:
        command = [*java("maxwell"), f"-Xbootclasspath/a:{self.home}", "com.zendesk.maxwell.Maxwell", *flags]
        for prefix, server in [("", self.store), ("replication_", source)]:
            server.sql("SET STATEMENT sql_log_bin = 0 FOR GRANT ALL ON *.* TO maxwell@localhost IDENTIFIED BY 'bench'")
            login = {"host": "127.0.0.1", "port": server.port, "user": "maxwell", "password": "bench"}
            command += [f"--{prefix}{key}={value}" for key, value in login.items()]
        command.append("--jdbc_options=useSSL=false&serverTimezone=UTC")
        if broker:
            command += ["--producer=kafka", f"--kafka.bootstrap.servers={broker.address}"]
            settings = {f"kafka.{key}": value for key, value in JAVA_PRODUCER.items()}
            settings["kafka_topic"] = "maxwell.%{database}.%{table}"
            command.append(f"--config={write_properties(self.home / 'maxwell.properties', settings)}")
        else:
            command += ["--producer=file", f"--output_file={self.home}/events.jsonl"]
        return Program(command, self.home / "maxwell.log")

    def park(self, source: MariaDb) -> None:
        with self.start(source, None) as program:
            program.wait_for_log("Binlog connected")

    def catch_up(self, source: MariaDb, broker: Kafka | None, rows: int, start: tuple[str, int]) -> Timing:
        """Maxwell does not end by itself, so the growth of its output is watched."""
        delivery = Delivery(self.home, broker)

        def size() -> int:
            if broker:
                return sum(broker.ends().values())
            return delivery.file.stat().st_size if delivery.file.exists() else 0

        with self.start(source, broker, "--replay", f"--init_position={start[0]}:{start[1]}:0") as program:
            seen = size()
            program.wait_until("Maxwell's first row", lambda: size() > seen, pause=0.1)
            first = last = time.monotonic()
            while time.monotonic() - last < self.QUIET_SECONDS:
                time.sleep(0.2 if broker else 0.02)
                if (now := size()) > seen:
                    seen, last = now, time.monotonic()
        if last == first:
            raise BenchError("Maxwell was done too soon to be timed")
        return delivery.checked(program, last - first, rows, mark='"database":"shop"')
