#!/bin/sh
# For `npm pack`: compiles the native parts for both processors into prebuilt/, so that a host needs no compiler.
set -eu
cd "$(dirname "$0")/.."
exec >&2 </dev/null
. scripts/owner.sh

rm -rf prebuilt
jobs=
for processor in x86_64 aarch64; do
  compiler=$processor-linux-gnu-gcc
  [ "$processor" != "$(uname -m)" ] || compiler=${CC:-cc}
  if command -v "${compiler%% *}" >/dev/null; then
    CC=$compiler CFLAGS="-g0 -s ${CFLAGS:-}" node scripts/build-native.js --out "prebuilt/$processor" &
    jobs="$jobs $!"
  else
    echo "quicify: there is no $compiler, so $processor hosts will need a C compiler to install this tarball."
  fi
done
status=0
for job in $jobs; do wait "$job" || status=$?; done
exit "$status"
