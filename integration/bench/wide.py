"""A schema of very many tables beside a small one: the time to start, and to follow one ALTER."""

import shutil
import statistics
import subprocess
import time

from programs import say
from readers import ROW_MARK, Fkrelay
from results import Run
from servers import MariaDb, mariadb

ALTERS = 100
ALTERED_TABLES = 5


def create_tables(source: MariaDb, numbers: range) -> None:
    """Each has two keys, to earlier tables or to itself."""
    for number in numbers:
        source.sql(
            f"CREATE TABLE wide.t{number} (id INT PRIMARY KEY, a INT, b INT, name VARCHAR(40),"
            f" FOREIGN KEY (a) REFERENCES wide.t{number // 2} (id) ON DELETE CASCADE,"
            f" FOREIGN KEY (b) REFERENCES wide.t{number // 3} (id) ON DELETE SET NULL)"
        )


def time_schema(run: Run, name: str, source: MariaDb, tables: int) -> None:
    relay, starts = Fkrelay(run.binary, source.home.parent / name), []
    for _ in ["first start", "restart"]:
        with relay.start(source, "--until", "caught-up") as program:
            starts.append(program.finish())
    delays = []
    with relay.start(source, stdout=subprocess.PIPE) as program:
        program.wait_for_log("following the binlog")
        rows = (line for line in program.process.stdout or [] if ROW_MARK.encode() in line)
        for turn in range(ALTERS):
            table = f"wide.t{tables - 1 - turn % ALTERED_TABLES}"
            source.sql(f"ALTER TABLE {table} ADD c{turn} INT")
            altered = time.monotonic()
            source.sql(f"INSERT INTO {table} (id, c{turn}) VALUES ({turn}, 1)")
            if f'"c{turn}":1'.encode() not in next(rows, b""):
                raise program.failure("a row came without its new column")
            delays.append(time.monotonic() - altered)
    run.record(
        f"schema/fkrelay/{name}",
        tables=tables,
        first_start_seconds=starts[0],
        restart_seconds=starts[1],
        alter_ms=statistics.median(delays) * 1000,
        peak_mib=program.peak_mib,
    )


def measure(run: Run) -> None:
    for name, tables in [("small", 10), ("large", run.scaled(10_000, 10))]:
        shutil.rmtree(home := run.work / "schema", ignore_errors=True)
        with mariadb(home / "source", "--innodb-file-per-table=0", "--debug-no-sync") as source:
            say(f"creating {tables} tables")
            source.sql("CREATE DATABASE wide")
            create_tables(source, range(tables))
            time_schema(run, name, source, tables)
        shutil.rmtree(home)
