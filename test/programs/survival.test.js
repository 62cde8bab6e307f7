// What happens to sockets when the network or a server fails. These tests mostly wait, so they run together.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { echoServer, pairedHosts, statusOf, transfer } from "../support/echo.js";
import { needsNamespaces } from "../support/netns.js";
import { tempFolder, until } from "../support/processes.js";

const TOOLS = needsNamespaces("nft", "nc", "curl", "/usr/bin/python3");
const MiB = 1 << 20;

/** Drops this share of the packets that arrive. */
function lose({ netns }, percent) {
  const input = `flush ruleset
    table inet faults { chain input { type filter hook input priority 0; numgen random mod 100 <= ${percent - 1} drop; }; }\n`;
  return netns.run(["nft", "-f", "-"], { input });
}

/** A hooked nc that has connected, echoed a line and fallen silent. */
async function idleSocket(near) {
  const script = `import socket
s = socket.create_connection(("10.0.0.2", 7))
s.sendall(b"echoed")
print(s.recv(9).decode(), flush=True)
s.recv(9)`;
  const client = near.start(["/usr/bin/python3", "-Sc", script]);
  await client.waitFor(/echoed/);
  return client;
}

describe("survival", { concurrency: true }, () => {
  test("24 MiB echo through 2% loss, a 20 s outage and a new client address", TOOLS, async (t) => {
    const { near, far } = await pairedHosts(t);
    // Without this, a whole batch of datagrams would cross the link, and be dropped, as one.
    for (const { netns } of [near, far]) await netns.sh("ip link set veth0 gso_max_segs 1");
    await Promise.all([echoServer(far, 7), lose(near, 2), lose(far, 2)]);
    const sent = randomBytes(24 * MiB);
    const copy = path.join(tempFolder(t), "copy");
    const nc = near.start(["sh", "-c", 'exec nc -N 10.0.0.2 7 >"$0"', copy]);
    const echoed = (size) =>
      until(
        () => fs.statSync(copy, { throwIfNoEntry: false })?.size >= size,
        () => nc.describe(),
      );

    nc.child.stdin.write(sent.subarray(0, 8 * MiB));
    await echoed(4 * MiB);
    await lose(far, 100);
    nc.child.stdin.write(sent.subarray(8 * MiB, 16 * MiB));
    await sleep(20_000);
    assert.ok(fs.statSync(copy).size <= 8 * MiB);
    await lose(far, 2);
    await echoed(12 * MiB);
    await near.netns.sh("ip address del 10.0.0.1/24 dev veth0; ip address add 10.0.0.9/24 dev veth0");
    nc.child.stdin.end(sent.subarray(16 * MiB));

    assert.equal((await nc.exited).status, 0);
    assert.ok(fs.readFileSync(copy).equals(sent));
    const [connection, ...others] = (await statusOf(far)).connections;
    assert.match(connection.remote, /^10\.0\.0\.9:/);
    assert.ok(connection.packetsLost > 100 && others.length === 0);
    for (const { netns } of [near, far]) netns.assertNoTcp();
  });

  test("when either server is killed, the other side's program gets ECONNRESET", TOOLS, async (t) => {
    const { near, far } = await pairedHosts(t);
    const echo = await echoServer(far, 7);
    await idleSocket(near);
    await near.server.stop("SIGKILL");
    await until(() => /server: ECONNRESET/.test(echo.stdout), "the listener's reset", 20_000);

    await near.startServer();
    const client = await idleSocket(near);
    await far.server.stop("SIGKILL");
    await until(() => /ConnectionResetError/.test(client.stderr), "the client's reset", 20_000);
  });

  test("where ICMP is filtered, a restarted server ends old sockets by stateless reset", TOOLS, async (t) => {
    const { near, far } = await pairedHosts(t);
    const input =
      "table ip quiet { chain input { type filter hook input priority 0; ip protocol icmp drop; }; }\n";
    await near.netns.run(["nft", "-f", "-"], { input });
    const echo = await echoServer(far, 7);
    const client = await idleSocket(near);
    await far.server.stop("SIGKILL");
    await echo.stop("SIGKILL");
    await far.startServer();
    await echoServer(far, 7);
    await client.waitFor(/ConnectionResetError/);
    await (await transfer(near, "10.0.0.2", 7)).finish();
  });

  test("an outage longer than --idle-timeout is an error, not an end of file", TOOLS, async (t) => {
    const { near, far } = await pairedHosts(t, { nearFlags: ["--idle-timeout", "6s", "--keep-alive", "1s"] });
    await echoServer(far, 7);
    const client = await idleSocket(near);
    await lose(far, 100);
    await client.waitFor(/TimeoutError|ConnectionResetError/);
  });

  for (const side of ["near", "far"]) {
    test(`a pause of the ${side} server during a connect makes no second connection`, TOOLS, async (t) => {
      const hosts = await pairedHosts(t, { farFlags: ["--metrics", "9464"] });
      const { near, far } = hosts;
      await echoServer(far, 7);
      await (await transfer(near, "10.0.0.2", 7)).finish();
      far.server.child.kill("SIGSTOP");
      const connecting = transfer(near, "10.0.0.2", 7);
      await until(async () => (await statusOf(near)).connections[0].sockets[0], "the dial");
      if (side === "near") near.server.child.kill("SIGSTOP");
      if (side === "near") far.server.child.kill("SIGCONT");
      await sleep(7000);
      hosts[side].server.child.kill("SIGCONT");
      await (await connecting).finish();
      const { stdout } = await far.netns.run(["curl", "-s", "--noproxy", "*", "127.0.0.1:9464/metrics"]);
      assert.match(stdout, /^quicify_sockets_opened_total{direction="in"} 2$/m);
    });
  }

  test("a new socket gets through when only the pooled connection's flow is dead", TOOLS, async (t) => {
    const { near, far } = await pairedHosts(t);
    await echoServer(far, 7);
    await (await transfer(near, "10.0.0.2", 7)).finish();
    const [, port] = (await statusOf(near)).connections[0].local.split(":");
    const input = `table ip nat0 { chain input { type filter hook input priority 0; udp sport ${port} drop; }; }\n`;
    await far.netns.run(["nft", "-f", "-"], { input });
    await (await transfer(near, "10.0.0.2", 7)).finish();
  });
});
