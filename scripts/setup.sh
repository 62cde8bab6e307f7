#!/bin/sh
# Installs and builds whatever a checkout lacks or has stale. Prints nothing on standard output.
set -eu
cd "$(dirname "$0")/.."

stale() {
  stamp=$1
  shift
  [ ! -e "$stamp" ] || [ -n "$(find "$@" -newer "$stamp" -print -quit 2>/dev/null)" ]
}
inputs="package-lock.json tsconfig.json scripts/targets src server cli lab native-hook preload libquic"

# shellcheck disable=SC2086
stale build/.built $inputs || exit 0
exec >&2 </dev/null
node scripts/check-node.cjs
. scripts/owner.sh
mkdir -p build
exec 9>build/.lock
flock 9
# shellcheck disable=SC2086
stale build/.built $inputs || exit 0

touch build/.started
if stale node_modules/.package-lock.json package-lock.json; then
  npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error
fi
node_modules/.bin/tsc &
status=0
node scripts/build-native.js || status=$?
wait $!
[ "$status" -eq 0 ] || exit "$status"
mv build/.started build/.built
