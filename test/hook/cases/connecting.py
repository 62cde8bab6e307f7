import sys

from kit import *
from socket import AF_INET6, IPPROTO_IP, IPPROTO_TCP, MSG_FASTOPEN, SHUT_RDWR, SO_SNDTIMEO


@case
def refusal_leaves_the_socket_as_new():
    server, client = serving(), tcp((IPPROTO_TCP, socket.TCP_KEEPCNT, 3), (IPPROTO_IP, socket.IP_TTL, 9))
    refusals = [outcome(client.connect, dead_address()) for _ in range(3)]
    bound = outcome(client.bind, ("127.0.0.7", 0))
    client.connect(server.getsockname())
    options = client.getsockopt(IPPROTO_TCP, socket.TCP_KEEPCNT), client.getsockopt(IPPROTO_IP, socket.IP_TTL)
    return refusals, bound, server.accept()[1][0], options


@case
def calling_again_reports_success_once():
    server = serving()
    client = tcp(blocking=False)
    first = outcome(client.connect, server.getsockname())
    return first, ready(client, POLLOUT), [outcome(client.connect, server.getsockname()) for _ in range(3)]


@case
def calling_again_reports_a_refusal_and_then_starts_afresh():
    server, client, dead = serving(), tcp(blocking=False), dead_address()
    seen = [outcome(client.connect, dead), ready(client, POLLIN), outcome(client.connect, dead)]
    seen += [outcome(client.connect, dead), ready(client, POLLIN), error_of(client), outcome(client.connect, dead)]
    return seen, outcome(client.connect, server.getsockname()), ready(client, POLLOUT), error_of(client)


@case(needs="preload")
def a_refusal_reaches_a_read_or_a_write():
    seen = []
    for call in lambda s: s.recv(1), lambda s: os.read(s.fileno(), 1), lambda s: s.send(b"x"), lambda s: os.write(s.fileno(), b"x"):
        client = tcp(blocking=False)
        outcome(client.connect, dead_address())
        ready(client, POLLIN)
        seen.append([outcome(call, client), outcome(call, client), error_of(client)])
    return seen


@case
def while_connecting():
    server = full_listener()
    client = client_of(server, blocking=False)
    info = client.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 1)[0]
    seen = [ready(client, POLLIN | POLLOUT, GLANCE), outcome(client.send, b"x"), outcome(client.recv, 1), info]
    seen += [outcome(client.connect, server.getsockname()), outcome(client.getpeername), error_of(client)]
    seen += [client.getsockname()[0], outcome(client.listen), outcome(client.bind, (LOOPBACK, 0))]
    server.accept()
    return seen, ready(client, POLLIN | POLLOUT), client.getpeername() == server.getsockname(), client.send(b"x")


@case
def a_send_timeout_ends_the_wait_but_not_the_attempt():
    server = full_listener()
    client = tcp(timeout(SO_SNDTIMEO, 0.05))
    seen = [c_outcome("connect", client.fileno(), packed(server.getsockname()), 16) for _ in range(2)]
    server.accept()
    return seen, ready(client, POLLOUT), server.accept()[1] == client.getsockname()


@case
def a_signal_ends_the_wait_but_not_the_attempt():
    server, client = full_listener(), tcp()
    arguments = client.fileno(), packed(server.getsockname()), 16
    signals_every(0.05, restart=False)
    interrupted = c_outcome("connect", *arguments), c_outcome("connect", *arguments)
    stop_signals()
    server.accept()
    return interrupted, c_outcome("connect", *arguments), c_outcome("connect", *arguments), len(server.accept())


@case
def signals_that_restart_make_one_connection_each():
    server, clients = serving(), [tcp() for _ in range(40)]
    signals_every(0.0005, restart=True)
    results = {c_outcome("connect", client.fileno(), packed(server.getsockname()), 16) for client in clients}
    accepted = [server.accept() for _ in clients]
    stop_signals()
    same = sorted(peer for _, peer in accepted) == sorted(client.getsockname() for client in clients)
    return list(results), same, ready(server, POLLIN, GLANCE)


@case
def closing_while_connecting_leaves_no_trace():
    server, watch = full_listener(), select.epoll()
    client = client_of(server, blocking=False)
    watch.register(client, select.EPOLLOUT)
    client.close()
    server.accept()
    return watch.poll(GLANCE)


@case
def a_listener_that_closes_refuses_those_still_connecting():
    server = full_listener()
    client = client_of(server, blocking=False)
    ready(client, POLLOUT, GLANCE)
    server.close()
    return ready(client, POLLIN), error_of(client)


@case
def shutdown_abandons_the_attempt():
    client = client_of(server := full_listener(), blocking=False)
    return client.shutdown(SHUT_RDWR), "hup" in ready(client, POLLIN), outcome(client.getpeername), server.fileno() > 0


