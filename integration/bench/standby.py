"""How long consumers wait when the leader crashes or is stopped, and a standby takes over."""

import json
import shutil
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from latency import STAMP, insert, kafka_values
from programs import Program, output_of
from readers import Fkrelay
from results import Run
from servers import Kafka, MariaDb, connect, kafka, mariadb

ENDINGS = {"a crash": signal.SIGKILL, "a clean stop": signal.SIGTERM}
TURNS = 5


class Probe:
    """Writes 200 rows a second, and times each from before its statement to a consumer."""

    def __init__(self, port: int, values: Iterator[bytes]) -> None:
        self.longest_ms, self.latest_sent, self.is_over = 0.0, 0, False
        self.writer = threading.Thread(target=self.write, args=(port,), daemon=True)
        self.writer.start()
        threading.Thread(target=self.read, args=(values,), daemon=True).start()

    def write(self, port: int) -> None:
        cursor = connect(port).cursor()
        while not self.is_over:
            time.sleep(0.005)
            cursor.execute(insert(f"sent:{time.monotonic_ns()}:"))

    def read(self, values: Iterator[bytes]) -> None:
        for stamp in filter(None, map(STAMP.search, values)):
            self.latest_sent = int(stamp[1])
            self.longest_ms = max(self.longest_ms, (time.monotonic_ns() - self.latest_sent) / 1e6)


def measure_endings(run: Run, source: MariaDb, broker: Kafka, stack: ExitStack) -> None:
    def start(member: Fkrelay) -> tuple[Fkrelay, Program]:
        program = stack.enter_context(member.start(source, "--kafka", broker.address))
        program.wait_for_log("following the binlog")
        return member, program

    def is_ready() -> bool:
        status: Any = json.loads(output_of([run.binary, "status", "--format=json", "--data-dir", standby[0].data_dir]))
        member = status["member"] or {}
        return bool(member.get("role") == "standby" and member["can_take_over"] and not member["tables_in_doubt"])

    leader = start(Fkrelay(run.binary, source.home.parent / "first"))
    probe = Probe(source.port, stack.enter_context(kafka_values(source, broker, leader[1])))
    standby = start(Fkrelay(run.binary, source.home.parent / "second"))
    for name, ending in ENDINGS.items():
        waits = []
        for _ in range(TURNS):
            standby[1].wait_until("the standby", is_ready, 0.5)
            time.sleep(2)
            probe.longest_ms = 0
            leader[1].stop(ending)
            later = time.monotonic_ns() + 10**9
            while probe.latest_sent < later and not standby[1].has_ended():
                time.sleep(0.1)
            waits.append(probe.longest_ms)
            leader, standby = standby, start(leader[0])
        run.record(f"standby/{name}", median_ms=sorted(waits)[TURNS // 2], longest_ms=max(waits))
    probe.is_over = True
    probe.writer.join()


def measure(run: Run) -> None:
    shutil.rmtree(home := run.work / "standby", ignore_errors=True)
    with mariadb(home / "source", is_thrown_away=True) as source, kafka(home / "kafka") as broker, ExitStack() as stack:
        source.load_shop()
        measure_endings(run, source, broker, stack)
    shutil.rmtree(home)
