import platform
import resource
import subprocess
import sys
import tempfile
from kit import *
from socket import IPPROTO_IP, IPPROTO_TCP, SHUT_WR

NOBODY = 65534


def works(server):
    """Makes every kind of call on a new connection."""
    client = client_of(server)
    accepted, peer = server.accept()
    accepted.setsockopt(IPPROTO_IP, socket.IP_TTL, 7), client.send(b"x")
    return peer == client.getsockname(), accepted.recv(1), accepted.getsockopt(IPPROTO_IP, socket.IP_TTL)


@case
def duplicates_made_before_connecting_follow():
    server, client = serving(), tcp()
    copies = [os.dup(client.fileno()), os.dup2(client.fileno(), 200), fcntl.fcntl(client, fcntl.F_DUPFD, 300)]
    socket.socket(fileno=copies.pop(0)).connect(server.getsockname())
    for fd in client.fileno(), *copies:
        os.write(fd, b"x")
    inheritable = [os.get_inheritable(fd) for fd in (client.fileno(), *copies)]
    client.close(), [os.close(fd) for fd in copies]
    return inheritable, read_all(server.accept()[0])


@case
def duplicates_made_before_listening_follow():
    server = tcp()
    copy = server.dup()
    server.bind((LOOPBACK, 0)), server.listen(), server.close()
    return works(copy)


@case
def duplicates_share_options_and_status():
    client, _ = connection()
    copy = socket.socket(fileno=os.dup(client.fileno()))
    copy.setsockopt(IPPROTO_TCP, socket.TCP_NODELAY, 1), copy.setsockopt(IPPROTO_IP, socket.IP_TTL, 3), copy.setblocking(False)
    return client.getsockopt(IPPROTO_TCP, socket.TCP_NODELAY), client.getsockopt(IPPROTO_IP, socket.IP_TTL), os.get_blocking(client.fileno())


@case
def several_epoll_sets_keep_their_registrations():
    server, client = serving(), tcp()
    copy, watches = client.dup(), [select.epoll() for _ in range(4)]
    watches[0].register(client, select.EPOLLOUT), watches[0].register(copy, select.EPOLLIN)
    watches[1].register(client, select.EPOLLOUT), watches[1].modify(client, select.EPOLLIN | select.EPOLLONESHOT)
    watches[2].register(client, select.EPOLLIN), watches[2].unregister(client)
    watches[3].register(copy, select.EPOLLIN | select.EPOLLET)
    client.connect(server.getsockname())
    accepted = server.accept()[0]
    accepted.send(b"x"), ready(client, POLLIN)
    names = {client.fileno(): "client", copy.fileno(): "copy"}
    return [sorted((names[fd], mask) for fd, mask in watch.poll(0)) for watch in watches * 2]


@case
def a_registration_survives_a_refusal():
    server, client, watch = serving(), tcp(), select.epoll()
    watch.register(client, select.EPOLLIN)
    refused = outcome(client.connect, dead_address())
    client.connect(server.getsockname())
    accepted = server.accept()[0]
    return refused, watch.poll(0), accepted.send(b"x"), [mask for _, mask in watch.poll(PATIENCE)]


@case
def a_reused_number_inherits_no_registration():
    server, watch = serving(), select.epoll()
    with tcp() as old:
        watch.register(old, select.EPOLLOUT)
    client = client_of(server)
    return watch.poll(0), outcome(watch.unregister, client)


@case
def a_high_descriptor_number():
    resource.setrlimit(resource.RLIMIT_NOFILE, (4000, 4000))
    server, watch = serving(), select.epoll()
    client = socket.socket(fileno=os.dup2((low := tcp()).fileno(), 3999))
    low.close(), watch.register(client, select.EPOLLOUT)
    client.connect(server.getsockname())
    return watch.poll(PATIENCE)


@case
def a_connection_lasts_until_its_last_holder_closes():
    client, accepted = connection()
    reader, writer = os.pipe()
    child = in_child(lambda: os.read(reader, 1) and client.send(b"child"))
    client.close()
    return ready(accepted, POLLIN, GLANCE), os.write(writer, b"."), read_all(accepted), child()


@case
def a_shutdown_in_a_child_ends_it_for_all():
    client, accepted = connection()
    return in_child(lambda: client.shutdown(SHUT_WR))(), accepted.recv(1), outcome(client.send, b"x")


