"""One online change of a large child table under a writer, by `fkrelay migrate` and by its peers."""

import random
import shutil
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pymysql
from programs import BenchError, Command, Program, copy_folder, say
from results import TURNS, Run
from servers import MariaDb, connect, mariadb

PARENTS = 100_000
CHANGE = "MODIFY note TEXT"
WRITES_A_SECOND = 100

Tool = Callable[[MariaDb], Command]


def fill(source: MariaDb, rows: int) -> None:
    for statement in [
        "CREATE DATABASE shop",
        "USE shop",
        "CREATE TABLE customer (id BIGINT PRIMARY KEY)",
        f"INSERT INTO customer SELECT seq FROM seq_0_to_{PARENTS - 1}",
        (
            "CREATE TABLE orders (id BIGINT AUTO_INCREMENT PRIMARY KEY, customer BIGINT NOT NULL, "
            "total DECIMAL(12,2) NOT NULL, placed DATETIME NOT NULL, note VARCHAR(100), "
            "FOREIGN KEY (customer) REFERENCES customer (id) ON DELETE CASCADE)"
        ),
        "SET sql_log_bin = 0",
        (
            f"INSERT INTO orders SELECT seq, CRC32(seq) % {PARENTS}, seq % 1000 * 1.37, "
            f"'2025-01-01' + INTERVAL seq SECOND, MD5(seq) FROM seq_1_to_{rows}"
        ),
        "ANALYZE TABLE orders",
    ]:
        source.sql(statement)


def commands(run: Run, home: Path) -> dict[str, Tool]:
    """Each with its defaults, but for what it needs to accept the table."""

    def fkrelay(source: MariaDb) -> Command:
        flags = ["--alter", CHANGE, "--execute", "--source", source.url]
        return [run.binary, "migrate", "shop.orders", *flags, "--data-dir", home / "fkrelay"]

    def percona(source: MariaDb) -> Command:
        flags = ["--no-version-check", "--recursion-method=none", "--no-drop-old-table", "--execute", "--alter", CHANGE]
        return ["pt-online-schema-change", *flags, f"h=127.0.0.1,P={source.port},u=root,D=shop,t=orders"]

    def gh_ost(source: MariaDb) -> Command:
        server = ["--host=127.0.0.1", f"--port={source.port}", "--user=root", "--database=shop", "--table=orders"]
        flags = ["--allow-on-master", "--assume-rbr", "--discard-foreign-keys", "--skip-metadata-lock-check"]
        files = [f"--serve-socket-file={home}/gh-ost.sock", f"--throttle-additional-flag-file={home}/throttle"]
        return ["gh-ost", *server, *flags, *files, f"--alter={CHANGE}", "--execute"]

    tools: dict[str, Tool] = {"fkrelay": fkrelay, "pt-online-schema-change": percona, "gh-ost": gh_ost}
    if not shutil.which("gh-ost"):
        say("gh-ost is left out: it is not on PATH")
        run.failures["migrate by gh-ost"] = "it is not on PATH"
        del tools["gh-ost"]
    return tools


def write(port: int, rows: int, is_over: threading.Event, waits: list[float], errors: list[str]) -> None:
    choice = random.Random(1)
    with connect(port) as connection, connection.cursor() as cursor:
        while not is_over.wait(1 / WRITES_A_SECOND):
            began = time.monotonic()
            try:
                cursor.execute(f"UPDATE shop.orders SET total = total + 1 WHERE id = {choice.randint(1, rows)}")
            except pymysql.MySQLError as error:
                errors.append(str(error))
            waits.append(time.monotonic() - began)


def time_once(home: Path, command: Tool, rows: int) -> dict[str, float]:
    shutil.rmtree(home / "fkrelay", ignore_errors=True)
    copy_folder(home / "filled", home / "source")
    with mariadb(home / "source", is_thrown_away=True) as source:
        # This also brings the table into the buffer pool.
        total = source.number("SELECT 100 * SUM(total) FROM shop.orders")
        is_over, waits, errors = threading.Event(), list[float](), list[str]()
        writer = threading.Thread(target=write, args=(source.port, rows, is_over, waits, errors))
        writer.start()
        try:
            with Program(command(source), home / "tool.log") as program:
                seconds = program.finish()
        finally:
            is_over.set()
            writer.join()
        is_changed = "`note` text" in source.sql("SHOW CREATE TABLE shop.orders")[0][1]
        added = source.number("SELECT 100 * SUM(total) FROM shop.orders") - total
        if not is_changed or added != 100 * (len(waits) - len(errors)):
            raise BenchError(f"the table is unchanged, or a write is lost; see {home / 'tool.log'}")
    of_writer = {"longest_write_ms": 1000 * max(waits), "failed_writes": len(errors)}
    return {"rows": rows, "seconds": seconds, "peak_mib": program.peak_mib} | of_writer


def measure(run: Run) -> None:
    home, rows = run.work / "migrate", run.scaled(5_000_000)
    shutil.rmtree(home, ignore_errors=True)
    with mariadb(home / "filled") as source:
        fill(source, rows)
    timers = {name: partial(time_once, home, command, rows) for name, command in commands(run, home).items()}
    turns: dict[str, list[dict[str, float]]] = {name: [] for name in timers}
    for _ in range(TURNS):
        for name, timer in timers.items():
            turns[name].append(figure := timer())
            say(f"migrate/{name} took {figure['seconds']:.2f} s")
    for name, figures in turns.items():
        worst = {key: max(figure[key] for figure in figures) for key in ["peak_mib", "longest_write_ms", "failed_writes"]}
        run.record(f"migrate/{name}", **sorted(figures, key=lambda figure: figure["seconds"])[TURNS // 2] | worst)
    shutil.rmtree(home)
