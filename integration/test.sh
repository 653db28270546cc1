#!/usr/bin/env bash
# Sets up what is missing and runs every test. With arguments, it is `cargo test` with those.
set -euo pipefail
cd "$(dirname "$0")/.."
integration/setup.sh test
# Most tests wait for a server much of the time.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) + 4))}
options=(--locked ${HEAVY:+--all-features})
[ $# = 0 ] || exec cargo test "${options[@]}" "$@"

skipped=()
if ! command -v micromamba >/dev/null; then
  echo "SKIPPED: the tests of MySQL 8.4 and 9, S3 and the Helm chart, which need micromamba on the PATH" >&2
  skipped=(--skip mysql_8_4 --skip mysql_9 --skip in_s3 --skip deploy::chart)
fi
if [ "$(id -u)" != 0 ] || ! unshare --mount --pid --fork true; then
  echo "SKIPPED: the tests of the packages, the image and the getting-started page, which need root and namespaces" >&2
  skipped+=(--skip deploy::installs)
fi
test_optimized() { cargo test --config integration/optimized.toml "${options[@]}" "$@" "${skipped[@]}"; }

# The unit tests take seconds, so they are not worth optimizing.
cargo test "${options[@]}" --lib
test_optimized --doc --
test_optimized --bins --test '*' --
if [ -n "${HEAVY:-}" ]; then
  integration/setup.sh heavy
  cargo clippy "${options[@]}" --all-targets -- -D warnings
  test_optimized --test integration -- heavy_ --ignored
else
  echo "SKIPPED: the rest of the server matrix, the real schema registry, the JDBC sink, Flink, three brokers, MSK's login, systemd, the image and Kubernetes, which HEAVY=1 adds" >&2
fi
# Without it, its tests are listed as ignored.
if command -v gh-ost >/dev/null; then
  test_optimized --test integration -- gh_ost_keeps --ignored
else
  echo "SKIPPED: the tests of gh-ost, which need it on the PATH" >&2
fi
