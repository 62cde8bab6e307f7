"""transfer.py listen|connect HOST PORT send|receive

One socket. The sender writes random bytes until its standard input ends. The receiver prints a dot for each
megabyte. Both end with a line of JSON: the checksum, the peer, and the longest pause in seconds.
"""

import hashlib
import json
import os
import select
import socket
import sys
import time

side, host, port, role = sys.argv[1:]
if side == "listen":
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.create_server((host, int(port)), family=family) as listener:
        peer = listener.accept()[0]
else:
    peer = socket.create_connection((host, int(port)))
address = peer.getpeername()[0]
digest, count, pause, last = hashlib.sha256(), 0, 0, time.monotonic()
while True:
    if role == "send":
        if select.select([sys.stdin], [], [], 0.02)[0]:
            break
        chunk = os.urandom(65536)
        peer.sendall(chunk)
    else:
        chunk = peer.recv(1 << 20)
        if not chunk:
            break
        print("." * (((count + len(chunk)) >> 20) - (count >> 20)), end="", flush=True)
    digest.update(chunk)
    count += len(chunk)
    pause, last = max(pause, time.monotonic() - last), time.monotonic()
peer.close()
print("\n" + json.dumps({"sum": digest.hexdigest(), "peer": address, "pause": pause}))
