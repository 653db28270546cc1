#!/usr/bin/env bash
# Starts a throwaway MariaDB, deletes and re-keys a parent, and shows what the server logged
# beside what fkrelay published. An argument names an fkrelay binary to use instead of building one.
set -euo pipefail
fkrelay=${1:+$(realpath "$1")}
cd "$(dirname "$0")/.."
integration/setup.sh demo
if [ -z "$fkrelay" ]; then
  cargo build --locked --bin fkrelay
  fkrelay=${CARGO_TARGET_DIR:-target}/debug/fkrelay
fi

home=$(mktemp -d)
server=
clean_up() {
  [ -z "$server" ] || { kill "$server" && wait "$server"; } || true
  rm -rf "$home"
}
trap clean_up EXIT

# Runs a command, and shows its messages only if it fails.
quietly() { "$@" 2>"$home/messages" || { cat "$home/messages" >&2 && return 1; }; }
sql() { mariadb --no-defaults --socket="$home/sock" --user=root --skip-column-names "$@"; }
relay() { quietly "$fkrelay" run --source "mysql://root@127.0.0.1:$port" --data-dir "$home/fkrelay" --until caught-up; }

port=$(python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
flags=(--no-defaults --datadir="$home/data" --user="$(id -un)" --innodb-log-file-size=16M)
quietly mariadb-install-db "${flags[@]}" --skip-test-db --auth-root-authentication-method=normal >/dev/null
/usr/sbin/mariadbd "${flags[@]}" --socket="$home/sock" --bind-address=127.0.0.1 --port="$port" \
  --log-bin=bin --binlog-format=ROW --server-id=1 2>"$home/server.log" &
server=$!
until sql -e 'DO 1' 2>/dev/null; do
  kill -0 "$server" 2>/dev/null || { cat "$home/server.log" >&2 && exit 1; }
  sleep 0.2
done

sql <<'SQL'
CREATE DATABASE app;
USE app;
CREATE TABLE team (id INT PRIMARY KEY, name VARCHAR(20));
CREATE TABLE player (id INT PRIMARY KEY, team INT,
  CONSTRAINT in_team FOREIGN KEY (team) REFERENCES team (id) ON DELETE CASCADE ON UPDATE CASCADE);
CREATE TABLE shirt (id INT PRIMARY KEY, player INT,
  CONSTRAINT worn_by FOREIGN KEY (player) REFERENCES player (id) ON DELETE SET NULL);
INSERT INTO team VALUES (1, 'red'), (2, 'blue');
INSERT INTO player VALUES (10, 1), (11, 1), (20, 2), (21, 2);
INSERT INTO shirt VALUES (7, 10);
SQL
relay >/dev/null
echo
quietly "$fkrelay" graph --source "mysql://root@127.0.0.1:$port"

describe_events() {
  python3 -c '
import json, sys
for event in map(json.loads, sys.stdin):
    verb = {"c": "insert", "u": "update", "d": "delete"}[event["op"]]
    rows = " -> ".join(json.dumps(event[side]) for side in ("before", "after") if event[side])
    cause = "   added: " + event["cascade"]["constraint"] if event.get("cascade") else ""
    print("    " + verb, event["source"]["table"].ljust(6), rows + cause)'
}

show() {
  local file offset
  read -r file offset _ < <(sql -e 'SHOW MASTER STATUS')
  sql app -e "$1"
  printf '\n%s\n  the server logged:\n' "$1"
  mariadb-binlog --no-defaults --verbose --start-position="$offset" "$home/data/$file" |
    sed -n 's/^### *//p' | paste -sd' ' | sed 's/^/    /'
  echo '  fkrelay published:'
  relay | describe_events
}

show 'DELETE FROM team WHERE id = 1'
show 'UPDATE team SET id = 9 WHERE id = 2'
