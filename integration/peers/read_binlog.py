"""Prints each row that python-mysql-replication gets from a loopback port, as a line of JSON.

Usage: read_binlog.py PORT FILE OFFSET
       read_binlog.py PORT mariadb|mysql GTIDS
"""

import json
import sys
from typing import Any

from pymysqlreplication import BinLogStreamReader
from pymysqlreplication.row_event import RowsEvent


def start_options(kind: str, place: str) -> dict[str, Any]:
    if kind in ("mariadb", "mysql"):
        return {"auto_position": place, "is_mariadb": kind == "mariadb"}
    return {"log_file": kind, "log_pos": int(place), "resume_stream": True}


def main() -> None:
    port, kind, place = sys.argv[1:]
    stream = BinLogStreamReader(
        connection_settings={"host": "127.0.0.1", "port": int(port), "user": "root"},
        server_id=7001,
        verify_checksum=True,
        **start_options(kind, place),
    )
    for event in stream:
        if isinstance(event, RowsEvent):
            for row in event.rows:
                print(json.dumps({"event": type(event).__name__, "table": event.table, **row}))
    stream.close()


if __name__ == "__main__":
    main()
