"""Throwaway MariaDB, MySQL and Kafka servers on loopback."""

import getpass
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pymysql
from programs import (
    TOOLS,
    Command,
    Program,
    free_port,
    java,
    output_of,
    write_properties,
)

MARIADB_FLAGS = [
    "--bind-address=127.0.0.1",
    "--character-set-server=utf8mb4",
    "--default-time-zone=+00:00",
    "--log-bin=bin",
    "--binlog-format=ROW",
    "--server-id=1",
    "--innodb-buffer-pool-size=2G",
    "--innodb-buffer-pool-load-at-startup=0",
    # A source that never waits for its disk is the hardest one to keep up with.
    "--innodb-flush-log-at-trx-commit=0",
    "--sync-binlog=0",
    "--innodb-doublewrite=0",
    # Purge and flushing end with the shutdown, and do not run into a reader's time.
    "--innodb-fast-shutdown=0",
]


def connect(port: int) -> Any:
    return pymysql.connect(host="127.0.0.1", port=port, user="root", autocommit=True, ssl_disabled=True)


class MariaDb:
    def __init__(self, port: int, home: Path) -> None:
        self.port, self.home = port, home
        self.url = f"mysql://root@127.0.0.1:{port}"
        self.client_flags = ["--no-defaults", "--host=127.0.0.1", f"--port={port}", "--user=root"]
        self.connection: Any = None

    def try_connect(self) -> bool:
        try:
            self.connection = connect(self.port)
        except pymysql.OperationalError:
            return False
        return True

    def sql(self, statement: str) -> list[tuple[Any, ...]]:
        with self.connection.cursor() as cursor:
            cursor.execute(statement)
            return list(cursor.fetchall())

    def number(self, query: str) -> int:
        return int(self.sql(query)[0][0])

    def load_shop(self) -> None:
        self.load(Path(__file__).with_name("load.sql"))

    def load(self, file: Path, *database: str) -> None:
        with file.open("rb") as script:
            output_of(["mariadb", *self.client_flags, *database], stdin=script)

    def position(self) -> tuple[str, int]:
        file, offset, *_ = self.sql("SHOW MASTER STATUS")[0]
        return file, offset


@contextmanager
def mariadb(home: Path, *flags: str, is_thrown_away: bool = False) -> Iterator[MariaDb]:
    """Runs the server whose files are in `home`, which is made if it is new."""
    common = ["--no-defaults", f"--datadir={home}/data", f"--user={getpass.getuser()}", "--innodb-log-file-size=256M"]
    if not home.exists():
        home.mkdir(parents=True)
        output_of(["mariadb-install-db", *common, "--skip-test-db", "--auth-root-authentication-method=normal"])
    server = MariaDb(free_port(), home)
    command = ["/usr/sbin/mariadbd", *common, f"--port={server.port}", "--socket=sock", *MARIADB_FLAGS, *flags]
    with Program(command, home / "server.log") as program:
        program.wait_until("MariaDB", server.try_connect)
        yield server
        if not is_thrown_away:
            program.stop()


@contextmanager
def mysql(home: Path, *flags: str, is_thrown_away: bool = False) -> Iterator[MariaDb]:
    """Like `mariadb`, with MySQL 8.0 under the same settings."""
    base = TOOLS / "mysql-8.0"
    common = ["--no-defaults", f"--basedir={base}", f"--datadir={home}/data", f"--user={getpass.getuser()}"]
    if not home.exists():
        home.mkdir(parents=True)
        output_of([base / "bin/mysqld", *common, "--initialize-insecure"])
    # Each copy of the files needs an identity of its own.
    (home / "data/auto.cnf").unlink(missing_ok=True)
    server, own = MariaDb(free_port(), home), ["--mysqlx=OFF", "--innodb-redo-log-capacity=256M"]
    command: Command = [base / "bin/mysqld", *common, f"--port={server.port}", "--socket=sock", *MARIADB_FLAGS, *own, *flags]
    with Program(command, home / "server.log") as program:
        program.wait_until("MySQL", server.try_connect)
        yield server
        if not is_thrown_away:
            program.stop()


class Kafka:
    def __init__(self, address: str) -> None:
        self.address = address
        self.kcat = ["kcat", "-q", "-b", address, "-X", "isolation.level=read_committed"]

    def ends(self) -> dict[str, int]:
        """The end offset of each topic of row changes. They all have one partition."""
        names = [topic["topic"] for topic in json.loads(output_of([*self.kcat, "-L", "-J"]))["topics"]]
        questions = [f"-t{name}:0:-1" for name in names if ".shop." in name]
        answers = output_of([*self.kcat, "-Q", *questions]).splitlines() if questions else []
        return {answer.split()[0]: int(answer.split()[-1]) for answer in answers}

    def rows_since(self, before: dict[str, int]) -> int:
        """Reads the committed records after those offsets, and counts all but tombstones."""
        rows = 0
        for topic, end in self.ends().items():
            if end > (start := before.get(topic, 0)):
                sizes = output_of([*self.kcat, "-C", "-e", "-t", topic, "-o", str(start), "-f", "%S\\n"])
                rows += sizes.count("\n") - sizes.count("-1\n")
        return rows


@contextmanager
def kafka(home: Path) -> Iterator[Kafka]:
    """Runs an empty broker."""
    shutil.rmtree(home, ignore_errors=True)
    home.mkdir(parents=True)
    address, controller = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}"
    settings = write_properties(
        home / "server.properties",
        {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{address},CONTROLLER://{controller}",
            "log.dirs": home / "data",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
        },
    )
    output_of([*java("kafka"), "kafka.tools.StorageTool", "format", "-t", "ZmtyZWxheS1iZW5jaC0wMQ", "-c", settings])
    with Program([*java("kafka"), "-Xmx1g", "kafka.Kafka", settings], home / "server.log") as program:
        broker = Kafka(address)
        program.wait_until("Kafka", lambda: f"at {address}" in output_of([*broker.kcat, "-L", "-m", "120"]), pause=0.5)
        yield broker
    shutil.rmtree(home / "data")


@contextmanager
def registry(home: Path) -> Iterator[str]:
    """Runs an empty schema registry, and gives its URL."""
    port = free_port()
    flags = ["-XX:TieredStopAtLevel=1", "-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    jar = TOOLS / "registry/target/registry-1-runner.jar"
    with Program(["java", *flags, "-jar", jar], home / "registry.log") as program:
        program.wait_for_log("Listening on")
        yield f"http://127.0.0.1:{port}/apis/ccompat/v6"
