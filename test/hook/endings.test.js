// Endings that take a second host, or a server that is draining or dead, under both hooks.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { linkedNamespaces } from "../support/netns.js";
import { servingHost } from "../support/processes.js";
import { bridge, needsPython, printed, python } from "./support.js";

async function twoHosts(t) {
  const [near, far] = await Promise.all(
    (await linkedNamespaces(t)).map((netns) => servingHost(t, { netns })),
  );
  await Promise.all([near.trust(far, "10.0.0.2"), far.trust(near, "10.0.0.1")]);
  return { near, far };
}

const TIMERS = `
  from socket import IPPROTO_TCP
  KEEP_ALIVE = [(SOL_SOCKET, socket.SO_KEEPALIVE, 1)]
  KEEP_ALIVE += [(IPPROTO_TCP, name, 1) for name in (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT)]
  def tuned(sock, *options):
      for option in options:
          sock.setsockopt(*option)
      return sock
  def errors(*sockets):
      return [ready(sock, POLLIN) and error_of(sock) for sock in sockets]`;

describe("endings", { concurrency: true, ...needsPython("tc", "nft") }, () => {
  for (const hook of ["preload", "syscall"]) {
    const flags = ["--hook", hook];

    test(`${hook}: a silent peer times out the sockets that asked for it, and no other`, async (t) => {
      const { near, far } = await twoHosts(t);
      const listener = far.start(
        python(`${TIMERS}
  server = serving(*KEEP_ALIVE, at=("", 80))
  print("listening")
  sockets = [server.accept()[0] for _ in range(6)]
  for sock in sockets[1:]:
      tuned(sock, (SOL_SOCKET, socket.SO_KEEPALIVE, 0))
  reset(sockets.pop()), print(errors(sockets[0]), ready(sockets[1], POLLIN, 0))`),
        { flags },
      );
      await listener.waitFor(/listening/);
      const client = near.start(
        python(`${TIMERS}
  def dial(*options):
      (sock := tcp(*options)).connect(("10.0.0.2", 80))
      return sock
  early, late, busy = dial(*KEEP_ALIVE), tuned(dial(), *KEEP_ALIVE), dial()
  undone, plain, cut = tuned(dial(*KEEP_ALIVE), (SOL_SOCKET, socket.SO_KEEPALIVE, 0)), dial(), dial()
  print(errors(cut)), input()
  tuned(busy, (IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000)).send(b"query")
  print(errors(early, busy), outcome(late.recv, 1), [ready(sock, POLLIN, 0) for sock in (undone, plain)])`),
        { flags },
      );
      await client.waitFor(/\]/);
      for (const { netns } of [near, far]) await netns.sh("tc qdisc add dev veth0 root pfifo limit 0");
      client.child.stdin.write("\n");
      const read = hook === "preload" ? "ETIMEDOUT" : "ECONNRESET";
      const { stdout } = await client.exited;
      assert.equal(stdout, `['ECONNRESET']\n['ETIMEDOUT', 'ETIMEDOUT'] ${read} ['', '']\n`);
      assert.equal((await listener.exited).stdout, "listening\n['ETIMEDOUT'] \n");
    });

    test(`${hook}: a reset reaches a draining server, also behind its successor`, async (t) => {
      const machine = await bridge(t);
      const program = machine.start(
        python(`
        pairs = connection(), connection()
        for round, (client, accepted) in enumerate(pairs):
            print("round", round), input()
            client.send(b"half"), reset(client)
            print(accepted.recv(9), outcome(accepted.recv, 1))`),
        { flags },
      );
      await program.waitFor(/round 0/);
      const draining = machine.server;
      draining.child.kill("SIGTERM");
      await draining.waitFor(/draining/);
      program.child.stdin.write("\n");
      await program.waitFor(/round 1/);
      await machine.startServer();
      program.child.stdin.write("\n");
      const { stdout } = await program.exited;
      assert.equal(stdout, "round 0\nb'half' ECONNRESET\nround 1\nb'half' ECONNRESET\n");
      assert.equal((await draining.exited).status, 0);
    });
  }

  test("a killed server's reset is not used up by a write or a short read", async (t) => {
    const machine = await bridge(t);
    const program = machine.start(
      python(`
      (writer, _), (reader, feeder) = kept.append(connection()) or kept[0], connection()
      reader.setsockopt(SOL_SOCKET, socket.SO_RCVLOWAT, 99), feeder.send(b"half"), ready(reader, POLLIN)
      results = in_thread(writer.send, bytes(64 << 20)), in_thread(reader.recv, 999)
      time.sleep(0.5), print("ready")
      print(results[0]() > 0, results[1](), outcome(writer.recv, 1), outcome(reader.recv, 1))`),
    );
    await program.waitFor(/ready/);
    await machine.server.stop("SIGKILL");
    assert.equal((await program.exited).stdout, "ready\nTrue b'half' ECONNRESET ECONNRESET\n");
  });

  test("a reset reaches a server that has no free descriptor", async (t) => {
    const machine = await bridge(t);
    const source = `
      import resource
      pid, pairs = ${machine.server.pid}, [connection() for _ in range(2)]
      for client, accepted in pairs:
          used = {int(name) for name in os.listdir(f"/proc/{pid}/fd")}
          resource.prlimit(pid, resource.RLIMIT_NOFILE, (min(set(range(999)) - used),) * 2)
          began = time.monotonic()
          reset(client), print(outcome(accepted.recv, 1), time.monotonic() - began < 15)`;
    assert.equal(await printed(machine, source), "ECONNRESET True\nECONNRESET True");
  });

  test("room comes in small steps, until bytes have left fast", async (t) => {
    const machine = await bridge(t);
    const source = `
      client, accepted = connection()
      def step():
          os.kill(${machine.server.pid}, signal.SIGSTOP), time.sleep(0.1)
          total = 0
          while isinstance(sent := outcome(client.send, bytes(16384), socket.MSG_DONTWAIT), int):
              total += sent
          os.kill(${machine.server.pid}, signal.SIGCONT)
          return len(accepted.recv(total, socket.MSG_WAITALL)) >> 10
      first, reading = step(), in_thread(accepted.recv, 16 << 20, socket.MSG_WAITALL)
      for _ in range(256):
          client.sendall(bytes(65536))
      reading(), print(first <= 160, step() > 320)`;
    assert.equal(await printed(machine, source), "True True");
  });

  test("keep-alive that is set after a fallback times the TCP connection out", async (t) => {
    const machine = await bridge(t);
    const source = `${TIMERS}
  client, accepted = connection()
  tuned(client, *KEEP_ALIVE), client.getsockopt(IPPROTO_TCP, socket.TCP_INFO, 1)
  os.system("nft 'add table ip t; add chain ip t c { type filter hook input priority 0; policy drop; }'")
  print(outcome(client.recv, 1))`;
    const flags = ["--only", "connect:1-65535", "--fallback", "tcp"];
    assert.equal((await machine.run(python(source), { flags })).stdout, "ETIMEDOUT\n");
  });

  test("the peer sees the source address that a client bound", async (t) => {
    const { near, far } = await twoHosts(t);
    await near.netns.sh("ip address add 10.0.0.7/24 dev veth0");
    const listener = far.start(
      python(`
      server = serving(at=("", 80))
      print("listening"), print([server.accept()[1][0] for _ in range(3)])`),
    );
    await listener.waitFor(/listening/);
    await near.run(
      python(`
      for source in "", "10.0.0.7", "10.0.0.1":
          socket.create_connection(("10.0.0.2", 80), source_address=(source, 0))`),
    );
    assert.match((await listener.exited).stdout, /\['10.0.0.1', '10.0.0.7', '10.0.0.1'\]/);
  });
});