@case
def bad_addresses():
    good = packed(dead_address())
    wrong_family = struct.pack("=H", AF_INET6) + bytes(26)
    tries = (good, 4), (good, 0), (good, 200), (wrong_family, 28), (None, 16)
    return [c_outcome("connect", (sock := tcp()).fileno(), *arguments) for arguments in tries], sock.fileno() > 0


@case
def addresses_without_a_route():
    four = [outcome(tcp().connect, (host, 80)) for host in ("192.0.2.1", "224.0.0.1", "255.255.255.255")]
    six = [outcome(tcp(family=AF_INET6).connect, (host, 80)) for host in ("2001:db8::1", "ff02::1", "fe80::1")]
    return four, six, outcome(tcp().connect, (LOOPBACK, 0)), outcome(tcp(blocking=False).connect, ("192.0.2.1", 80))


@case
def an_unspecified_family_disconnects():
    server = serving()
    client, accepted = client_of(server), server.accept()[0]
    seen = c_outcome("connect", client.fileno(), bytes(16), 16), outcome(accepted.recv, 1), outcome(client.getpeername)
    return seen, outcome(client.connect, server.getsockname()), len(server.accept())


@case
def fast_open_by_sendto_and_sendmsg():
    server, first, second = serving((IPPROTO_TCP, socket.TCP_FASTOPEN, 5)), tcp(), tcp()
    sent = first.sendto(b"one", MSG_FASTOPEN, server.getsockname()), server.accept()[0].recv(3)
    again = outcome(first.sendto, b"x", MSG_FASTOPEN, server.getsockname())
    message = second.sendmsg([b"t", b"wo"], [], MSG_FASTOPEN, server.getsockname()), server.accept()[0].recv(3)
    return sent, again, message, outcome(tcp().sendto, b"x", MSG_FASTOPEN, dead_address())


@case
def fast_open_by_option():
    tcp_fastopen_connect = 30
    client = client_of(server := serving(), (IPPROTO_TCP, tcp_fastopen_connect, 1))
    return client.send(b"early"), server.accept()[0].recv(5)


@case
def select_sees_success_and_refusal():
    server, good, bad = serving(), tcp(blocking=False), tcp(blocking=False)
    outcome(good.connect, server.getsockname()), outcome(bad.connect, dead_address())
    return [[len(part) for part in select.select([s], [s], [s], PATIENCE)] + [error_of(s)] for s in (good, bad)]


@case
def threads_connect_at_once():
    server = serving(backlog=256)
    waits = [in_thread(lambda: [client_of(server) for _ in range(10)]) for _ in range(8)]
    accepted = [server.accept() for _ in range(80)]
    clients = [client for wait in waits for client in wait()]
    return {client.getsockname() for client in clients} == {peer for _, peer in accepted}


def hurry():
    """Connects in quick succession, after which the hook expects prompt answers."""
    with serving() as server:
        for _ in range(30):
            client_of(server).close()
            server.accept()[0].close()


@case
def a_slow_connect_after_quick_ones_is_interrupted_and_goes_on():
    seen = []
    for delay in (0.001, 0.05):
        server, client = full_listener(), tcp((IPPROTO_TCP, socket.TCP_NODELAY, 1))
        arguments = client.fileno(), packed(server.getsockname()), 16
        hurry()
        signals_every(delay, restart=False)
        interrupted = c_outcome("connect", *arguments)
        stop_signals()
        seen += [interrupted, ready(client, POLLOUT, GLANCE), outcome(client.getpeername)]
        server.accept()
        seen += [ready(client, POLLOUT), client.send(b"first"), client.getsockopt(IPPROTO_TCP, socket.TCP_NODELAY)]
        seen.append(server.accept()[0].recv(100))
    return seen


@case
def refusals_and_resets_after_quick_connects():
    server, client = serving(), tcp((IPPROTO_IP, socket.IP_TTL, 9))
    hurry()
    seen = [outcome(client.connect, dead_address()), outcome(client.connect, server.getsockname())]
    seen.append(client.getsockopt(IPPROTO_IP, socket.IP_TTL))
    reset(server.accept()[0])
    seen.append(outcome(client.recv, 1))
    server = full_listener()
    address = server.getsockname()
    hurry()
    in_child(lambda: time.sleep(GLANCE))
    server.close()
    return seen, outcome(tcp().connect, address)


