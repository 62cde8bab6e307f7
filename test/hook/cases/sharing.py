"""A listening socket that several processes hold, and long queues."""
from kit import *


def bound():
    sock = tcp((SOL_SOCKET, socket.SO_REUSEADDR, 1))
    sock.bind((LOOPBACK, 0))
    return sock


def worker(job):
    """Runs `job` in a child, whose status is then its result."""
    pid = os.fork()
    if pid == 0:
        try:
            os._exit(job() or 0)
        finally:
            os._exit(99)
    return pid


def status_of(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def greet(server):
    server.accept()[0].sendall(b"hello")


@case
def workers_listen_at_the_same_moment():
    saw = set()
    for _ in range(10):
        server, (wait, start) = bound(), os.pipe()

        def job():
            os.read(wait, 1)
            server.listen(8)
            greet(server)
            return server.getsockopt(SOL_SOCKET, socket.SO_REUSEADDR)

        workers = [worker(job) for _ in range(4)]
        os.write(start, bytes(4))
        heard = []
        while len(heard) < 4:
            client = tcp()
            if outcome(client.connect, server.getsockname()) is None:
                heard.append(read_all(client))
        saw.update(heard, map(status_of, workers))
    return sorted(map(str, saw))


@case
def threads_listen_at_the_same_moment():
    server, results = bound(), []
    threads = [threading.Thread(target=lambda: results.append(outcome(server.listen, 8))) for _ in range(4)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    client = client_of(server)
    greet(server)
    return results, read_all(client)


@case
def clients_queue_between_workers_while_the_parent_holds_the_socket():
    server = bound()
    status_of(worker(lambda: server.listen(8)))
    time.sleep(GLANCE)
    clients = [client_of(server) for _ in range(3)]
    # The first listens again, the second only accepts, and the third is the parent.
    status_of(worker(lambda: server.listen(8) or greet(server)))
    status_of(worker(lambda: greet(server)))
    greet(server)
    return [outcome(read_all, client) for client in clients]


@case
def a_shared_listener_ends_with_its_last_holder():
    server = bound()
    address = server.getsockname()
    status_of(worker(lambda: server.listen(8)))
    queued, taken = client_of(server), outcome(tcp((SOL_SOCKET, socket.SO_REUSEADDR, 1)).bind, address)
    server.close()
    return taken, outcome(tcp().connect, address), outcome(queued.recv, 1)


@case
def a_process_that_listens_and_never_accepts_takes_no_client():
    server, (wait, start) = bound(), os.pipe()
    pid = worker(lambda: os.read(wait, 1) and server.listen(8) or os.write(start, b"xx") and [greet(server) for _ in range(6)] and 0)
    server.listen(8)
    os.write(start, b"x")
    eventually(lambda: count_of(wait) == 2)
    return [read_all(client_of(server)) for _ in range(6)], status_of(pid)


@case
def a_shutdown_stops_the_listener_for_every_process():
    server, (wait, start) = bound(), os.pipe()
    pid = worker(lambda: server.listen(8) or os.write(start, b"x") and outcome(server.accept) == "EINVAL")
    os.read(wait, 1)
    server.listen(8)
    server.shutdown(socket.SHUT_RD)
    return status_of(pid)


@case
def a_long_queue_is_accepted_in_order_without_a_pause():
    server = serving(backlog=400)
    ports = [kept.append(client_of(server)) or kept[-1].getsockname()[1] for _ in range(300)]
    server.setblocking(False)
    accepted = [outcome(lambda: server.accept()[1][1]) for _ in range(301)]
    return accepted[:300] == ports, accepted[300], ready(server, POLLIN, 0)
