#!/bin/sh
# Installs the Debian packages in test/debian-packages.txt that are missing. Without the right to do so it
# names them, and the tests that need them say that they were skipped.
set -eu
cd "$(dirname "$0")/.."
command -v dpkg-query >/dev/null || exit 0

installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p')
missing=$(sed 's/#.*//' test/debian-packages.txt | tr -s ' ' '\n' | grep . | grep -vxF "$installed" | xargs)
[ -n "$missing" ] || exit 0

as_root=
if [ "$(id -u)" -ne 0 ]; then
  as_root="sudo -n"
  if ! sudo -n true 2>/dev/null; then
    echo "Some tests will be skipped. To run them: sudo apt-get install $missing" >&2
    exit 0
  fi
fi
echo "Installing $missing" >&2
$as_root apt-get update -qq
# That library exists only for x86-64.
[ "$(uname -m)" = x86_64 ] || missing=$(echo "$missing" | sed 's/libipsec-mb1//')
# shellcheck disable=SC2086
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
