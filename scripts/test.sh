#!/bin/sh
# Installs what the tests need, builds, lints, and runs the tests: all of them, or the files named.
set -eu
cd "$(dirname "$0")/.."

scripts/install-test-packages.sh
scripts/setup.sh
if [ $# -eq 0 ]; then
  scripts/lint.sh
  # shellcheck disable=SC2046
  set -- $(find test -name '*.test.js' | sort)
fi
exec node --test --test-concurrency=3 --test-timeout=300000 --test-reporter=spec "$@"
