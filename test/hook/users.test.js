// Who may use a server, and which servers a program will use.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { namespace } from "../support/netns.js";
import { ROOT, tempFolder } from "../support/processes.js";
import { asUser, bridge, needsPython, python } from "./support.js";

const EXCHANGE = "print(outcome(lambda: (ends := connection())[0].send(b'x') and ends[1].recv(1)))";

async function printedAs(netns, socket, user, source, ...settings) {
  const hook = [`LD_PRELOAD=${ROOT}build/libquicify.so`, `QUICIFY_HOOK_SOCKET=${socket}`, ...settings];
  return (await netns.run([...asUser(user), "env", ...hook, ...python(source)])).stdout.trim();
}

describe("users", { concurrency: true, ...needsPython("setpriv") }, () => {
  test("by default only the server's own user may use it", async (t) => {
    const { netns, socket, home, server } = await bridge(t);
    fs.chmodSync(home, 0o755);
    assert.equal(fs.statSync(socket).mode & 0o777, 0o600);
    assert.equal(await printedAs(netns, socket, 65534, EXCHANGE), "EACCES");
    // The server's own check holds even where the file's mode does not.
    fs.chmodSync(socket, 0o666);
    assert.equal(
      await printedAs(netns, socket, 65534, EXCHANGE, `QUICIFY_HOOK_PASS=${"A".repeat(32)}`),
      "EACCES",
    );
    await server.waitFor(/user 65534 may not use this server.*--allow-user/);
    const unblocked =
      "s = tcp(blocking=False); outcome(s.connect, (LOOPBACK, 80)); ready(s, POLLIN); print(error_of(s))";
    assert.equal(await printedAs(netns, socket, 65534, unblocked), "EACCES");
  });

  test("--allow-user admits that user, who gains no port", async (t) => {
    const machine = await bridge(t, { flags: ["--allow-user", "nobody"] });
    const { netns, socket, home } = machine;
    fs.chmodSync(home, 0o755);
    assert.equal(await printedAs(netns, socket, 65534, EXCHANGE), "b'x'");
    assert.equal(await printedAs(netns, socket, 12345, EXCHANGE), "EACCES");

    await machine
      .start(python("s = serving(REUSE_PORT, at=(LOOPBACK, 7000)); print('listening'); signal.pause()"))
      .waitFor(/listening/);
    const listenAt = (port) =>
      `print(outcome(lambda: serving(REUSE_PORT, REUSE_ADDRESS, at=(LOOPBACK, ${port}))))`;
    assert.equal(await printedAs(netns, socket, 65534, listenAt(80)), "EACCES");
    assert.equal(await printedAs(netns, socket, 65534, listenAt(7000)), "EADDRINUSE");
    assert.equal(
      await printedAs(netns, socket, 65534, listenAt(8080), "QUICIFY_HOOK_QUIC_PORTS=8080=80"),
      "EACCES",
    );
    assert.equal(
      await printedAs(netns, socket, 65534, listenAt(8080), "QUICIFY_HOOK_QUIC_PORTS=8080=7000"),
      "EADDRINUSE",
    );
  });

  test("a program does not hand its sockets to a stranger's server", async (t) => {
    const netns = await namespace(t);
    const shared = tempFolder(t);
    fs.chmodSync(shared, 0o1777);
    const socket = path.join(shared, "q.sock");
    const stranger = netns.start([
      ...asUser(65534),
      ...python(`
      server = socket.socket(socket.AF_UNIX)
      server.bind(${JSON.stringify(socket)}), server.listen(), print("listening")
      print(server.accept()[0].recv(999))`),
    ]);
    await stranger.waitFor(/listening/);
    assert.equal(
      await printedAs(netns, socket, undefined, "print(outcome(tcp().connect, (LOOPBACK, 80)))"),
      "EACCES",
    );
    assert.equal((await stranger.exited).stdout, "listening\nb''\n");
  });

  test("a server does not lend its network namespace", async (t) => {
    const { socket, server } = await bridge(t);
    const source = "print(outcome(tcp().connect, (LOOPBACK, 80)), outcome(serving))";
    assert.equal(await printedAs(await namespace(t), socket, undefined, source), "ENETDOWN ENETDOWN");
    await server.waitFor(/another network namespace/);
  });
});
