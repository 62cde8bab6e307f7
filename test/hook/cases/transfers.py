import hashlib
import random
import tempfile
from kit import *
from socket import MSG_OOB, MSG_PEEK, MSG_WAITALL, SHUT_WR

SIOCATMARK, SIOCOUTQ = 0x8905, termios.TIOCOUTQ


def digest(data):
    return hashlib.sha256(data).hexdigest()


@case
def writes_of_every_size_arrive_in_both_directions():
    def send(sock, seed):
        chance = random.Random(seed)
        for _ in range(300):
            sock.sendall(chance.randbytes(int(2 ** chance.uniform(0, 17))))
        sock.shutdown(SHUT_WR)

    ends = connection()
    for seed, end in enumerate(ends):
        in_thread(send, end, seed)
    return [digest(wait()) for wait in [in_thread(read_all, end) for end in ends]]


@case
def sizes_around_each_threshold_take_turns():
    client, accepted = connection()
    chance = random.Random(1)
    for size in [1] * 20 + [edge + step for edge in (32, 4096, 8192, 65536) for step in (-2, -1, 0, 1)] * 2:
        client.sendall(data := chance.randbytes(size))
        if accepted.recv(size, MSG_WAITALL) != data:
            return size
        client, accepted = accepted, client
    return ready(client, POLLIN | POLLOUT, 0)


@case
def many_tiny_writes_need_no_reader():
    client, accepted = connection()
    for _ in range(5000):
        client.send(b".")
    client.close()
    return len(read_all(accepted))


@case
def a_burst_of_tiny_writes_leaves_the_socket_writable():
    client, accepted = connection()
    for burst in 10, 30, 100, 200, 500:
        client.sendall(bytes(70_000)), accepted.recv(70_000, MSG_WAITALL)
        for _ in range(burst):
            client.send(b".")
        accepted.recv(burst, MSG_WAITALL)
        if not ready(client, POLLOUT):
            return burst
    return "always"


@case
def a_full_socket_becomes_writable_once_the_peer_reads():
    client, accepted = connection()
    watch = select.epoll()
    sent = fill(client)
    watch.register(client, select.EPOLLOUT | select.EPOLLET)
    queued = count_of(client, SIOCOUTQ) > 0
    whole = len(accepted.recv(sent, MSG_WAITALL)) == sent
    return queued, whole, [mask for _, mask in watch.poll(PATIENCE)], eventually(lambda: count_of(client, SIOCOUTQ) == 0)


@case
def timeouts_on_reads_and_writes():
    client, _ = connection()
    client.setsockopt(*timeout(socket.SO_RCVTIMEO, 0.02)), client.setsockopt(*timeout(socket.SO_SNDTIMEO, 0.02))
    while isinstance(result := outcome(client.send, bytes(1 << 20)), int):
        pass
    return result, outcome(client.recv, 1)


@case
def vectors_and_addresses_in_messages():
    client, accepted = connection()
    sent = os.writev(client.fileno(), [b"a", b"", b"bc"]), client.sendto(b"d", (LOOPBACK, 1)), client.send(b"")
    eventually(lambda: count_of(accepted) == 4)
    return sent, accepted.recvmsg(2, 64, MSG_PEEK), client.recv(0), accepted.recvfrom(9)


@case(needs="preload")
def sendmsg_and_sendmmsg_ignore_an_address():
    client, accepted = connection()
    name, data = ctypes.create_string_buffer(packed((LOOPBACK, 1))), ctypes.create_string_buffer(b"cd")
    part = ctypes.create_string_buffer(struct.pack("PN", ctypes.addressof(data), 2))
    message = struct.pack("PIPNPNi4xI4x", ctypes.addressof(name), 16, ctypes.addressof(part), 1, 0, 0, 0, 0)
    messages = ctypes.create_string_buffer(message * 2)
    sent = client.sendmsg([b"a", b"b"], [], 0, (LOOPBACK, 1)), c_outcome("sendmmsg", client.fileno(), messages, 2, 0)
    return sent, struct.unpack_from("I", messages.raw, 120), accepted.recv(6, MSG_WAITALL)


@case
def sendfile_with_polling():
    client, accepted = connection()
    client.setblocking(False)
    received, data, sent = in_thread(read_all, accepted), random.Random(2).randbytes(3 << 20), 0
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(data)
        while sent < len(data) and ready(client, POLLOUT):
            sent += os.sendfile(client.fileno(), file.fileno(), sent, len(data))
    client.close()
    return digest(received())


@case
def splice_from_one_socket_to_another():
    (source, inlet), (outlet, sink), (reader, writer) = connection(), connection(), os.pipe()
    in_thread(lambda: (source.sendall(random.Random(3).randbytes(1 << 20)), source.close()))
    received = in_thread(read_all, sink)
    while count := os.splice(inlet.fileno(), writer, 1 << 16):
        while count:
            count -= os.splice(reader, outlet.fileno(), count)
    outlet.close()
    return digest(received())


@case
def urgent_data_has_its_place():
    client, accepted = connection()
    seen = [outcome(accepted.recv, 1, MSG_OOB)]
    for before in b"abc", b"", bytes(20_000):
        client.sendall(before), client.send(b"!", MSG_OOB), client.send(b"after")
        seen += [ready(accepted, POLLPRI), accepted.recv(len(before), MSG_WAITALL) == before]
        seen += [count_of(accepted, SIOCATMARK), accepted.recv(1, MSG_OOB), accepted.recv(5, MSG_WAITALL)]
    return seen, ready(accepted, POLLIN | POLLPRI, 0)


@case
def urgent_data_inline():
    client, accepted = connection()
    client.setsockopt(SOL_SOCKET, socket.SO_OOBINLINE, 1)
    accepted.send(b"ab!", MSG_OOB), accepted.close()
    seen = [ready(client, POLLPRI), count_of(client, SIOCATMARK), client.recv(9), count_of(client, SIOCATMARK)]
    return seen, outcome(client.recv, 1, MSG_OOB), read_all(client)


def signalled(number, prepare, act):
    signal.pthread_sigmask(signal.SIG_BLOCK, [number])
    server, client = serving(), tcp()
    fcntl.fcntl(client, fcntl.F_SETOWN, os.getpid())
    prepare(client)
    client.connect(server.getsockname())
    accepted = server.accept()[0]
    signal.sigtimedwait([number], 0)
    act(accepted)
    return signal.sigtimedwait([number], PATIENCE).si_signo


@case
def urgent_data_signals_the_owner():
    return signalled(signal.SIGURG, lambda _: None, lambda peer: peer.send(b"!", MSG_OOB))


@case
def signal_driven_input():
    return signalled(signal.SIGIO, lambda sock: fcntl.fcntl(sock, fcntl.F_SETFL, os.O_ASYNC), lambda peer: peer.send(b"x"))


@case(needs="preload")
def fortified_entry_points():
    server, room = serving(), ctypes.create_string_buffer(8)
    calls = ("__read_chk", 8, 8), ("__recv_chk", 8, 8, 0), ("__recvfrom_chk", 8, 8, 0, None, None)
    seen = []
    for name, *rest in calls:
        client, accepted = client_of(server), server.accept()[0]
        accepted.send(b"x")
        refused = tcp(blocking=False)
        outcome(refused.connect, dead_address()), ready(refused, POLLIN)
        seen += [c_outcome(name, sock.fileno(), room, *rest) for sock in (client, refused)]
    return seen
