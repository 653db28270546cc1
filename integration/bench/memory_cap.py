"""A limit on a program's memory together with the file pages that it reads, as in a container."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from programs import BenchError


def own_group() -> tuple[Path, str]:
    """This process's control group, and the name of its limit."""
    groups = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    if "memory" in groups:
        return Path(f"/sys/fs/cgroup/memory{groups['memory']}"), "memory.limit_in_bytes"
    return Path(f"/sys/fs/cgroup{groups.get('', '')}"), "memory.max"


@contextmanager
def memory_cap(mib: int) -> Iterator[list[str]]:
    """Yields the words to put before a command. The group lies within this process's own, whose limits go on holding."""
    parent, limit = own_group()
    group = parent / f"fkrelay-bench-{os.getpid()}"
    try:
        try:
            group.mkdir()
            (group / limit).write_text(str(mib << 20))
        except OSError as error:
            raise BenchError(f"this user cannot make a control group with a memory limit: {error.strerror}") from error
        yield ["sh", "-c", 'echo $$ > "$0" && exec "$@"', str(group / "cgroup.procs")]
    finally:
        if group.exists():
            group.rmdir()


def forget_cached(folder: Path) -> None:
    """Pages that are in memory already would not count against the limit."""
    os.sync()
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
