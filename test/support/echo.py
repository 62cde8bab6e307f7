"""Both ends of a checksummed echo, over ordinary sockets.

    echo.py serve PORT [PROTOCOL]
    echo.py stream HOST PORT      sends until standard input ends, and checks what comes back
"""

import errno
import hashlib
import os
import select
import socket
import sys
import threading


def echo(connection):
    with connection:
        try:
            while data := connection.recv(1 << 16):
                connection.sendall(data)
        except OSError as error:
            print("server:", errno.errorcode[error.errno], flush=True)


def serve(port, protocol="0"):
    server = socket.socket(socket.AF_INET, socket.SOCK_STREAM, int(protocol))
    server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    server.bind(("0.0.0.0", int(port)))
    server.listen(1024)
    print("listening", flush=True)
    while True:
        connection, _ = server.accept()
        threading.Thread(target=echo, args=[connection], daemon=True).start()


def stream(host, port):
    connection = socket.create_connection((host, int(port)))
    sent, received = hashlib.sha256(), hashlib.sha256()

    def send():
        while True:
            block = os.urandom(1 << 15)
            sent.update(block)
            connection.sendall(block)
            if select.select([sys.stdin], [], [], 0.005)[0]:
                return connection.shutdown(socket.SHUT_WR)

    sender = threading.Thread(target=as_client, args=[send], daemon=True)
    sender.start()
    count = 0
    while data := connection.recv(1 << 16):
        if count == 0:
            print("flowing", flush=True)
        received.update(data)
        count += len(data)
    # The kernel reports a reset once, and the sender may be the one to hear it.
    sender.join()
    print("intact" if sent.digest() == received.digest() else "damaged", count)


def as_client(work, *arguments):
    try:
        work(*arguments)
    except BrokenPipeError:
        # The reader has heard the reset, and reports it.
        if threading.current_thread() is threading.main_thread():
            raise
    except OSError as failure:
        print("client:", errno.errorcode[failure.errno], flush=True)
        os._exit(1)


as_client({"serve": serve, "stream": stream}[sys.argv[1]], *sys.argv[2:])
