#!/bin/sh
# Compiles the TypeScript for `npm pack` and for an install from git.
set -eu
cd "$(dirname "$0")/.."
exec >&2 </dev/null
. scripts/owner.sh

if [ ! -x node_modules/.bin/tsc ]; then
  npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error --global=false --dry-run=false
fi
node_modules/.bin/tsc

# For a global install from git, npm prepares a temporary clone with a second, also global install. That puts a
# link to the clone where the package belongs, so the package would be deleted along with the clone. It also
# throws away whatever the first install is unpacking there meanwhile, which is why the dependencies are bundled.
place=${npm_config_global_prefix:-}/lib/node_modules/quicify
case $(pwd -P) in
*/tmp/git-clone*)
  if [ -L "$place" ] && [ "$(readlink -f "$place")" = "$(pwd -P)" ]; then
    rm "$place"
    mkdir "$place"
  fi
  ;;
esac
