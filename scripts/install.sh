#!/bin/sh
# Puts the native parts of an installed package in build/: when npm installs it, or at its first use if npm was
# told to run no scripts. A checkout has setup.sh for that.
set -eu
cd "$(dirname "$0")/.."
exec >&2 </dev/null
[ ! -e tsconfig.json ] || exit 0

if [ ! -w . ]; then
  echo "quicify: its native parts are not built. As their owner, run $PWD/scripts/install.sh"
  exit 1
fi
node scripts/check-node.cjs
. scripts/owner.sh
node scripts/install-native.js
touch build/.installed
