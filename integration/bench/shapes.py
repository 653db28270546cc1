"""Cascades through the kinds of keys and rows that real databases have.

Each file in shapes/ is loaded after load.sql and has three procedures: `fill` makes the rows, `work` is timed,
and the result of `tally` falls by one for each event that `work` must cause.
"""

import shutil
from functools import partial
from pathlib import Path

from programs import BenchError, copy_folder, say
from readers import Fkrelay, Timing
from results import Run
from servers import MariaDb, mariadb
from workloads import Work, call, count_rows, median_on_copies

FOLDER = Path(__file__).with_name("shapes")
SHAPES = sorted(file.stem for file in FOLDER.glob("*.sql"))


def work(source: MariaDb, size: int) -> Work:
    before = source.number("CALL shop.tally()")
    seconds = call(source, f"work({size})")
    return {"seconds": seconds, "rows": before - source.number("CALL shop.tally()")}


def prepare(run: Run, shape: str, home: Path) -> None:
    """The shadow gets its rows from the binlog, as one does that has run for long."""
    shutil.rmtree(home, ignore_errors=True)
    relay, size = Fkrelay(run.binary, home / "parked"), run.scaled(500)
    with mariadb(home / "source") as source:
        source.load_shop()
        source.load(FOLDER / f"{shape}.sql", "shop")
        relay.catch_up_into_pipe(source, rows := count_rows(source))
        say(f"filling {shape}")
        source.sql(f"CALL shop.fill({size})")
        filling = relay.catch_up_into_pipe(source, count_rows(source) - rows)
        run.record(f"filling {shape}/fkrelay/pipe", peak_mib=filling.peak_mib)
    run.record(f"{shape}/source", **median_on_copies(home / "source", partial(work, size=size)))


def catch_up(run: Run, shape: str, source: MariaDb) -> Timing:
    copy_folder(run.work / shape / "parked", timed := run.work / shape / "timed")
    return Fkrelay(run.binary, timed).catch_up(source, None, int(run.figures[f"{shape}/source"]["rows"]))


def measure(run: Run) -> None:
    for shape in filter(run.sections.__contains__, SHAPES):
        home = run.work / shape
        if not run.retime:
            prepare(run, shape, home)
        elif f"{shape}/source" not in run.figures:
            raise BenchError(f"{home} is not prepared: run without --retime")
        with mariadb(home / "source") as source:
            run.record_medians({f"{shape}/fkrelay/stdout": partial(catch_up, run, shape, source)})
        shutil.rmtree(home / "timed" if run.keep else home)
