"""A reset is reported once, by whichever call meets it, and raises no signal."""
import resource
import sys
from kit import *
from signal import SIGPIPE
from socket import IPPROTO_TCP

SO_RCVBUFFORCE = 33


def with_sendfile(sock):
    with open(sys.executable, "rb") as source:
        return os.sendfile(sock.fileno(), source.fileno(), 0, 1)


def with_splice(sock):
    reader, writer = os.pipe()
    os.write(writer, b"x")
    return os.splice(reader, sock.fileno(), 1)


WRITES = {
    "write": lambda sock: os.write(sock.fileno(), b"x"),
    "writev": lambda sock: os.writev(sock.fileno(), [b"x"]),
    "sendfile": with_sendfile,
    "splice": with_splice,
}
if os.uname().machine == "x86_64":
    WRITES["stdio"] = lambda sock: c_outcome("dprintf", sock.fileno(), b"x")


def after_a_reset():
    client, accepted = connection()
    reset(accepted), ready(client, 0)
    return client


@case(needs="preload")
def only_the_second_write_after_a_reset_kills():
    def twice(write, early):
        reader, writer = os.pipe()
        if (pid := os.fork()) == 0:
            if early:
                signal.signal(SIGPIPE, signal.SIG_DFL)
            client = after_a_reset()
            if not early:
                signal.signal(SIGPIPE, signal.SIG_DFL)
            for _ in range(2):
                os.write(writer, str(outcome(write, client)).encode())
            os._exit(0)
        return os.waitpid(pid, 0)[1], os.read(reader, 99)

    return {name: [twice(write, early) for early in (True, False)] for name, write in WRITES.items()}


@case(needs="preload")
def a_handler_hears_only_of_the_second_write():
    heard = []
    signal.signal(SIGPIPE, lambda *_: heard.append(1))
    return {
        name: [(outcome(write, client), len(heard)) for client in [after_a_reset()] * 2] for name, write in WRITES.items()
    }


@case(needs="preload")
def a_blocked_signal_is_left_pending_only_by_the_second_write():
    signal.pthread_sigmask(signal.SIG_BLOCK, [SIGPIPE])
    return {
        name: [(outcome(write, client), bool(signal.sigtimedwait([SIGPIPE], 0))) for client in [after_a_reset()] * 2]
        for name, write in WRITES.items()
        if name != "stdio"
    }


@case(needs="preload")
def a_program_that_inherits_the_socket_survives_too():
    import subprocess

    client = after_a_reset()
    script = f"printf x >&{client.fileno()} 2>/dev/null || echo failed"
    return subprocess.run(["bash", "-c", script], pass_fds=[client.fileno()], stdout=subprocess.PIPE).stdout


@case
def the_action_for_sigpipe_reads_back_and_still_acts():
    kept.append(connection())
    libc.signal.restype, action = ctypes.c_size_t, ctypes.create_string_buffer(256)
    seen = []
    for handler in 0, 1, ctypes.cast(libc.getpid, ctypes.c_void_p).value, 0:
        before = libc.signal(SIGPIPE, ctypes.c_size_t(handler))
        libc.sigaction(SIGPIPE, None, action)
        seen += [min(before, 2), struct.unpack_from("N", action)[0] == handler]
    reader, writer = os.pipe()
    os.close(reader)
    for die in lambda: os.write(writer, b"x"), lambda: os.kill(os.getpid(), SIGPIPE):
        if (pid := os.fork()) == 0:
            outcome(die), os._exit(0)
        seen.append(os.waitpid(pid, 0)[1])
    return seen


def cut_while(act):
    client, accepted = connection()
    accepted.send(b"half")
    in_thread(lambda: (time.sleep(0.4), reset(accepted)))
    return client, act(client)


@case
def a_write_that_is_cut_short_leaves_the_reset_to_a_read():
    client, sent = cut_while(lambda sock: sock.send(bytes(64 << 20)))
    return 0 < sent < 64 << 20, client.recv(9), outcome(client.recv, 1), client.recv(1)


@case(needs="preload")
def a_write_that_is_cut_short_leaves_the_reset_to_the_next():
    client, _ = cut_while(lambda sock: os.write(sock.fileno(), bytes(64 << 20)))
    return outcome(client.send, b"x"), outcome(client.send, b"x"), client.recv(9), client.recv(1)


@case(needs="preload")
def a_read_below_its_low_water_mark_leaves_the_reset_to_the_next():
    client, first = cut_while(lambda sock: (sock.setsockopt(SOL_SOCKET, socket.SO_RCVLOWAT, 99), sock.recv(999)))
    return first, outcome(client.recv, 999), client.recv(999)


@case(needs="root")
def all_that_was_acknowledged_comes_before_a_reset():
    server = serving((SOL_SOCKET, SO_RCVBUFFORCE, 4 << 20))
    client, accepted = client_of(server), server.accept()[0]
    client.sendall(bytes(600_000))
    acknowledged = eventually(lambda: count_of(client, termios.TIOCOUTQ) == 0)
    reset(client)
    time.sleep(0.5)
    return acknowledged, len(accepted.recv(600_000, socket.MSG_WAITALL)), outcome(accepted.recv, 1)


@case
def a_reset_needs_no_free_descriptor():
    client, accepted = connection()
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
    while isinstance(outcome(os.dup, 0), int):
        pass
    client.setsockopt(IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 9000), client.send(b"half"), reset(client)
    return accepted.recv(9), outcome(accepted.recv, 1), outcome(os.waitpid, -1, os.WNOHANG)


def lingering(seconds):
    server = serving((SOL_SOCKET, socket.SO_RCVBUF, 16384))
    client, accepted = client_of(server), server.accept()[0]
    client.setsockopt(SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, seconds))
    return client, accepted, fill(client)


@case(needs="preload")
def a_lingering_close_waits_for_the_reader():
    def with_fclose(sock):
        libc.fdopen.restype = ctypes.c_void_p
        libc.fclose(ctypes.c_void_p(libc.fdopen(sock.detach(), b"w")))

    seen = []
    for close in socket.socket.close, with_fclose:
        client, accepted, sent = lingering(PATIENCE)
        client.dup().close()
        began, events = time.monotonic(), []
        closing = in_thread(lambda: (close(client), events.append("closed")))
        time.sleep(0.3), events.append("reading")
        seen += [len(read_all(accepted)) == sent, closing(), events, time.monotonic() - began < PATIENCE / 2]
    return seen


@case(needs="preload")
def a_lingering_close_gives_up_in_time_and_still_delivers():
    client, accepted, sent = lingering(1)
    began = time.monotonic()
    client.close()
    return 0.9 < time.monotonic() - began < PATIENCE / 2, len(read_all(accepted)) == sent
