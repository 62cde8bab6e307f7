// What a listener does that the kernel on one host cannot show. cases/sharing.py has the rest.
import assert from "node:assert/strict";
import { test } from "node:test";
import { hostOf } from "../launch/users.js";
import { linkedNamespaces } from "../support/netns.js";
import { servingHost, until } from "../support/processes.js";
import { asUser, needsPython, python } from "./support.js";

test(
  "queued connections leave the user free to pass descriptors",
  needsPython("setpriv", "prlimit"),
  async (t) => {
    const machine = await hostOf(t, "nobody");
    const busy = machine.start(
      python(`
    servers = [serving(backlog=128) for _ in range(7)]
    clients = [client_of(server) for server in servers for _ in range(100)]
    print("queued")
    input()
    print(len([server.accept()[0].close() for server in servers for _ in range(100)]), "accepted")`),
    );
    await busy.waitFor(/queued/);
    const pass = python(
      "print(outcome(socket.send_fds, *(kept.extend(socket.socketpair()) or kept[:1]), [b'x'], [0]))",
    );
    assert.equal(
      (await machine.netns.run([...asUser("nobody"), "prlimit", "--nofile=600", ...pass])).stdout,
      "1\n",
    );
    busy.child.stdin.end("\n");
    await busy.waitFor(/700 accepted/);
    machine.netns.assertNoTcp();
  },
);

test(
  "a shared listener takes no TCP client, and comes back whole with the next server",
  needsPython(),
  async (t) => {
    const machine = await hostOf(t, "root");
    const program = machine.start(
      python(`
    server = tcp((SOL_SOCKET, socket.SO_REUSEADDR, 1))
    server.bind((LOOPBACK, 7000))
    for _ in range(3):
        if os.fork() == 0:
            server.listen(8)
            os.write(1, b"+")
            server.accept()[0].sendall(b"hello")
            os._exit(0)
    input()
    print([read_all(client_of(server)) for _ in range(3)])`),
    );
    await program.waitFor(/\+\+\+/);
    assert.equal(
      (await machine.netns.run(python("print(outcome(tcp().connect, (LOOPBACK, 7000)))"))).stdout,
      "ECONNREFUSED\n",
    );
    await machine.server.stop("SIGKILL");
    await machine.startServer();
    await machine.netns.waitForPort(7000);
    program.child.stdin.end("\n");
    await program.waitFor(/\[b'hello', b'hello', b'hello'\]/);
  },
);

test("accept waits until the client has heard the answer", needsPython("nft", "tc"), async (t) => {
  const [near, far] = await linkedNamespaces(t);
  const [client, server] = await Promise.all([near, far].map((netns) => servingHost(t, { netns })));
  await Promise.all([client.trust(server, "10.0.0.2"), server.trust(client)]);
  // So slow a link has a round trip of several milliseconds for any packet.
  await near.sh(
    "tc qdisc add dev veth0 root tbf rate 200kbit burst 1600 latency 5s peakrate 201kbit mtu 1600 mpu 1500",
  );
  const listener = server.start(
    python(`
    server = serving(at=("10.0.0.2", 7000))
    print("listening")
    kept.append(server.accept()), input()
    eventually(lambda: struct.unpack_from("I", server.getsockopt(6, socket.TCP_INFO, 32), 24)[0] == 1)
    print("answered, and ready:", ready(server, POLLIN, GLANCE) or "no")
    print(server.accept()[0].recv(5))`),
  );
  await listener.waitFor(/listening/);
  const dialer = client.start(
    python(`
    kept.append(socket.create_connection(("10.0.0.2", 7000))), kept[0].send(b"x"), print("first"), input()
    socket.create_connection(("10.0.0.2", 7000)).send(b"hello")`),
  );
  await dialer.waitFor(/first/);
  await until(
    async () =>
      /"sockets":\s*\[\s*\{[^}]*"bytesReceived":\s*5/.test(
        (await server.quicify(["status", "-u", server.socket, "--json"])).stdout,
      ),
    "the first byte",
  );
  await near.sh(
    "nft 'add table ip t; add chain ip t in { type filter hook input priority 0; policy drop; }'",
  );
  listener.child.stdin.end("\n");
  dialer.child.stdin.end("\n");
  assert.equal((await listener.waitFor(/and ready: (\w+)/))[1], "no");
  await near.sh("nft delete table ip t");
  await listener.waitFor(/b'hello'/);
});
