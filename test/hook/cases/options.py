import sys
from kit import *
from socket import AF_INET6, IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SHUT_WR


def named(level, *names):
    return [(name, level, getattr(socket, name)) for name in names]


NUMBERS = [
    *named(SOL_SOCKET, "SO_KEEPALIVE", "SO_REUSEADDR", "SO_REUSEPORT", "SO_OOBINLINE", "SO_BROADCAST", "SO_RCVLOWAT"),
    *named(IPPROTO_IP, "IP_TOS", "IP_TTL"),
    *named(IPPROTO_TCP, "TCP_NODELAY", "TCP_CORK", "TCP_KEEPIDLE", "TCP_KEEPINTVL", "TCP_KEEPCNT", "TCP_SYNCNT"),
    *named(IPPROTO_TCP, "TCP_USER_TIMEOUT", "TCP_NOTSENT_LOWAT", "TCP_LINGER2"),
]


def all_of(sock):
    return {name: outcome(sock.getsockopt, level, option) for name, level, option in NUMBERS}


def three_kinds(*options, **settings):
    server = serving(*options, **settings)
    return server, client_of(server, *options), server.accept()[0]


@case
def defaults():
    return [all_of(sock) for sock in three_kinds()]


@case
def values_good_and_bad():
    return {
        name: [
            (outcome(sock.setsockopt, level, option, value), sock.getsockopt(level, option))
            for sock in sockets
            for value in (1, 0, 7, 127, 128, 300, -1, 32767, 32768, b"", b"\1")
            # TCP caps this one at half its largest buffer.
            if (name, value) != ("SO_RCVLOWAT", -1)
        ]
        for sockets in [three_kinds()]
        for name, level, option in NUMBERS
    }


@case
def what_was_set_before_carries_over():
    return [all_of(sock) for sock in three_kinds(*[(level, option, 8) for _, level, option in NUMBERS])]


@case
def what_is_set_on_a_listener_reaches_later_connections():
    server = serving()
    for _, level, option in NUMBERS:
        server.setsockopt(level, option, 12)
    client, accepted = client_of(server), server.accept()[0]
    inherited = all_of(accepted)
    accepted.setsockopt(IPPROTO_TCP, socket.TCP_KEEPCNT, 2), accepted.setsockopt(IPPROTO_IP, socket.IP_TTL, 2)
    return inherited, all_of(server), all_of(client)


@case
def structures_carry_over():
    options = timeout(socket.SO_RCVTIMEO, 0.9), timeout(socket.SO_SNDTIMEO, 0.8), NO_LINGER
    server = serving(*options)
    client = client_of(server, *options)
    ready(client, POLLOUT), ready(server, POLLIN)
    return [[sock.getsockopt(*option[:2], 16) for option in options] for sock in (server, client, server.accept()[0])]


@case
def small_buffers_read_back_and_still_carry_data():
    sizes = [(SOL_SOCKET, socket.SO_SNDBUF, 8192), (SOL_SOCKET, socket.SO_RCVBUF, 65536)]
    server, client, accepted = three_kinds(*sizes)
    client.setsockopt(SOL_SOCKET, socket.SO_SNDBUF, 16384)
    seen = [[sock.getsockopt(*size[:2]) for size in sizes] for sock in (server, client, accepted)]
    received = in_thread(lambda: len(read_all(accepted)))
    for _ in range(50):
        ready(client, POLLOUT)
        client.sendall(bytes(10_000))
    client.close()
    return seen, received()


@case
def ipv6_options():
    sockets = three_kinds((IPPROTO_IPV6, socket.IPV6_V6ONLY, 1), family=AF_INET6, at=("::1", 0))
    options = (socket.IPV6_V6ONLY, 0), (socket.IPV6_TCLASS, 32), (socket.IPV6_UNICAST_HOPS, 5), (socket.IPV6_TCLASS, 999)
    return [
        [(outcome(sock.setsockopt, IPPROTO_IPV6, *option), sock.getsockopt(IPPROTO_IPV6, option[0])) for option in options]
        for sock in sockets
    ]


@case
def unknown_and_read_only_options():
    client, accepted = connection()
    unknown = (SOL_SOCKET, 999), (IPPROTO_TCP, 999), (IPPROTO_IP, 999), (IPPROTO_IPV6, socket.IPV6_V6ONLY), (999, 1)
    fixed = [(SOL_SOCKET, name) for name in (socket.SO_TYPE, socket.SO_ERROR, socket.SO_DOMAIN, socket.SO_ACCEPTCONN)]
    return [(outcome(client.setsockopt, *option, 1), outcome(accepted.getsockopt, *option)) for option in (*unknown, *fixed)]


