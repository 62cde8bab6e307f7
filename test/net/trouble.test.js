// Real firewalls, routes and queues between a client of the library and its server.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { race } from "#src/net/race";
import { selfSigned, writeIdentity } from "../support/certificates.js";
import { link, linkedNamespaces, namespace, needsNamespaces } from "../support/netns.js";
import { host, servingHost, tempFolder } from "../support/processes.js";

const PEER = fileURLToPath(new URL("echo-peer.js", import.meta.url));
const FULL = fileURLToPath(new URL("full-buffer.js", import.meta.url));
const nft = (netns, hook, rules) =>
  netns.run(["nft", "-f", "-"], {
    input: `table inet wall { chain ${hook} { type filter hook ${hook} priority 0; ${rules}; }; }\n`,
  });

async function echoing(t) {
  const [near, far] = await linkedNamespaces(t);
  const { certFile, keyFile } = writeIdentity(t, selfSigned());
  const server = far.start([process.execPath, PEER, certFile, keyFile]);
  await far.waitForPort(4433);
  /** Gives a function that sends a word, and resolves with the address that the client then has. */
  const dial = (from, name, prefix = []) => {
    const client = from.start([...prefix, process.execPath, PEER, certFile, keyFile, name]);
    return async (word) => {
      client.child.stdin.write(`${word}\n`);
      await client.waitFor(new RegExp(`^${word} .*\n`, "m"));
      return client.stdout.trim().split(" ").at(-1);
    };
  };
  return { near, far, server, dial };
}

/** The prefix that runs a command with its own /etc/hosts. */
function withHosts(t, text) {
  const file = path.join(tempFolder(t), "hosts");
  fs.writeFileSync(file, text);
  return ["unshare", "--mount", "sh", "-ec", 'mount --bind "$0" /etc/hosts; exec "$@"', file];
}

