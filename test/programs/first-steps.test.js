// The launch scripts with the programs that a new user tries first.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ECHO, echoServer, statusOf } from "../support/echo.js";
import { linkedNamespaces, namespace, needsNamespaces } from "../support/netns.js";
import { servingHost } from "../support/processes.js";

const TOOLS = needsNamespaces("nc", "telnet", "curl", "iperf3", "/usr/bin/python3");

async function converse(t, client, server, address) {
  await t.test("nc -l with telnet", async () => {
    const nc = server.start(["nc", "-l", 10_000]);
    await server.netns.waitForPort(10_000);
    const telnet = client.start(["telnet", address, 10_000]);
    await telnet.waitFor(/Connected to/);
    telnet.child.stdin.write("from telnet\n");
    nc.child.stdin.write("from nc\n");
    await Promise.all([nc.waitFor(/from telnet/), telnet.waitFor(/from nc/)]);
    await telnet.stop();
    assert.equal((await nc.exited).status, 0);
  });

  await t.test("curl against nc", async () => {
    const input = "HTTP/1.1 200 OK\r\nContent-Length: 15\r\n\r\nmessage from nc";
    const nc = server.start(["nc", "-l", 10_001], { input });
    await server.netns.waitForPort(10_001);
    const { stdout } = await client.run(["curl", "-sS", "--noproxy", "*", `${address}:10001/path`]);
    assert.equal(stdout, "message from nc");
    assert.match((await nc.exited).stdout, /^GET \/path HTTP\/1.1/);
  });

  await t.test("iperf3, in both directions", async () => {
    const iperf = server.start(["iperf3", "-s4", "--forceflush"]);
    for (const [round, direction] of [[], ["-R"]].entries()) {
      await iperf.waitFor(new RegExp(`test #${round + 1}`));
      const { end } = JSON.parse(
        (await client.run(["iperf3", "-Jc", address, "-n", "128M", ...direction])).stdout,
      );
      // The receiver stops counting when the sender has written all, and some is still on its way then.
      assert.ok(end.sum_sent.bytes >= 128 << 20, `sent ${end.sum_sent.bytes}`);
      assert.ok(end.sum_received.bytes >= 100 << 20, `received ${end.sum_received.bytes}`);
    }
  });

  await t.test("an echo server on protocol 123456, with nc", async () => {
    await server
      .start([...ECHO, "serve", 10_002, 123_456], { flags: ["-q", "2,1,123456"] })
      .waitFor(/listening/);
    assert.equal((await client.run(["nc", "-N", address, 10_002], { input: "again\n" })).stdout, "again\n");
  });

  for (const { netns } of [client, server]) netns.assertNoTcp();
}

test("on one host, with no set-up", TOOLS, async (t) => {
  const machine = await servingHost(t, { netns: await namespace(t) });
  await converse(t, machine, machine, "localhost");
});

test("between two hosts, once each trusts the other", TOOLS, async (t) => {
  const [near, far] = await Promise.all(
    (await linkedNamespaces(t)).map((netns) => servingHost(t, { netns })),
  );
  await echoServer(far, 7);
  const attempt = async () => (await near.run([...ECHO, "stream", "10.0.0.2", 7], { check: false })).stdout;
  assert.equal(await attempt(), "client: EACCES\n");
  await near.trust(far, "10.0.0.2");
  assert.equal(await attempt(), "client: EACCES\n");
  const kinds = (await statusOf(near)).failures.map(({ kind }) => kind);
  assert.deepEqual(kinds, ["they-distrust", "we-distrust"]);
  await far.trust(near);
  await converse(t, near, far, "10.0.0.2");
});
