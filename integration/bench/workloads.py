"""Running work on the source, and timing it there."""

import shutil
import time
from collections.abc import Callable
from pathlib import Path

from programs import copy_folder, say
from results import TURNS
from servers import MariaDb, mariadb

Work = dict[str, float]


def tables_of(source: MariaDb) -> list[str]:
    return [row[0] for row in source.sql("SHOW TABLES FROM shop")]


def count_rows(source: MariaDb) -> int:
    return sum(source.number(f"SELECT COUNT(*) FROM shop.{table}") for table in tables_of(source))


def analyze(source: MariaDb) -> None:
    source.sql("ANALYZE LOCAL TABLE " + ", ".join(f"shop.{table}" for table in tables_of(source)))


def call(source: MariaDb, procedure: str) -> float:
    """The seconds that it takes on a warm source."""
    # Stale statistics would give the source a bad plan, and fkrelay an easy target.
    analyze(source)
    for table in tables_of(source):
        for index in {row[2] for row in source.sql(f"SHOW INDEX FROM shop.{table}")}:
            source.sql(f"SELECT COUNT(*) FROM shop.{table} FORCE INDEX (`{index}`)")
    say(f"CALL {procedure}")
    started = time.monotonic()
    source.sql(f"CALL shop.{procedure}")
    return time.monotonic() - started


def perform(source: MariaDb, workload: str, scale: float) -> Work:
    """Runs a workload of load.sql. Returns its time, the rows that it changed, and those logged."""
    # There are only so many customers: a larger scale gives each of them more orders.
    size = max(1, round({"bulk": 500 * scale, "oltp": 100_000 * scale, "cascades": 500 * min(scale, 1)}[workload]))
    count_customers = "SELECT COUNT(*) FROM shop.customer"
    before, customers = count_rows(source), source.number(count_customers)
    seconds = call(source, f"{workload}({size})")
    # Each oltp transaction also updates one row.
    rows = abs(count_rows(source) - before) + (size if workload == "oltp" else 0)
    logged = customers - source.number(count_customers) if workload == "cascades" else rows
    return {"seconds": seconds, "rows": rows, "logged_rows": logged}


def median_on_copies(home: Path, work: Callable[[MariaDb], Work], turns: int = TURNS) -> Work:
    """Runs `work` on copies of the server in `home`, and last on that server itself."""
    copy, outcomes = home.with_name(f"{home.name}-copy"), []
    for turn in range(turns):
        if is_on_copy := turn < turns - 1:
            copy_folder(home, copy)
        with mariadb(copy if is_on_copy else home, is_thrown_away=is_on_copy) as source:
            outcomes.append(work(source))
            say(f"the source took {outcomes[-1]['seconds']:.2f} s")
    shutil.rmtree(copy, ignore_errors=True)
    return sorted(outcomes, key=lambda outcome: outcome["seconds"])[turns // 2]