describe("on a real network", { concurrency: true, ...needsNamespaces("nft", "tc", "nc") }, () => {
  test("dead routes that come and go leave the working one open", async (t) => {
    const { near, server, dial } = await echoing(t);
    const say = dial(near, "10.0.0.2");
    await say("before");
    await near.sh("ip link add vpn type veth peer name void; ip link set vpn up; ip link set void up");
    for (let flap = 1; flap <= 6; flap++) {
      await near.sh(
        `ip address add 10.9.0.${flap}/32 dev vpn; ip route add 10.0.0.2 dev vpn src 10.9.0.${flap}`,
      );
      await sleep(200);
      await near.sh("ip address flush dev vpn");
    }
    assert.equal(await say("after"), "10.0.0.1");
    assert.doesNotMatch(server.stdout, /moved/);
  });

  test("a client goes back to its first address when a later one stops working", async (t) => {
    const { near, far, server, dial } = await echoing(t);
    const say = dial(near, "10.0.0.2");
    await say("before");
    await near.sh("ip address add 10.0.0.9/24 dev veth0; ip route add 10.0.0.2 dev veth0 src 10.0.0.9");
    await server.waitFor(/moved to 10.0.0.9/);
    await nft(far, "input", "ip saddr 10.0.0.9 drop");
    assert.equal(await say("after"), "10.0.0.1");
  });

  test("connect races the addresses of a name", async (t) => {
    const { near, far, dial } = await echoing(t);
    await nft(far, "input", "meta nfproto ipv6 udp dport 4433 drop");
    const say = dial(near, "peer.test", withHosts(t, "fd00::2 peer.test\n10.0.0.2 peer.test\n"));
    assert.equal(await say("hello"), "10.0.0.1");
  });

  test("a send buffer that is full of one peer's datagrams does not stop the others", async (t) => {
    const netns = await namespace(t, { mtu: 1500 });
    // What goes to 127.0.0.9 waits in a queue that never moves, and stays charged to the server's socket.
    await netns.sh(`tc qdisc add dev lo root handle 1: htb; tc class add dev lo parent 1: classid 1:1 htb rate 800bit burst 15000 cburst 15000
      tc filter add dev lo parent 1: protocol ip u32 match ip dst 127.0.0.9 flowid 1:1`);
    const { certFile, keyFile } = writeIdentity(t, selfSigned());
    assert.equal((await netns.run([process.execPath, FULL, certFile, keyFile])).stdout, "heard\n");
  });

  test("ping names each kind of firewall, and a link whose MTU is too small", async (t) => {
    const [nearNet, router] = await linkedNamespaces(t);
    const farNet = await namespace(t);
    await link(router, farNet, 1);
    await router.sh("echo 1 >/proc/sys/net/ipv4/ip_forward; ip route add 10.0.1.3 dev veth1 mtu lock 1000");
    await nearNet.sh("ip route add 10.0.1.0/24 via 10.0.0.2");
    await farNet.sh("ip route add default via 10.0.1.1");
    await nft(nearNet, "output", "udp dport 1 drop");
    await nft(router, "forward", "udp dport 2 reject");
    await nft(router, "input", "udp dport 3 reject with icmpx admin-prohibited");
    const near = host(t, { netns: nearNet });
    await near.quicify(["id"]);
    const ping = async (verdict, target, timeout = "5s") =>
      assert.match(
        (await near.quicify(["ping", target, "--handshake-timeout", timeout], { check: false })).stdout,
        verdict,
      );
    await Promise.all([
      ping(/UDP is blocked\n.*this host's firewall drops/, "10.0.1.2:1", "300ms"),
      ping(/UDP is blocked\n.*a firewall on the way refuses/, "10.0.1.2:2"),
      ping(/UDP is blocked\n.*a firewall refuses/, "10.0.0.2:3"),
      ping(/UDP is blocked\n.*a firewall refuses/, "[fd00::2]:3"),
      ping(/MTU too small\n.*too small for QUIC/, "10.0.1.3:5"),
      ping(/no listener/, "10.0.1.2:4"),
    ]);
  });

  test("a socket that its program bound never sends from another address", async (t) => {
    const [nearNet, farNet] = await linkedNamespaces(t);
    const far = await servingHost(t, { netns: farNet });
    const near = await servingHost(t, { netns: nearNet });
    for (const [one, other, address] of [
      [near, far, "10.0.0.2"],
      [far, near, "10.0.0.9"],
    ]) {
      await one.quicify(["trust", "add", (await other.quicify(["id"])).stdout.trim(), address]);
    }
    await nearNet.sh("ip address add 10.0.0.9/32 dev veth0");
    const listener = far.start(["nc", "-l", 5000]);
    await farNet.waitForPort(5000);
    const client = near.start(["nc", "-s", "10.0.0.9", "10.0.0.2", 5000]);
    client.child.stdin.write("one\n");
    await listener.waitFor(/one/);
    await nearNet.sh("ip address del 10.0.0.9/32 dev veth0");
    client.child.stdin.write("two\n");
    await sleep(1000);
    assert.doesNotMatch(listener.stdout, /two/);
    await nearNet.sh("ip address add 10.0.0.9/32 dev veth0");
    await listener.waitFor(/two/);
  });
});

test("a race takes the families in turn, goes on at once after a failure, and cancels the losers", async (t) => {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const addresses = ["::1", "::2", "::3", "10.0.0.1"].map((name) => ({ host: name, port: 1 }));
  const [runners, cancelled] = [new Map(), []];
  const result = race(addresses, ({ host: name }, runner) => {
    runners.set(name, runner);
    return () => cancelled.push(name);
  });
  t.mock.timers.tick(249);
  assert.deepEqual([...runners.keys()], ["::1"]);
  t.mock.timers.tick(1);
  runners.get("10.0.0.1").failed("refused");
  runners.get("::2").won();
  t.mock.timers.tick(1000);
  assert.deepEqual([[...runners.keys()], cancelled], [["::1", "10.0.0.1", "::2"], ["::1"]]);
  assert.equal(await result, undefined);
  const again = [];
  race(addresses, ({ host: name }) => again.push(name));
  assert.deepEqual(again, ["::2"], "the winner goes first next time");
});