@case(needs="preload")
def a_timed_connect_after_quick_ones_is_not_restarted():
    seen = []
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.siginterrupt(signal.SIGALRM, False)
    for _ in range(10):
        server, client = full_listener(), tcp(timeout(SO_SNDTIMEO, 0.9))
        arguments = client.fileno(), packed(server.getsockname()), 16
        hurry()
        # The second signal is for when the first comes before the call.
        signal.setitimer(signal.ITIMER_REAL, 0.001, GLANCE)
        start = time.monotonic()
        seen.append((c_outcome("connect", *arguments), time.monotonic() - start < GLANCE))
        stop_signals()
    return {error for error, _ in seen}, any(at_once for _, at_once in seen)


@case(needs="preload")
def another_thread_sees_a_connect_that_waits_after_quick_ones():
    def meddle(client):
        while not client.getsockname()[1] or open(f"/proc/self/task/{os.getpid()}/stat").read().split()[2] != "S":
            os.sched_yield()
        return ready(client, POLLOUT, 0), client.setsockopt(*REUSE_PORT), outcome(client.shutdown, SHUT_RDWR)

    seen = []
    for _ in range(5):
        server, client = full_listener(), tcp(timeout(SO_SNDTIMEO, 0.9))
        hurry()
        meddled = in_thread(meddle, client)
        seen.append((c_outcome("connect", client.fileno(), packed(server.getsockname()), 16), meddled()))
    return seen


@case(needs="root")
def each_connect_takes_the_route_of_its_moment():
    target = "198.51.100.78"
    netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)
    local, blackhole, unreachable, prohibit = 2, 6, 7, 8

    def attempt(kind, source=None):
        # RTM_NEWROUTE, to create or replace, with RTA_DST and perhaps RTA_PREFSRC and RTA_OIF.
        route = struct.pack("8BI", AF_INET, 32, 0, 0, 255, 3, 254 if source else 0, kind, 0)
        route += struct.pack("HH4s", 8, 1, socket.inet_aton(target))
        if source:
            route += struct.pack("HH4sHHi", 8, 7, socket.inet_aton(source), 8, 4, 1)
        netlink.send(struct.pack("IHHII", 16 + len(route), 24, 0x505, 0, 0) + route)
        assert netlink.recv(4096)[16:20] == bytes(4)
        client = tcp(blocking=False)
        return outcome(client.connect, (target, server.getsockname()[1])), client.getsockname()[0]

    server = serving(at=("0.0.0.0", 0))
    routes = [(local, "127.0.0.5"), (local, "127.0.0.6"), (unreachable,), (local, "127.0.0.7"), (prohibit,), (blackhole,)]
    return [attempt(*route) for route in routes * 3]


@case
def options_that_were_set_out_of_sight_hold():
    options = [NO_LINGER, (SOL_SOCKET, socket.SO_KEEPALIVE, struct.pack("i", 1)), timeout(socket.SO_RCVTIMEO, 0.5)]

    def through_a_passed_copy(client):
        sender, receiver = socket.socketpair()
        socket.send_fds(sender, [b"x"], [client.fileno()])
        with socket.socket(fileno=socket.recv_fds(receiver, 1, 1)[1][0]) as copy:
            for option in options:
                copy.setsockopt(*option)

    def in_a_spawned_program(client):
        client.set_inheritable(True)
        source = f"import socket; s = socket.socket(fileno={client.fileno()}); [s.setsockopt(*o) for o in {options}]"
        os.waitpid(os.posix_spawn(sys.executable, [sys.executable, "-SBc", source], os.environ), 0)

    seen = []
    for prepare in (through_a_passed_copy, in_a_spawned_program):
        server, client = serving(), tcp()
        prepare(client)
        client.connect(server.getsockname())
        accepted = server.accept()[0]
        seen += [client.getsockopt(level, name, len(value)) for level, name, value in options]
        client.close()
        seen.append(outcome(accepted.recv, 1))
    return seen


@case
def a_socket_without_options_has_the_hosts_defaults():
    names = [(IPPROTO_TCP, getattr(socket, f"TCP_{name}")) for name in "NODELAY CORK KEEPIDLE KEEPINTVL KEEPCNT".split()]
    names += [(IPPROTO_IP, socket.IP_TOS), REUSE_PORT[:2], REUSE_ADDRESS[:2]]
    server, shared = serving(), tcp()
    in_child(lambda: shared.setsockopt(IPPROTO_TCP, socket.TCP_CORK, 1))()
    shared.connect(server.getsockname())
    return [[client.getsockopt(*name) for name in names] for client in (client_of(server), shared)]


@case
def the_user_timeout_ends_a_connect_but_not_an_idle_connection():
    option = IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 2000
    server, full = serving(), full_listener()
    idle, waiting = client_of(server, option), client_of(full, option, blocking=False)
    seen = outcome(tcp(option).connect, full.getsockname()), ready(waiting, POLLOUT), error_of(waiting)
    return seen, idle.send(b"x"), server.accept()[0].recv(1)