@case
def short_and_long_room_for_a_value():
    client, _ = connection()
    client.setsockopt(IPPROTO_TCP, socket.TCP_KEEPIDLE, 0x1234), client.setsockopt(IPPROTO_IP, socket.IP_TOS, 0x20)
    options = (IPPROTO_TCP, socket.TCP_KEEPIDLE), (IPPROTO_IP, socket.IP_TOS), (SOL_SOCKET, socket.SO_PROTOCOL)
    return [[client.getsockopt(*option, size) for size in (1, 2, 4, 64)] for option in options]


@case
def a_remote_peer_has_no_credentials():
    return [sock.getsockopt(SOL_SOCKET, socket.SO_PEERCRED, 12) for sock in connection()]


@case
def no_ip_options_are_present():
    return [sock.getsockopt(IPPROTO_IP, socket.IP_OPTIONS, 40) for sock in connection()]


@case
def congestion_control_by_name():
    client, _ = connection()
    results = [outcome(client.setsockopt, IPPROTO_TCP, socket.TCP_CONGESTION, name) for name in (b"reno", b"no such")]
    return results, client.getsockopt(IPPROTO_TCP, socket.TCP_CONGESTION, 16)


@case
def tcp_info_follows_the_state():
    def reaches(sock, state):
        return eventually(lambda: sock.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 1)[0] == state)

    established, fin_wait2, closed, close_wait, listening = 1, 5, 7, 8, 10
    server, client, accepted = three_kinds()
    seen = [reaches(server, listening), reaches(client, established), reaches(accepted, established)]
    client.shutdown(SHUT_WR)
    seen += [reaches(client, fin_wait2), reaches(accepted, close_wait)]
    accepted.shutdown(SHUT_WR)
    return seen, reaches(client, closed), reaches(accepted, closed)


@case
def options_outlast_the_connection():
    client, accepted = connection()
    client.setsockopt(IPPROTO_TCP, socket.TCP_NODELAY, 1)
    reset(accepted)
    ready(client, 0)
    return all_of(client), outcome(client.setsockopt, IPPROTO_IP, socket.IP_TTL, 3)


SMALL_SEND, SMALL_RECEIVE = (SOL_SOCKET, socket.SO_SNDBUF, 4096), (SOL_SOCKET, socket.SO_RCVBUF, 4096)


def small_connections():
    """Writers and readers whose buffers were set before, after and by inheritance."""
    early = three_kinds(SMALL_SEND, SMALL_RECEIVE)[1:]
    inherited = three_kinds(SMALL_SEND, SMALL_RECEIVE)[:0:-1]
    # A window that was offered cannot be taken back, so it is the listener whose receive buffer is set late.
    server = serving()
    server.setsockopt(*SMALL_RECEIVE)
    late = client_of(server), server.accept()[0]
    late[0].setsockopt(*SMALL_SEND)
    return early, inherited, late


@case
def small_buffers_hold_a_writer_back():
    def ahead(writer):
        total = 0
        while polled(writer, POLLOUT, GLANCE):
            total += writer.send(bytes(16384), socket.MSG_DONTWAIT)
        return total

    return [ahead(writer) < 192 << 10 for writer, _ in small_connections()]


@case(needs="preload")
def small_buffers_hold_back_a_writer_that_does_not_poll():
    def ahead(writer):
        total = 0
        for _ in range(3):
            while isinstance(sent := outcome(writer.send, bytes(16384), socket.MSG_DONTWAIT), int):
                total += sent
            time.sleep(GLANCE)
        return total

    return [ahead(writer) < 256 << 10 for writer, _ in small_connections()]


@case
def a_small_buffer_becomes_writable_after_any_write():
    client, accepted = connection()
    client.setsockopt(SOL_SOCKET, socket.SO_SNDBUF, 65536)
    received, seen = in_thread(read_all, accepted), set()
    with open(sys.executable, "rb") as source:
        writes = [lambda size=size: client.sendall(bytes(size)) for size in (36544, *[1] * 40, 73088)]
        for write in *writes, lambda: os.sendfile(client.fileno(), source.fileno(), 0, 1 << 17):
            write(), time.sleep(0.002), seen.add(ready(client, POLLOUT))
    client.close()
    return list(seen), len(received())


@case(needs="preload")
def the_user_timeout_ends_a_connection_whose_peer_takes_nothing():
    option = IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 700
    plain, timed, (late, _) = serving(), serving(option), connection()
    late.setsockopt(*option), kept.append(client_of(timed))
    writers = client_of(plain, option), late, timed.accept()[0]
    results = [in_thread(writer.sendall, bytes(64 << 20)) for writer in writers]
    return [result() for result in results]
