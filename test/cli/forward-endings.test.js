// How connections end across `forward`. Random sequences of calls are in ../hook/relays.test.js.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { bridge, needsPython, python } from "../hook/support.js";
import { QUICIFY } from "../support/processes.js";

/** Port 7002 leads through two forwards to port 7000. */
async function twoForwards(t) {
  const machine = await bridge(t);
  const forwards = [
    ["from-quic", 7001, 7000],
    ["to-quic", 7002, "127.0.0.1:7001"],
  ].map((words) => machine.startQuicify(["forward", ...words]));
  await Promise.all(forwards.map((forward) => forward.waitFor(/"forwarding"/)));
  return { machine, forwards };
}

const withConnections = (source) =>
  python(`
  server = serving(REUSE_ADDRESS, at=(LOOPBACK, 7000))
  def through(port):
      return socket.create_connection((LOOPBACK, port)), server.accept()[0]
  ${source.trim()}`);

const ENDINGS = {
  "bytes and then a reset never read as an end": [
    `def cut(client, service):
      service.send(bytes(1000)), reset(service)
      return len(client.recv(1000, socket.MSG_WAITALL)), outcome(client.recv, 1)
  seen = {cut(*through(port)[::order]) for order in (1, -1) for _ in range(50)}`,
    "{(1000, 'ECONNRESET')}",
  ],
  "an early answer comes before the reset": [
    `def refuse(client, service):
      writing = in_thread(client.sendall, bytes(60 << 20))
      service.recv(100_000, socket.MSG_WAITALL), service.send(b"too large"), service.close()
      return writing() in ("ECONNRESET", "EPIPE"), client.recv(99)
  seen = {refuse(*through(port)[::order]) for order in (1, -1) for _ in range(5)}`,
    "{(True, b'too large')}",
  ],
  "a writer that never reads still learns of a close": [
    `client, service = through(port)
  fill(service), service.close()
  seen = outcome(client.sendall, bytes(1 << 31)) in ("ECONNRESET", "EPIPE")`,
    "True",
  ],
  "an urgent byte keeps its mark": [
    `client, service = through(port)
  client.send(b"ab!", socket.MSG_OOB), ready(service, POLLPRI)
  seen = service.recv(1, socket.MSG_OOB), service.recv(2, socket.MSG_WAITALL)`,
    "(b'!', b'ab')",
  ],
};

