"""Seeded random sequences of calls on a listener and its connections.

    sequences.py record FIRST_SEED COUNT HOOK    prints what the kernel answers, as JSON
    sequences.py replay [LISTEN DIAL]            reads that, makes the same calls, and prints where they differ

With two ports, the listener takes the first and its clients dial the second, so that a relay can lie between.

After each call a record has the readiness and unread bytes of every socket. The replay waits for that same
state before it goes on, since the bridge takes longer than loopback to carry an effect across.
"""
import json
import random
import sys

sys.dont_write_bytecode = True
from kit import *
from socket import IPPROTO_IP, IPPROTO_TCP, SHUT_WR

STEPS = 40
OPTIONS = [(IPPROTO_TCP, socket.TCP_KEEPCNT), (SOL_SOCKET, socket.SO_KEEPALIVE), (IPPROTO_IP, socket.IP_TTL)]


class End:
    def __init__(self, sock):
        sock.setblocking(False)
        sock.setsockopt(IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.sock = sock
        self.peer_ended = self.shut = False

    def state(self):
        mask = polled(self.sock, POLLIN | POLLOUT | POLLRDHUP)
        # A known difference: TCP also flags an error for a reset that follows the peer's FIN.
        return event_names(mask & ~POLLERR if self.peer_ended else mask), count_of(self.sock)


class World:
    def __init__(self, seed, wraps_writes, ports=(0, 0)):
        self.chance = random.Random(seed)
        self.wraps_writes = wraps_writes
        self.server = serving(REUSE_ADDRESS, at=(LOOPBACK, ports[0]), blocking=False)
        self.address = LOOPBACK, ports[1] or self.server.getsockname()[1]
        self.ends, self.unaccepted, self.peers = [], [], {}

    def state(self):
        return [ready(self.server, POLLIN, 0), *(list(end.state()) for end in self.ends)]

    def step(self):
        """Makes one call, and returns its name and outcome."""
        on_ends = [self.send] * 5 + [self.receive] * 5 + [self.peek, self.shutdown, self.close, self.reset]
        on_ends += [self.duplicate, self.option, self.error, self.peer_name]
        if len(self.ends) < 2 or self.chance.random() < 0.1:
            call = self.accept if self.unaccepted and self.chance.random() < 0.8 else self.connect
            return call.__name__, outcome(call)
        call, index = self.chance.choice(on_ends), self.chance.randrange(len(self.ends))
        return f"{call.__name__} {index}", outcome(call, self.ends[index])

    def connect(self):
        sock = tcp(blocking=self.chance.random() < 0.5)
        outcome(sock.connect, self.address)
        end = End(sock)
        ready(end.sock, POLLOUT)
        self.peers[end] = None
        self.ends.append(end), self.unaccepted.append(end)
        # Behind a relay, a later client could otherwise overtake this one.
        eventually(lambda: self.queued() == len(self.unaccepted))

    def queued(self):
        return struct.unpack_from("I", self.server.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 32), 24)[0]

    def accept(self):
        client, end = self.unaccepted.pop(0), End(self.server.accept()[0])
        end.peer_ended = self.peers[client] == "ended"
        self.peers[client], self.peers[end] = end, client
        self.ends.append(end)

    def tell_peer_ended(self, end):
        if isinstance(peer := self.peers[end], End):
            peer.peer_ended = True
        else:
            self.peers[end] = "ended"

    def send(self, end):
        data = self.chance.randbytes(self.chance.choice([1, 1, 10, 300, 3000]))
        # Where writes are not wrapped, one that meets a reset fails with EPIPE: a known difference.
        if not self.wraps_writes and not end.peer_ended and polled(end.sock, 0) & POLLERR:
            return None
        # No one could see these arrive, so the replay could not wait for them.
        if end in self.unaccepted:
            return None
        fd = end.sock.fileno()
        write = self.chance.choice([end.sock.send, lambda data: os.write(fd, data), lambda data: os.writev(fd, [data])])
        return outcome(write, data), signal.sigtimedwait([signal.SIGPIPE], 0) is not None

    def receive(self, end):
        return end.sock.recv(self.chance.choice([1, 100, 10_000])).hex()

    def peek(self, end):
        return end.sock.recv(20, socket.MSG_PEEK).hex()

    def shutdown(self, end):
        # Whether a repeated shutdown fails depends on when the first is acknowledged. And as with a
        # send, the replay could not see one arrive before the accept.
        if not end.shut and end not in self.unaccepted:
            end.sock.shutdown(SHUT_WR)
            end.shut = True
            self.tell_peer_ended(end)

    def close(self, end):
        if count_of(end.sock) == 0 and not polled(end.sock, 0):
            self.tell_peer_ended(end)
        self.ends.remove(end)
        end.sock.close()

    def reset(self, end):
        self.ends.remove(end)
        reset(end.sock)

    def duplicate(self, end):
        with end.sock as old:
            end.sock = old.dup()

    def option(self, end):
        option, value = self.chance.choice(OPTIONS), self.chance.randrange(-2, 300)
        # A known difference: once a connection is over, the rarer options fall back to their defaults.
        if polled(end.sock, 0):
            return None
        return end.sock.getsockopt(*option), outcome(end.sock.setsockopt, *option, value)

    def error(self, end):
        error = error_of(end.sock)
        return None if end.peer_ended else error

    def peer_name(self, end):
        return end.sock.getpeername()[0]

    def finish(self):
        self.server.close()
        for end in self.ends:
            end.sock.close()


def record(seed, wraps_writes):
    world, steps = World(seed, wraps_writes), []
    for _ in range(STEPS):
        step, state = world.step(), None
        # Loopback is all but synchronous.
        while state != (state := world.state()):
            pass
        steps.append([*step, state])
    world.finish()
    return steps


def replay(seed, wraps_writes, steps, ports):
    world = World(seed, wraps_writes, ports)
    for index, (*expected, state) in enumerate(steps):
        step = json.loads(json.dumps(world.step()))
        if step != expected or not eventually(lambda: world.state() == state):
            calls = [name for name, *_ in steps[: index + 1]]
            return {"seed": seed, "calls": calls, "kernel": [expected, state], "bridge": [step, world.state()]}
    world.finish()
    return None


def main(mode, *arguments):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
    if mode == "record":
        first, count, wraps_writes = int(arguments[0]), int(arguments[1]), arguments[2:] == ("preload",)
        print(json.dumps([[seed, wraps_writes, record(seed, wraps_writes)] for seed in range(first, first + count)]))
    else:
        sequences, ports = json.load(sys.stdin), [int(port) for port in arguments] or (0, 0)
        difference = next(filter(None, (replay(*sequence, ports) for sequence in sequences)), None)
        print(json.dumps({"replayed": len(sequences), "difference": difference}))


main(*sys.argv[1:])
