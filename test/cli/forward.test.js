import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { ECHO, echoServer, transfer } from "../support/echo.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import { host, QUICIFY, servingHost } from "../support/processes.js";
import { startSshd } from "../support/sshd.js";

const TOOLS = needsNamespaces("/usr/bin/python3", "nc");

async function forwarding(machine, ...args) {
  const forward = machine.startQuicify(["forward", ...args]);
  await forward.waitFor(/"forwarding"/);
  return forward;
}

/** The last line of a client that runs `steps` on `s`, its TCP connection to the port. */
async function ending(netns, port, steps) {
  const script = `import socket\ns = socket.create_connection(("127.0.0.1", ${port}))\n${steps}`;
  const { stdout, stderr } = await netns.run(["/usr/bin/python3", "-Sc", script], { check: false });
  return (stdout + stderr).trim().split("\n").at(-1);
}

test("to-quic carries TCP clients to a hooked server, through a drain", TOOLS, async (t) => {
  const netns = await namespace(t);
  const machine = await servingHost(t, { netns });
  const [forward] = await Promise.all([
    forwarding(machine, "to-quic", 8007, "localhost:7"),
    forwarding(machine, "to-quic", 8009, "127.0.0.1:9"),
    echoServer(machine, 7),
  ]);
  assert.match(await ending(netns, 8009, "s.recv(1)"), /^ConnectionResetError/);
  const running = await transfer(netns, "127.0.0.1", 8007);
  forward.child.kill("SIGTERM");
  await forward.waitFor(/"draining"/);
  await running.finish();
  assert.equal((await forward.exited).status, 0);
  assert.ok(!netns.hasPort(7, "tcp"));
});

test("from-quic carries hooked clients to a TCP service, and passes on its refusal", TOOLS, async (t) => {
  const netns = await namespace(t);
  const machine = await servingHost(t, { netns });
  await forwarding(machine, "from-quic", 8007, 7);
  const refused = await machine.run([...ECHO, "stream", "127.0.0.1", 8007], { check: false });
  assert.equal(refused.stdout, "client: ECONNREFUSED\n");
  await echoServer(netns, 7);
  await (await transfer(machine, "::1", 8007)).finish();
  const taken = await machine.quicify(["forward", "from-quic", 8007, 7], { check: false });
  assert.match(taken.stderr, /^quicify: cannot bind UDP \[::\]:8007: .*EADDRINUSE/);
});

test("half-closes and resets cross two forwards as they cross TCP", TOOLS, async (t) => {
  const netns = await namespace(t);
  const machine = host(t, { netns });
  const service = `import socket, struct
listener = socket.create_server(("127.0.0.1", 7))
print("listening", flush=True)
while True:
    with listener.accept()[0] as c:
        if c.recv(1) == b"r": c.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        else: c.sendall(b"%d" % len(c.makefile("rb").read()))`;
  await Promise.all([
    netns.start(["/usr/bin/python3", "-Sc", service]).waitFor(/listening/),
    forwarding(machine, "from-quic", 8000, 7),
    forwarding(machine, "to-quic", 8007, "127.0.0.1:8000"),
  ]);
  const cases = {
    "s.sendall(b'c' * 20000001); s.shutdown(socket.SHUT_WR); print(s.makefile().read())": /^20000000$/,
    "s.sendall(b'r'); s.recv(1)": /^ConnectionResetError/,
  };
  for (const [steps, expected] of Object.entries(cases)) {
    for (const port of [7, 8007]) assert.match(await ending(netns, port, steps), expected);
  }
});

test("stdio carries a stream whole, and its status tells a cut or refused one", TOOLS, async (t) => {
  const netns = await namespace(t);
  const machine = await servingHost(t, { netns });
  await echoServer(machine, 7);
  const input = randomBytes(3 << 20).toString("hex");
  assert.ok((await machine.quicify(["forward", "stdio", "localhost:7"], { input })).stdout === input);
  const refused = await machine.quicify(["forward", "stdio", "::1:9"], { check: false });
  assert.deepEqual([refused.status, /nothing has UDP port \[::1\]:9/.test(refused.stderr)], [1, true]);

  const cut = machine.startQuicify(["forward", "stdio", "127.0.0.1:7"]);
  cut.child.stdin.write("first");
  await cut.waitFor(/first/);
  for (const signal of ["SIGTERM", "SIGINT"]) machine.server.child.kill(signal);
  assert.deepEqual([(await cut.exited).status, /was cut/.test(cut.stderr)], [1, true]);
  netns.assertNoTcp();
});

test("stdio is a ProxyCommand for SSH", needsNamespaces("/usr/sbin/sshd", "ssh"), async (t) => {
  const netns = await namespace(t);
  const machine = await servingHost(t, { netns });
  const ssh = (await startSshd(t, machine, { LANG: "C" })).split(" ");
  const proxy = `ProxyCommand=${QUICIFY} forward stdio %h:%p`;
  const env = { QUICIFY_HOME: machine.home };
  assert.equal(
    (await netns.run([...ssh, "-o", proxy, "127.0.0.1", "rev"], { env, input: "abc\n" })).stdout,
    "cba\n",
  );
  netns.assertNoTcp();
});
