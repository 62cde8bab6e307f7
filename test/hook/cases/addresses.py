from kit import *
from socket import AF_INET6, IPPROTO_IP, IPPROTO_IPV6, IPV6_V6ONLY, SHUT_RDWR, SHUT_WR

DUAL = (IPPROTO_IPV6, IPV6_V6ONLY, 0)


def hosts(client, accepted):
    agree = client.getsockname()[1] == accepted.getpeername()[1] and client.getpeername()[1] == accepted.getsockname()[1]
    return agree, [name()[0] for end in (client, accepted) for name in (end.getsockname, end.getpeername)]


@case
def every_form_reaches_a_dual_stack_listener():
    server, seen = serving(DUAL, family=AF_INET6, at=("::", 0)), []
    for host in "127.0.0.1", "127.9.8.7", "0.0.0.0", "::1", "::", "::ffff:127.0.0.3":
        client = tcp(family=AF_INET6 if ":" in host else AF_INET)
        client.connect((host, server.getsockname()[1]))
        seen.append(hosts(client, server.accept()[0]))
    return seen


@case
def a_listener_on_a_mapped_address():
    server = serving(DUAL, family=AF_INET6, at=("::ffff:127.0.0.4", 0))
    client = socket.create_connection(("127.0.0.4", server.getsockname()[1]))
    return server.getsockname()[0], hosts(client, server.accept()[0])


@case
def an_ipv6_only_client_cannot_reach_ipv4():
    client, server = tcp((IPPROTO_IPV6, IPV6_V6ONLY, 1), family=AF_INET6), serving()
    return outcome(client.connect, ("::ffff:127.0.0.1", server.getsockname()[1]))


@case
def an_ipv6_address_without_its_scope_field():
    server, client = serving(family=AF_INET6, at=("::1", 0)), tcp(family=AF_INET6)
    address = struct.pack("=H", AF_INET6) + server.getsockname()[1].to_bytes(2, "big") + bytes(19) + b"\1"
    return c_outcome("connect", client.fileno(), address, 24), hosts(client, server.accept()[0])


@case
def a_client_binds_an_address_without_a_port():
    ip_bind_address_no_port = 24
    server, client = serving(), tcp((IPPROTO_IP, ip_bind_address_no_port, 1))
    client.bind(("127.0.0.6", 0))
    before = client.getsockname()
    client.connect(server.getsockname())
    return before, hosts(client, server.accept()[0])


@case
def a_client_port_is_free_at_once_after_a_reset():
    server, seen = serving(), []
    for _ in range(10):
        client = tcp()
        client.bind(("0.0.0.0", 20002))
        client.connect(server.getsockname())
        accepted, peer = server.accept()
        taken = outcome(tcp().bind, ("0.0.0.0", 20002))
        reset(client)
        seen.append((peer, taken, outcome(accepted.recv, 1)))
    return seen


@case
def a_listener_port_is_free_at_once_for_any_address():
    return [serving(at=(host, 20003)).close() for host in (LOOPBACK, "0.0.0.0", "127.0.0.2") * 7]


@case
def reuseaddr_does_not_share_a_listening_port():
    first, second = tcp(REUSE_ADDRESS), tcp(REUSE_ADDRESS)
    for sock in first, second:
        sock.bind((LOOPBACK, 20004))
    first.listen()
    later = [outcome(tcp(REUSE_ADDRESS).bind, (host, 20004)) for host in (LOOPBACK, "0.0.0.0", "127.0.0.2")]
    return outcome(second.listen), later, first.getsockopt(*REUSE_ADDRESS[:2])


@case
def two_addresses_share_a_port_number():
    servers = [serving(at=(host, 20005)) for host in ("127.0.0.2", "127.0.0.3")]
    return [hosts(client_of(server), server.accept()[0]) for server in servers]


@case
def a_foreign_address_cannot_be_bound():
    return outcome(tcp().bind, ("192.0.2.1", 0)), outcome(tcp().bind, ("192.0.2.1", 20006))


@case
def address_buffers_of_every_size():
    server, seen = serving(at=(LOOPBACK, 20007)), []
    for size in 0, 1, 4, 15, 16, 17, 128, -1:
        room, length = ctypes.create_string_buffer(b"#" * 128), ctypes.c_int(size)
        seen.append((c_outcome("getsockname", server.fileno(), room, ctypes.byref(length)), length.value, room.raw[:20]))
    client, room, length = client_of(server), ctypes.create_string_buffer(b"#" * 8), ctypes.c_int(2)
    c_outcome("accept", server.fileno(), room, ctypes.byref(length))
    return seen, room.raw, length.value, c_outcome("getpeername", client.fileno(), room, None)


@case
def the_peer_is_known_until_the_connection_is_over():
    def known(sock):
        return outcome(lambda: sock.getpeername()[0]), sock.getsockname()[0]

    client, accepted = connection()
    client.shutdown(SHUT_RDWR)
    seen = [known(client), accepted.recv(1), known(accepted)]
    client, accepted = connection()
    client.shutdown(SHUT_WR), accepted.recv(1), accepted.close()
    seen += [ready(client, 0), known(client)]
    client, accepted = connection()
    reset(accepted)
    return seen, ready(client, 0), known(client), error_of(client), known(client), outcome(client.shutdown, SHUT_WR)
