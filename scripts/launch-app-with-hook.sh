#!/bin/bash -p
# Becomes PROGRAM, with the hook, against the server at SOCKET.
# This is bash because dash clears the signal mask and drops variables whose names it cannot use.
if [ $# -lt 2 ] || [ "${1#-}" != "$1" ]; then
  echo "usage: ${0##*/} SOCKET [run flags] -- PROGRAM [ARGUMENT]..." >&2
  exit 125
fi
exec "$(dirname -- "$(readlink -f -- "$0")")/quicify" run -u "$@"
