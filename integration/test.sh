#!/usr/bin/env bash
# Sets up what is missing and runs every test. Arguments go to `cargo test`.
set -euo pipefail
cd "$(dirname "$0")/.."
integration/setup.sh test
cargo test --locked "$@"
# Without it, its tests are listed as ignored.
if [ $# = 0 ] && command -v gh-ost >/dev/null; then
  cargo test --locked --test integration gh_ost_keeps -- --ignored
fi