@case
def as_the_standard_streams_of_a_spawned_program():
    client, accepted = connection()
    actions = [(os.POSIX_SPAWN_DUP2, accepted.fileno(), fd) for fd in (0, 1)]
    pid = os.posix_spawn("/bin/sh", ["sh", "-c", "exec tr a-z A-Z"], os.environ, file_actions=actions)
    accepted.close(), client.send(b"shout"), client.shutdown(SHUT_WR)
    return read_all(client), os.waitpid(pid, 0)[1]


@case
def an_unconnected_socket_and_its_epoll_set_pass_through_exec():
    server, client, watch = serving(), tcp((IPPROTO_TCP, socket.TCP_NODELAY, 1)), select.epoll()
    watch.register(client, select.EPOLLIN)
    source = f"""
import select, socket
client = socket.socket(fileno={client.fileno()})
client.connect({server.getsockname()})
events = select.epoll.fromfd({watch.fileno()}).poll()
client.send(repr((events[0][1], client.getsockopt(6, socket.TCP_NODELAY), client.recv(1))).encode())"""
    child = subprocess.Popen([sys.executable, "-Sc", source], pass_fds=[client.fileno(), watch.fileno()])
    client.close()
    accepted = server.accept()[0]
    return accepted.send(b"x"), read_all(accepted), child.wait()


@case
def a_listener_in_transit_keeps_its_queue():
    server, (near, far) = serving(), socket.socketpair()
    address = server.getsockname()
    socket.send_fds(near, [b"."], [server.fileno()]), server.close()
    client = socket.create_connection(address)
    server = socket.socket(fileno=socket.recv_fds(far, 1, 1)[1][0])
    return server.accept()[1] == client.getsockname(), works(server)


@case
def close_range_takes_nothing_that_is_needed():
    server = serving()
    works(server)
    return c_outcome("close_range", server.fileno() + 1, ~0, 0), works(server), works(serving())


@case
def nothing_is_left_open_whatever_the_outcome():
    before = os.listdir("/proc/self/fd")
    with serving() as server:
        works(server), outcome(lambda: serving(at=server.getsockname())), outcome(tcp().connect, ("192.0.2.1", 1))
        outcome(tcp().connect, (LOOPBACK, 1)), outcome(tcp(blocking=False).connect, (LOOPBACK, 1))
    return os.listdir("/proc/self/fd") == before


@case(needs="root")
def after_a_chroot_and_a_change_of_user():
    server = serving(at=(LOOPBACK, 81))
    with tempfile.TemporaryDirectory() as empty:
        os.chdir(empty)
    os.chroot(".")
    os.setuid(NOBODY)
    return works(server), works(serving()), outcome(lambda: serving(at=(LOOPBACK, 82)))


@case(needs="root")
def a_program_started_as_another_user():
    server = serving()
    source = f"import socket; socket.create_connection({server.getsockname()}).send(b'hello')"
    return subprocess.call(["/usr/bin/python3", "-Sc", source], user=NOBODY, cwd="/"), read_all(server.accept()[0])


@case
def calls_by_number():
    names = "socket", "bind", "listen", "getsockname", "connect", "accept4", "setsockopt", "getsockopt", "sendto", "shutdown"
    numbers = {"x86_64": (41, 49, 50, 51, 42, 288, 54, 55, 44, 48), "aarch64": (198, 200, 201, 204, 203, 242, 208, 209, 206, 210)}
    table = dict(zip(names, numbers[platform.machine()]))

    def call(name, *arguments):
        wide = [ctypes.c_long(value) if isinstance(value, int) else value for value in arguments]
        return c_outcome("syscall", ctypes.c_long(table[name]), *wide)

    server, client = (call("socket", AF_INET, socket.SOCK_STREAM, 0) for _ in range(2))
    name, size, value = ctypes.create_string_buffer(16), ctypes.c_int(16), ctypes.c_int(1)
    seen = [call("bind", server, packed((LOOPBACK, 0)), 16), call("listen", server, 1)]
    seen += [call("getsockname", server, name, ctypes.byref(size)), call("connect", client, name, 16)]
    accepted = call("accept4", server, 0, 0, 0)
    seen += [call("setsockopt", client, IPPROTO_TCP, socket.TCP_NODELAY, ctypes.byref(value), 4)]
    seen += [call("getsockopt", accepted, SOL_SOCKET, socket.SO_DOMAIN, ctypes.byref(value), ctypes.byref(size)), value.value]
    seen += [call("sendto", client, b"x", 1, 0, name, 16), call("shutdown", client, SHUT_WR), call("listen", -1, 1)]
    return seen, os.read(accepted, 1), os.read(accepted, 1)
