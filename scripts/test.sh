#!/bin/sh
# Installs what the tests need, builds, lints, and runs the tests: all of them, or the files named.
set -eu
cd "$(dirname "$0")/.."

scripts/install-test-packages.sh
scripts/setup.sh
run() { node --test --test-concurrency=3 --test-timeout=300000 --test-reporter=spec "$@"; }
if [ $# -gt 0 ]; then
  run "$@"
  exit
fi

scripts/lint.sh
# CPython's tests have deadlines of their own, which a server misses when it shares two cores with dozens of processes.
alone=test/hook/cpython.test.js
run "$alone"
# shellcheck disable=SC2046
run $(find test -name '*.test.js' ! -path "$alone" | sort)
