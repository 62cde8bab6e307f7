#!/bin/sh
# Runs every linter on all code, tests included. With --fix it first applies the formatters.
set -eu
cd "$(dirname "$0")/.."
. scripts/owner.sh
files() { git ls-files --cached --others --exclude-standard -z "$@"; }

if [ "${1:-}" = --fix ]; then
  files '*.c' '*.h' | xargs -0 clang-format -i
  node_modules/.bin/biome check --write >/dev/null 2>&1 || true
fi
node_modules/.bin/biome ci --error-on-warnings --colors=off
node_modules/.bin/tsc --noEmit
files '*.c' '*.h' | xargs -0 clang-format --dry-run -Werror
files '*.sh' .ci/run scripts/quicify | xargs -0 shellcheck -x
CFLAGS=-Werror node scripts/build-native.js --out build/lint
