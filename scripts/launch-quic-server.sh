#!/bin/bash -p
# Becomes the server, in the foreground. SOCKET appears once it is ready.
if [ $# -eq 0 ] || [ "${1#-}" != "$1" ]; then
  echo "usage: ${0##*/} SOCKET [server flags]" >&2
  exit 2
fi
exec "$(dirname -- "$(readlink -f -- "$0")")/quicify" server -u "$@"
