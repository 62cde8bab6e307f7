"""What the cases share. A case makes socket calls and returns what it saw; the kernel's answer is the right one."""
import ctypes
import errno
import fcntl
import os
import select
import signal
import socket
import struct
import termios
import threading
import time
from select import POLLERR, POLLHUP, POLLIN, POLLOUT, POLLPRI, POLLRDHUP
from socket import AF_INET, SOL_SOCKET

LOOPBACK = "127.0.0.1"
# How long to wait for something that must happen, and for something that must not.
PATIENCE = 40
GLANCE = 0.15

CASES = {}
libc = ctypes.CDLL(None, use_errno=True)


def case(function=None, *, needs=None):
    """Registers a case. It may need "root", or "preload" if it depends on the wrapping of reads and writes."""

    def register(function):
        CASES[f"{function.__module__}: {function.__name__.replace('_', ' ')}"] = (function, needs)
        return function

    return register(function) if function else register


def outcome(call, *arguments):
    """The call's result, or the name of its errno."""
    try:
        return call(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def c_outcome(name, *arguments):
    """As `outcome` for a function of the C library, which Python would not retry or check."""
    result = getattr(libc, name)(*arguments)
    return errno.errorcode[ctypes.get_errno()] if result < 0 else result


def packed(address):
    return struct.pack("=H", AF_INET) + address[1].to_bytes(2, "big") + socket.inet_aton(address[0]) + bytes(8)


def tcp(*options, family=AF_INET, blocking=True):
    sock = socket.socket(family)
    sock.setblocking(blocking)
    for option in options:
        sock.setsockopt(*option)
    return sock


def serving(*options, at=(LOOPBACK, 0), backlog=64, **settings):
    sock = tcp(*options, **settings)
    sock.bind(at)
    sock.listen(backlog)
    return sock


def client_of(server, *options, **settings):
    sock = tcp(*options, family=server.family, **settings)
    outcome(sock.connect, server.getsockname())
    return sock


def connection():
    """The two ends of a new connection: the client's, then the server's."""
    with serving() as server:
        return client_of(server), server.accept()[0]


kept = []


def dead_address():
    """An address where nothing listens. Its port stays taken, so that no case that runs alongside gets it."""
    sock = tcp()
    sock.bind((LOOPBACK, 0))
    kept.append(sock)
    return sock.getsockname()


def full_listener():
    """A listener whose next client is left connecting."""
    server = serving(backlog=0)
    kept.append(client_of(server))
    ready(server, POLLIN)
    return server


EVENT_NAMES = {POLLIN: "in", POLLPRI: "pri", POLLOUT: "out", POLLERR: "err", POLLHUP: "hup", POLLRDHUP: "rdhup"}


def event_names(mask):
    return " ".join(name for bit, name in EVENT_NAMES.items() if mask & bit)


def polled(sock, wanted, seconds=0):
    poll = select.poll()
    poll.register(sock, wanted)
    return next((mask for _, mask in poll.poll(seconds * 1000)), 0)


def ready(sock, wanted, seconds=PATIENCE):
    return event_names(polled(sock, wanted, seconds))


def eventually(check):
    deadline = time.monotonic() + PATIENCE
    while not check():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def count_of(sock, request=termios.FIONREAD):
    return struct.unpack("i", fcntl.ioctl(sock, request, bytes(4)))[0]


def read_all(sock):
    parts = []
    while part := sock.recv(1 << 18):
        parts.append(part)
    return b"".join(parts)


def fill(sock):
    """Writes until the peer, which must not read, has pushed back. Returns how much went."""
    total = 0
    while polled(sock, POLLOUT, GLANCE):
        total += sock.send(bytes(1 << 18), socket.MSG_DONTWAIT)
    return total


NO_LINGER = (SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
REUSE_ADDRESS = (SOL_SOCKET, socket.SO_REUSEADDR, 1)
REUSE_PORT = (SOL_SOCKET, socket.SO_REUSEPORT, 1)


def timeout(name, seconds):
    return SOL_SOCKET, name, struct.pack("ll", 0, int(seconds * 1e6))


def reset(sock):
    sock.setsockopt(*NO_LINGER)
    sock.close()


def error_of(sock):
    return errno.errorcode.get(sock.getsockopt(SOL_SOCKET, socket.SO_ERROR))


def in_thread(call, *arguments):
    """Starts the call, and returns a function that waits for its outcome."""
    results = []
    thread = threading.Thread(target=lambda: results.append(outcome(call, *arguments)), daemon=True)
    thread.start()
    return lambda: (thread.join(), results[0])[1]


def in_child(call):
    """As `in_thread` in a forked process, for a result that prints."""
    reader, writer = os.pipe()
    pid = os.fork()
    if pid == 0:
        try:
            os.write(writer, repr(outcome(call)).encode())
        finally:
            os._exit(0)
    os.close(writer)
    return lambda: (os.waitpid(pid, 0), os.read(reader, 4096).decode())[1]


def signals_every(seconds, restart):
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.siginterrupt(signal.SIGALRM, not restart)
    signal.setitimer(signal.ITIMER_REAL, seconds, seconds)


def stop_signals():
    signal.setitimer(signal.ITIMER_REAL, 0)
