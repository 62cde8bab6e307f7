#!/bin/sh
# Compiles the TypeScript for `npm pack` and for an install from git.
set -eu
cd "$(dirname "$0")/.."
exec >&2 </dev/null

if [ ! -x node_modules/.bin/tsc ]; then
  npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error --global=false --dry-run=false
fi
node_modules/.bin/tsc
