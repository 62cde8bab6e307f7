// What programs see when their server dies, and when the next one starts.
import assert from "node:assert/strict";
import fs from "node:fs";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { until } from "../support/processes.js";
import { bridge, needsPython, printed, python } from "./support.js";

// A blocking, a level-triggered and an edge-triggered listener, and two workers on one more. Each counts its
// wake-ups, and tells its client the number.
const LISTENERS = python(`
  def serve(server, mask):
      watch, wakes = select.epoll(), 0
      if mask:
          server.setblocking(False), watch.register(server, mask)
      while True:
          wakes += 1
          if mask:
              watch.poll()
          while not isinstance(accepted := outcome(server.accept), str):
              accepted[0].send(str(wakes).encode()), accepted[0].close()
          assert accepted == "EAGAIN", accepted

  masks = 0, select.EPOLLIN, select.EPOLLIN | select.EPOLLET, select.EPOLLIN
  servers = [serving(at=(LOOPBACK, 80 + index)) for index in range(4)]
  os.setuid(65534)
  for server, mask in [*zip(servers, masks), (servers[3], select.EPOLLIN)]:
      in_child(lambda: serve(server, mask))
  print("listening")
  signal.pause()`);

const VISIT = `
  def visit(port):
      eventually(lambda: not isinstance(kept.append(outcome(socket.create_connection, (LOOPBACK, port))) or kept[-1], str))
      return int(read_all(kept[-1]))
  print(max(visit(port) for port in range(80, 84)))`;

function keeperOf(server) {
  const children = fs
    .readFileSync(`/proc/${server.pid}/task/${server.pid}/children`, "utf8")
    .trim()
    .split(" ");
  return Number(
    children.find((pid) => fs.readFileSync(`/proc/${pid}/comm`, "utf8").startsWith("quicify-keeper")),
  );
}

function hasEnded(pid) {
  try {
    return /\) Z/.test(fs.readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return true;
  }
}

describe("the loss of the server", { concurrency: true, ...needsPython() }, () => {
  test("a killed server resets every connection, however it was used", async (t) => {
    const machine = await bridge(t);
    const program = machine.start(
      python(`
      idle, used, bulk, half_closed, unread = (connection() for _ in range(5))
      used[0].send(b"x"), used[1].recv(1)
      in_thread(bulk[0].sendall, bytes(4 << 20)), bulk[1].recv(4 << 20, socket.MSG_WAITALL)
      half_closed[0].shutdown(socket.SHUT_WR), half_closed[1].recv(1)
      unread[0].send(b"unread"), ready(unread[1], POLLIN)
      connecting = client_of(server := full_listener(), blocking=False)
      blocked = in_thread(tcp().connect, server.getsockname())
      print("ready")
      ends = [*idle, *used, *bulk, half_closed[0]]
      print({outcome(os.read, end.fileno(), 1) for end in ends}, unread[1].recv(9), outcome(unread[1].recv, 1))
      print("err" in ready(connecting, POLLIN), blocked(), outcome(tcp().connect, (LOOPBACK, 80)))`),
    );
    await program.waitFor(/ready/);
    await machine.server.stop("SIGKILL");
    const { stdout } = await program.exited;
    assert.equal(stdout, "ready\n{'ECONNRESET'} b'unread' ECONNRESET\nTrue ENETDOWN ENETDOWN\n");
  });

  test("reads, writes and the common options do not wait for the server", async (t) => {
    const machine = await bridge(t);
    const source = `
      client, accepted = connection()
      accepted.send(b"early"), ready(client, POLLIN)
      os.kill(${machine.server.pid}, signal.SIGSTOP)
      client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1), client.setsockopt(SOL_SOCKET, socket.SO_KEEPALIVE, 1)
      print(client.recv(9), client.send(b"late"), client.getpeername()[0], client.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY))
      os.kill(${machine.server.pid}, signal.SIGCONT)
      print(accepted.recv(9))`;
    assert.equal(await printed(machine, source), "b'early' 4 127.0.0.1 1\nb'late'");
  });

  test("listeners sleep through restarts, and the keeper ends with them", async (t) => {
    const machine = await bridge(t);
    const program = machine.start(LISTENERS);
    await program.waitFor(/listening/);
    for (const [round, signal] of ["SIGKILL", "SIGTERM"].entries()) {
      const keeper = keeperOf(machine.server);
      await machine.server.stop(signal);
      assert.equal(machine.netns.hasPort(80), false);
      await machine.startServer();
      assert.ok(Number(await printed(machine, VISIT)) <= round + 2);
      await until(() => hasEnded(keeper), "the old keeper's end");
    }
    const keeper = keeperOf(machine.server);
    await machine.server.stop("SIGKILL");
    process.kill(-program.pid, "SIGKILL");
    await until(() => hasEnded(keeper), "the last keeper's end");
    machine.netns.assertNoTcp();
  });

  test("listeners come back even if the keeper died too, and do not spin meanwhile", async (t) => {
    const machine = await bridge(t);
    const program = machine.start(LISTENERS.map((part) => part.replace("os.setuid(65534)", "")));
    await program.waitFor(/listening/);
    process.kill(keeperOf(machine.server), "SIGKILL");
    const start = Date.now();
    await machine.server.stop("SIGKILL");
    await sleep(300);
    await machine.startServer();
    const wakes = Number(await printed(machine, VISIT));
    assert.ok(wakes <= (Date.now() - start) / 100 + 3, `${wakes} wake-ups`);
    machine.netns.assertNoTcp();
  });
});
