#!/usr/bin/env bash
# Sets up what is missing and runs every test. Arguments go to `cargo test`.
set -euo pipefail
cd "$(dirname "$0")/.."
integration/setup.sh test
# Most tests wait for a server much of the time.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) + 2))}
skipped=()
if [ $# = 0 ] && ! command -v micromamba >/dev/null; then
  echo "SKIPPED: the tests of MySQL 8.4 and 9 and of S3, which need micromamba on the PATH" >&2
  skipped=(-- --skip mysql_8_4 --skip mysql_9 --skip in_s3)
fi
features=(${HEAVY:+--all-features})
cargo test --locked "${features[@]}" "$@" "${skipped[@]}"
if [ $# = 0 ] && [ -n "${HEAVY:-}" ]; then
  integration/setup.sh heavy
  cargo clippy --locked --all-targets "${features[@]}" -- -D warnings
  cargo test --locked "${features[@]}" --test integration heavy_ -- --ignored "${skipped[@]:1}"
elif [ $# = 0 ]; then
  echo "SKIPPED: the rest of the server matrix, the real schema registry, the JDBC sink, Flink, three brokers and MSK's login, which HEAVY=1 adds" >&2
fi
# Without it, its tests are listed as ignored.
if [ $# = 0 ] && command -v gh-ost >/dev/null; then
  cargo test --locked "${features[@]}" --test integration gh_ost_keeps -- --ignored
elif [ $# = 0 ]; then
  echo "SKIPPED: the tests of gh-ost, which need it on the PATH" >&2
fi