describe("forward", { concurrency: true, ...needsPython("ss") }, () => {
  test("endings cross two forwards as they cross TCP", async (t) => {
    const { machine } = await twoForwards(t);
    for (const [name, [source, expected]] of Object.entries(ENDINGS)) {
      await t.test(name, async () => {
        for (const port of [7000, 7002]) {
          const { stdout } = await machine.netns.run(
            withConnections(`port = ${port}\n  ${source}\n  print(seen)`),
          );
          assert.equal(stdout.trim(), expected);
        }
      });
    }
  });

  test("its TCP sockets keep alive, and are reset if it is killed", async (t) => {
    const { machine, forwards } = await twoForwards(t);
    const program = machine.netns.start(
      withConnections(`ends = through(7002)
  ends[0].send(b"x"), ends[1].recv(1), print("ready")
  print([outcome(end.recv, 1) for end in ends])`),
    );
    await program.waitFor(/ready/);
    for (const which of ["sport = :7002", "dport = :7000"]) {
      await machine.netns.sh(
        `until ss -Htno state established '${which}' | grep -q keepalive; do sleep 0.1; done`,
      );
    }
    for (const forward of forwards) forward.child.kill("SIGKILL");
    assert.equal((await program.exited).stdout, "ready\n['ECONNRESET', 'ECONNRESET']\n");
  });

  test("a first burst of clients that outnumber its descriptors waits, and none is reset", async (t) => {
    const { machine, forwards } = await twoForwards(t);
    const source = withConnections(`import resource
  forward = ${forwards[1].child.pid}
  limit = len(os.listdir(f"/proc/{forward}/fd")) + 20
  resource.prlimit(forward, resource.RLIMIT_NOFILE, (limit, limit))
  os.kill(forward, signal.SIGSTOP)
  clients = [socket.create_connection((LOOPBACK, 7002)) for _ in range(40)]
  os.kill(forward, signal.SIGCONT)
  def greet():
      while True:
          with server.accept()[0] as peer: peer.send(b"x")
  in_thread(greet)
  def hear(client):
      with client: return outcome(client.recv, 1)
  print({hear(client) for client in clients})`);
    assert.equal((await machine.netns.run(source)).stdout, "{b'x'}\n");
  });

  test("stdio takes files and pipes, and exits with 0 only if all was delivered", async (t) => {
    const machine = await bridge(t);
    await machine.start(
      python(`
        def serve(port, answer):
            server = serving(at=(LOOPBACK, port))
            while True:
                with server.accept()[0] as peer: outcome(answer, peer)
        in_thread(serve, 1, lambda peer: peer.sendall(b"%d" % len(read_all(peer))))
        in_thread(serve, 2, lambda peer: (peer.shutdown(socket.SHUT_WR), peer.recv(1 << 20, socket.MSG_WAITALL)))
        in_thread(serve, 3, lambda peer: peer.sendall(bytes(20 << 20)))
        signal.pause()`),
    );
    for (const port of [1, 2, 3]) await machine.netns.waitForPort(port);
    const upload = path.join(machine.home, "upload");
    fs.writeFileSync(upload, Buffer.alloc(20 << 20));
    const scripts = {
      "stdio 1 <upload >answer; cat answer": /^status 0\n20971520$/,
      "cat upload | stdio 1 2>/dev/null | cat": /^20971520$/,
      "stdio 2 <upload": /was cut\nstatus 1\n$/,
      "stdio 3 </dev/null | (sleep 0.5; wc -c)": /^status 0\n20971520\n$/,
      "stdio 3 </dev/null >/dev/full": /cannot write to standard output: .*ENOSPC.*\nstatus 1\n$/,
      "stdio 3 </dev/null | head -c1 >/dev/null": /status 1\n$/,
      // What follows in the same pipe must find it blocking again.
      "(stdio 1 </dev/null; cat upload) | (sleep 0.5; wc -c)": /^status 0\n20971521\n$/,
    };
    for (const [script, expected] of Object.entries(scripts)) {
      const stdio = `stdio() { ${QUICIFY} forward stdio 127.0.0.1:$1 && echo status 0 >&2 || echo status $? >&2; }`;
      const options = { cwd: machine.home, env: { QUICIFY_HOME: machine.home } };
      assert.match(
        (await machine.netns.sh(`exec 2>&1; ${stdio}; ${script}`, options)).stdout,
        expected,
        script,
      );
    }
    machine.netns.assertNoTcp();
  });

  test("stdio leaves alone what it shares with its caller: open files, terminal modes and ignored signals", async (t) => {
    const machine = await bridge(t);
    await machine.start(
      python(`
        server = serving(at=(LOOPBACK, 1))
        def echo(peer):
            with peer:
                while data := peer.recv(99): peer.send(data)
        while True: in_thread(outcome, echo, server.accept()[0])`),
    );
    await machine.netns.waitForPort(1);
    const source = `
      import subprocess, termios
      for number in signal.SIGHUP, signal.SIGINT, signal.SIGQUIT: signal.signal(number, signal.SIG_IGN)
      master, terminal = os.openpty()
      ours, theirs = (end.detach() for end in socket.socketpair())
      reader, writer = os.pipe()
      def start(stdin, stdout):
          command = [${JSON.stringify(QUICIFY)}, "forward", "stdio", "127.0.0.1:1"]
          return subprocess.Popen(command, stdin=stdin, stdout=stdout, stderr=terminal)
      def echoes(into, out_of):
          os.write(into, b"x\\n")
          return select.select([out_of], [], [], 20)[0] and os.read(out_of, 9) == b"x\\n"
      routes = {start(terminal, writer): (master, reader), start(theirs, theirs): (ours, ours)}
      print([echoes(*ends) for ends in routes.values()], [os.get_blocking(fd) for fd in (terminal, writer, theirs)])
      for proxy in routes:
          for number in signal.SIGHUP, signal.SIGINT, signal.SIGQUIT: proxy.send_signal(number)
      print([echoes(*ends) for ends in routes.values()])
      modes = termios.tcgetattr(terminal)
      modes[3] &= ~termios.ECHO
      termios.tcsetattr(terminal, termios.TCSANOW, modes)
      print([proxy.terminate() or proxy.wait() for proxy in routes], termios.tcgetattr(terminal) == modes)`;
    const { stdout } = await machine.netns.run(python(source), { env: { QUICIFY_HOME: machine.home } });
    assert.equal(stdout, "[True, True] [True, True, True]\n[True, True]\n[1, 1] True\n");
    machine.netns.assertNoTcp();
  });
});
