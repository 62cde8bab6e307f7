#!/bin/sh
# Compiles the native parts of an installed package: when npm installs it, or at its first use if npm was told
# to run no scripts. A checkout has setup.sh for that.
set -eu
cd "$(dirname "$0")/.."
exec >&2 </dev/null
[ ! -e tsconfig.json ] || exit 0

if [ ! -w . ]; then
  echo "quicify: its native parts are not built. As the owner of $PWD, run: quicify --version"
  exit 1
fi
if [ -e dist/dependencies-lost ]; then
  rm -rf node_modules
  npm install --prefix . --global=false --omit=dev --ignore-scripts --no-save --no-audit --no-fund --loglevel=error
  rm dist/dependencies-lost
fi
node scripts/build-native.js
touch build/.installed
