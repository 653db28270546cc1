"""What comparing and repairing a large table costs, and how long a small one's events wait meanwhile."""

import json
import re
import shutil
import subprocess
import threading
import time
from typing import Any

from programs import Program, disk_bytes, output_of
from readers import Fkrelay
from results import Run
from servers import MariaDb, connect, mariadb

ROWS = 5_000_000
STAMP = re.compile(rb"sent:(\d+):")
BIG = "(id INT PRIMARY KEY, owner INT, amount DECIMAL(10, 2), made DATETIME, note VARCHAR(60))"
BUDGETS = {"not kept": "shadow.spare_size = '1MiB'", "kept": ""}


class Probe:
    """Writes to both tables a hundred times a second, and times the small one's events."""

    def __init__(self, port: int, relay: Program, rows: int) -> None:
        self.longest_ms, self.is_over = 0.0, False
        command = ["env", "LC_ALL=C", "grep", "--line-buffered", "-F", "sent:"]
        self.filter = subprocess.Popen(command, stdin=relay.process.stdout, stdout=subprocess.PIPE)
        self.writer = threading.Thread(target=self.write, args=(port, rows), daemon=True)
        threading.Thread(target=self.read, daemon=True).start()

    def write(self, port: int, rows: int) -> None:
        cursor = connect(port).cursor()
        while not self.is_over:
            time.sleep(0.01)
            now = time.monotonic_ns()
            cursor.execute(f"UPDATE app.big SET owner = owner + 1 WHERE id = {rows // 2 + now // 1000 % (rows // 2)}")
            cursor.execute(f"REPLACE INTO app.small VALUES (1, 'sent:{time.monotonic_ns()}:')")

    def read(self) -> None:
        for line in self.filter.stdout or []:
            if b'"op":"u"' in line:
                self.longest_ms = max(self.longest_ms, (time.monotonic_ns() - int(STAMP.findall(line)[-1])) / 1e6)


def measure_budget(run: Run, source: MariaDb, label: str, rows: int) -> None:
    fill = f"SELECT seq, seq % 1000, seq % 9999 / 100, '2025-06-01', MD5(seq) FROM app.seq_1_to_{rows}"
    for statement in ["DROP TABLE IF EXISTS app.big", f"CREATE TABLE app.big {BIG}", f"INSERT INTO app.big {fill}"]:
        source.sql(statement)
    reader = Fkrelay(run.binary, source.home.parent / label, BUDGETS[label])

    def status() -> Any:
        return json.loads(output_of([run.binary, "status", "--format=json", "--data-dir", reader.data_dir]))

    def big(field: str) -> int:
        return int(status()["tables"].get("app.big", {}).get(field) or 0)

    def busy_seconds() -> float:
        return float(source.sql("SELECT SUM(busy_time) FROM information_schema.user_statistics")[0][0] or 0)

    def time_repair(name: str, statement: str) -> None:
        before, started, probe.longest_ms = big("repaired_rows"), time.monotonic(), 0
        source.sql(statement)
        relay.wait_until(name, lambda: big("repaired_rows") > before and not status()["process"]["tables_due"], 0.25)
        seconds = time.monotonic() - started
        time.sleep(2)
        events = big("repaired_rows") - before
        run.record(f"healing/{label}/{name}", took_seconds=seconds, events=events, longest_delay_ms=probe.longest_ms)

    with reader.start(source, "--until", "caught-up") as snapshot:
        snapshot.finish()
    run.record(f"healing/{label}/ledger", bytes_per_row=disk_bytes(reader.data_dir / "ledger") / rows)
    with reader.start(source, stdout=subprocess.PIPE) as relay:
        probe = Probe(source.port, relay, rows)
        relay.wait_for_log("following the binlog")
        if label == "not kept":
            busy = busy_seconds()
            relay.wait_until("a pass", lambda: big("agreed_at"), 1)
            seconds = time.time() - big("agreed_at")
            run.record("healing/pass", took_seconds=seconds, busy_percent=100 * (busy_seconds() - busy) / seconds)
        probe.writer.start()
        time_repair("repair", "UPDATE app.big SET note = 'changed' WHERE id = 7")
        source.sql("SET sql_log_bin = 1")
        source.sql("CREATE TABLE app.next LIKE app.big")
        for start in range(0, rows, 50_000):
            source.sql(f"INSERT INTO app.next {fill} WHERE seq % 1000 AND seq BETWEEN {start} AND {start + 49_999}")
        relay.wait_until("the copy", lambda: status()["source"]["position"] == "{}:{}".format(*source.position()), 0.1)
        time.sleep(10)
        time_repair("swap", "RENAME TABLE app.big TO app._big_del, app.next TO app.big")
        source.sql("DROP TABLE app._big_del")
        time_repair("truncate", "TRUNCATE app.big")
        source.sql("SET sql_log_bin = 0")
        probe.is_over = True
        probe.writer.join()
        relay.stop()
        run.record(f"healing/fkrelay/{label}", peak_mib=relay.peak_mib)


def measure(run: Run) -> None:
    shutil.rmtree(home := run.work / "healing", ignore_errors=True)
    with mariadb(home / "source", "--userstat", is_thrown_away=True) as source:
        source.sql("CREATE DATABASE app")
        source.sql("CREATE TABLE app.small (id INT PRIMARY KEY, note VARCHAR(40))")
        source.sql("SET sql_log_bin = 0")
        for label in BUDGETS:
            measure_budget(run, source, label, run.scaled(ROWS, 1000))
    shutil.rmtree(home)
