import resource
from kit import *
from socket import IPPROTO_TCP, SHUT_RD, SHUT_WR, SO_ACCEPTCONN, SO_RCVTIMEO


def queue_of(server):
    return struct.unpack_from("II", server.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 104), 24)


@case
def connections_come_in_order():
    server = serving()
    clients = [client_of(server) for _ in range(20)]
    return [server.accept()[1] for _ in clients] == [client.getsockname() for client in clients]


@case
def the_queue_holds_one_more_than_the_backlog():
    server = serving(backlog=3)
    clients = [client_of(server) for _ in range(4)]
    late = client_of(server, blocking=False)
    held = ready(late, POLLOUT, GLANCE), queue_of(server)
    server.listen(10)
    return len(clients), held, ready(late, POLLOUT), eventually(lambda: queue_of(server) == (5, 10))


@case
def a_long_queue():
    resource.setrlimit(resource.RLIMIT_NOFILE, (2000, 2000))
    server = serving(backlog=1000)
    clients = [client_of(server) for _ in range(700)]
    return [server.accept()[1] for _ in clients] == [client.getsockname() for client in clients]


@case
def a_queue_longer_than_the_limit_on_open_files():
    server = serving(backlog=100)
    resource.setrlimit(resource.RLIMIT_NOFILE, (40, 2000))
    if os.getuid() == 0:
        os.setuid(65534)
    for _ in range(80):
        with client_of(server) as client:
            client.send(b"x")
    return [read_all(server.accept()[0]) for _ in range(80)], resource.getrlimit(resource.RLIMIT_NOFILE)


@case
def a_listener_is_readable_only_with_a_client_and_never_writable():
    server, everything = serving(), POLLIN | POLLOUT | POLLPRI | POLLRDHUP
    idle, client = ready(server, everything, GLANCE), client_of(server)
    return idle, ready(server, everything), server.accept()[1] == client.getsockname(), ready(server, everything, 0)


@case
def each_client_is_an_edge():
    server, watch = serving(blocking=False), select.epoll()
    watch.register(server, select.EPOLLIN | select.EPOLLET)
    return [(kept.append(client_of(server)), len(watch.poll(PATIENCE)), len(watch.poll(0))) for _ in range(3)]


@case
def flags():
    server, seen = serving(blocking=False), []
    for asked in 0, socket.SOCK_CLOEXEC, socket.SOCK_NONBLOCK, socket.SOCK_CLOEXEC | socket.SOCK_NONBLOCK:
        kept.append(client_of(server))
        ready(server, POLLIN)
        fd = c_outcome("accept4", server.fileno(), None, None, asked)
        seen.append((os.get_inheritable(fd), os.get_blocking(fd)))
    return seen, c_outcome("accept4", server.fileno(), None, None, 1)


@case
def the_lowest_free_descriptor_is_used():
    server = serving()
    hole, client = os.open(os.devnull, os.O_RDONLY), client_of(server)
    os.close(hole)
    return server.accept()[0].fileno() == hole, client.fileno() > hole


@case
def the_last_free_descriptor_is_enough():
    server = serving()
    client = client_of(server)
    ready(server, POLLIN)
    os.close(free := os.dup(0))
    resource.setrlimit(resource.RLIMIT_NOFILE, (free + 1, free + 1))
    accepted = server.accept()[0]
    return accepted.send(b"x"), client.recv(1), c_outcome("accept", server.fileno(), None, None)


@case
def a_receive_timeout_ends_the_wait():
    server = serving(timeout(SO_RCVTIMEO, 0.05))
    return c_outcome("accept", server.fileno(), None, None)


@case
def a_signal_that_restarts_does_not_end_the_wait():
    server = serving()
    address = server.getsockname()
    connected = in_child(lambda: time.sleep(GLANCE) or tcp().connect(address))
    signals_every(0.01, restart=True)
    return isinstance(c_outcome("accept", server.fileno(), None, None), int), connected()


@case
def threads_share_a_listener():
    server = serving()
    waits = [in_thread(lambda: server.accept()[0].recv(1)) for _ in range(8)]
    for n in range(8):
        client_of(server).send(bytes([n]))
    return sorted(wait() for wait in waits)


@case
def a_client_that_has_gone_is_still_accepted():
    server = serving()
    with client_of(server) as polite:
        polite.send(b"bye")
    reset(client_of(server))
    return read_all(server.accept()[0]), outcome(server.accept()[0].recv, 1)


@case
def shutdown_stops_a_listener_until_it_listens_again():
    server = tcp(REUSE_ADDRESS)
    server.bind((LOOPBACK, 20001))
    server.listen()
    queued = client_of(server)
    ready(server, POLLIN)
    seen = [server.shutdown(SHUT_WR), server.getsockopt(SOL_SOCKET, SO_ACCEPTCONN), server.shutdown(SHUT_RD)]
    seen += [server.getsockopt(SOL_SOCKET, SO_ACCEPTCONN), outcome(server.accept), outcome(queued.recv, 1)]
    seen += [outcome(tcp().connect, server.getsockname())]
    server.listen()
    return seen, client_of(server).send(b"x"), server.accept()[0].recv(1)


@case
def calls_that_do_not_fit_the_socket():
    server = serving()
    client, accepted = client_of(server), server.accept()[0]
    on_listener = outcome(server.connect, dead_address()), outcome(server.getpeername), outcome(server.bind, (LOOPBACK, 0))
    on_ends = [(outcome(end.accept), outcome(end.listen), outcome(end.bind, (LOOPBACK, 0))) for end in (client, accepted)]
    return on_listener, on_ends, outcome(accepted.connect, dead_address()), outcome(client.shutdown, 7)


@case
def reuseport_members_come_and_go():
    first = serving(REUSE_PORT)
    address = first.getsockname()
    second = serving(REUSE_PORT, at=address)
    outsider = outcome(lambda: serving(REUSE_ADDRESS, at=address))
    first.close()
    clients = [client_of(second) for _ in range(10)]
    return outsider, [second.accept()[1] for _ in clients] == [client.getsockname() for client in clients]


@case
def workers_each_listen_on_one_bound_socket():
    shared = tcp(REUSE_ADDRESS)
    shared.bind((LOOPBACK, 0))
    reader, writer = os.pipe()

    def worker():
        shared.listen()
        os.write(writer, b".")
        return shared.accept()[0].send(b"x")

    waits = []
    for _ in range(2):
        waits.append(in_child(worker))
        os.read(reader, 1)
    seen = []
    for _ in waits:
        seen.append(read_all(client_of(shared)))
    return seen, [wait() for wait in waits]
