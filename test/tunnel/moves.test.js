// One socket's transfer, while the network changes under it. Its listener has closed, as `nc -l`'s does.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { link, needsNamespaces } from "../support/netns.js";
import { ROOT, until } from "../support/processes.js";
import { ALSO, FALLBACK, FAR, firewall, logged, NEAR, statusOf, twoHosts } from "./support.js";

const NEEDS = needsNamespaces("nft", "python3", "socat", "nc");
const PORT = 7000;
const DROP_UDP = "meta l4proto udp drop";

async function startTransfer({ near, far }, { upload = false, host = FAR } = {}) {
  const script = ["python3", `${ROOT}/test/tunnel/transfer.py`];
  const server = far.start([...script, "listen", host, PORT, upload ? "receive" : "send"], ALSO);
  await far.netns.waitForPort(PORT);
  const client = near.start([...script, "connect", host, PORT, upload ? "send" : "receive"], FALLBACK);
  const [sender, receiver] = upload ? [client, server] : [server, client];
  const reportOf = async (program) => {
    assert.equal((await program.exited).status, 0, program.describe());
    return JSON.parse(program.stdout.trim().split("\n").at(-1));
  };
  return {
    client,
    flows() {
      const before = receiver.stdout.length;
      return until(() => receiver.stdout.length > before + 1, receiver.describe);
    },
    async finish(t) {
      sender.child.stdin.end();
      const [sent, received] = await Promise.all([sender, receiver].map(reportOf));
      assert.equal(received.sum, sent.sum);
      t.diagnostic(`the longest pause was ${received.pause.toFixed(1)} s`);
      assert.ok(received.pause < 10, `it stalled for ${received.pause} s`);
      return upload ? [received.peer, sent.peer] : [sent.peer, received.peer];
    },
  };
}

/** Waits, for at most a minute, until both ends have their connection on that path. */
async function onPath({ near, far }, path) {
  for (const end of [near, far]) {
    await until(
      async () => (await statusOf(end)).connections[0].path === path,
      `${path} at ${end.server.describe()}`,
    );
  }
}

/** The client's TCP port. */
const tunnelPortOf = async (far) => (await statusOf(far)).connections[0].remote.split(":")[1];

describe("an open socket", { concurrency: true }, () => {
  for (const [name, upload, blocked] of [
    ["a download, with UDP dropped towards the listener", false, "far"],
    ["an upload, with UDP dropped towards the client", true, "near"],
  ]) {
    test(`outlasts blocked UDP and a reset tunnel, and returns: ${name}`, NEEDS, async (t) => {
      const hosts = await twoHosts(t);
      const { near, far } = hosts;
      const transfer = await startTransfer(hosts, { upload });
      await transfer.flows();
      await onPath(hosts, "udp");
      await firewall(hosts[blocked].netns, DROP_UDP);
      await onPath(hosts, "tunnel");
      await transfer.flows();
      const reset = `tcp sport ${await tunnelPortOf(far)} reject with tcp reset`;
      await firewall(far.netns, reset, ...(blocked === "far" ? [DROP_UDP] : []));
      await logged(near, "took a new tunnel");
      await transfer.flows();
      await firewall(hosts[blocked].netns);
      await onPath(hosts, "udp");
      await logged(near, "back on UDP");
      await transfer.flows();
      assert.deepEqual(await transfer.finish(t), [NEAR, FAR]);
    });
  }

  test("leaves a path that drops only full datagrams, over IPv6", NEEDS, async (t) => {
    const hosts = await twoHosts(t);
    const transfer = await startTransfer(hosts, { host: "fd00::2" });
    await transfer.flows();
    await onPath(hosts, "udp");
    await firewall(hosts.near.netns, "udp length > 1100 drop");
    await onPath(hosts, "tunnel");
    await transfer.flows();
    assert.deepEqual(await transfer.finish(t), ["fd00::1", "fd00::2"]);
  });

  test("outlasts a tunnel that falls silent, and a change of the client's address", NEEDS, async (t) => {
    const hosts = await twoHosts(t);
    const { near, far } = hosts;
    await firewall(far.netns, DROP_UDP);
    const transfer = await startTransfer(hosts);
    await transfer.flows();
    await firewall(far.netns, DROP_UDP, `tcp sport ${await tunnelPortOf(far)} drop`);
    await logged(near, "took a new tunnel");
    await transfer.flows();
    await link(near.netns, far.netns, 1);
    await near.netns.sh(`ip address flush dev veth0; ip route add ${FAR} via 10.0.1.2`);
    await logged(near, "took a new tunnel", 2);
    await transfer.flows();
    assert.match((await statusOf(far)).connections[0].remote, /^10\.0\.1\.1:/);
    await transfer.finish(t);
  });

  test("starts although UDP stops in the middle of the handshake", NEEDS, async (t) => {
    const { near, far } = await twoHosts(t);
    // Only Initial packets pass.
    await firewall(far.netns, "meta l4proto udp @th,64,4 != 0xc drop");
    far.start(["socat", `tcp-listen:${PORT}`, "pipe"], ALSO);
    await far.netns.waitForPort(PORT);
    assert.equal((await near.run(["nc", "-N", FAR, PORT], { ...FALLBACK, input: "late" })).stdout, "late");
    await logged(near, "using the tunnel");
  });

  test("is reset when the listener's server is replaced, and the next one gets through", NEEDS, async (t) => {
    const { near, far } = await twoHosts(t);
    await firewall(far.netns, DROP_UDP);
    far.start(["socat", `tcp-listen:${PORT},fork`, "pipe"], ALSO);
    await far.netns.waitForPort(PORT);
    const hold = `import socket; s = socket.create_connection(("${FAR}", ${PORT})); print("open", flush=True); s.recv(1)`;
    const client = near.start(["python3", "-c", hold], FALLBACK);
    await client.waitFor(/open/);
    await far.server.stop("SIGKILL");
    await far.startServer();
    assert.match((await client.exited).stderr, /ConnectionResetError/);
    assert.equal((await near.run(["nc", "-N", FAR, PORT], { ...FALLBACK, input: "again" })).stdout, "again");
    const plain = await near.netns.run(["nc", "-N", FAR, PORT], { input: "plain", check: false });
    assert.equal(plain.stdout, "");
  });
});
