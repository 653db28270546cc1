#!/usr/bin/env bash
# Sets up what is missing and runs the benchmark that docs/performance.md describes. Try --help.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
"$here/../setup.sh" bench
exec "${TEST_TOOLS:-$HOME/.cache/fkrelay-test}/python/bin/python" -B "$here/main.py" "$@"
