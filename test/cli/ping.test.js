import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { credentialsFromPem, listen } from "quicify";
import { linkedNamespaces, namespace, needsNamespaces } from "../support/netns.js";
import { host, servingHost } from "../support/processes.js";

test(
  "ping names each failure, and its mend works",
  needsNamespaces("nft", "nc", "/usr/bin/python3"),
  async (t) => {
    const [nearNet, farNet] = await linkedNamespaces(t);
    const [near, far] = [host(t, { netns: nearNet }), await servingHost(t, { netns: farNet })];
    const ping = async (verdict, ...args) => {
      const { status, stdout } = await near.quicify(["ping", ...args], { check: false });
      assert.match(stdout, verdict);
      assert.equal(status, /: ok|"ok"/.test(stdout) ? 0 : 1);
      return stdout;
    };
    const mend = (machine, text) => machine.quicify(/quicify (trust add .*)/.exec(text)[1].split(" "));
    const nc = far.start(["nc", "-l", 5000]);
    await farNet.waitForPort(5000);
    const input =
      "table ip wall { chain input { type filter hook input priority 0; udp dport 5001 drop; }; }\n";
    await farNet.run(["nft", "-f", "-"], { input });

    await Promise.all([
      ping(/no answer\n.*\n.*pass UDP port 5001/, "10.0.0.2:5001", "--handshake-timeout", "300ms"),
      ping(/no listener\n.*nothing has UDP port/, "10.0.0.2:5002"),
      ping(/no route\n/, "192.0.2.1:5000"),
      ping(/another protocol\n/, "10.0.0.2:5000", "--alpn", "h3"),
    ]);
    await mend(near, await ping(/we do not trust them\n/, "10.0.0.2:5000"));
    await mend(far, await ping(/they do not trust us\n/, "10.0.0.2:5000"));
    const { id, rttMs } = JSON.parse(await ping(/"ok"/, "10.0.0.2:5000", "--json"));
    assert.ok(id === (await far.id()) && rttMs > 0);
    assert.equal(nc.child.exitCode, null, "nc takes one connection, and has seen none");

    // A socket keeps the UDP port open after its listener has gone.
    const script = `import socket, sys
listener = socket.create_server(("", 5003))
ends = socket.create_connection(("127.0.0.1", 5003)), listener.accept()
listener.close()
print("closed", flush=True)
sys.stdin.read()`;
    await far.start(["/usr/bin/python3", "-Sc", script]).waitFor(/closed/);
    await ping(/no listener\n.*no program accepts/, "10.0.0.2:5003");
    nearNet.assertNoTcp();
  },
);

test("ping names a connection that breaks before the answer", async (t) => {
  const machine = host(t);
  await machine.id();
  const pem = fs.readFileSync(path.join(machine.home, "identity.pem"), "utf8");
  const credentials = credentialsFromPem(pem, pem);
  const server = await listen({ host: "127.0.0.1", port: 0, alpn: ["quicify/1"], credentials });
  t.after(() => server.close());
  server.on("session", (session) => session.on("stream", () => session.destroy(99, "gone")));
  const { status, stdout } = await machine.quicify(["ping", `127.0.0.1:${server.address.port}`], {
    check: false,
  });
  assert.equal(status, 1);
  assert.match(stdout, /connection lost\n.*broke: .*gone/);
});

test("ping names a host that has no port to send from", needsNamespaces("nc"), async (t) => {
  const netns = await namespace(t);
  await netns.sh("echo 40000 40000 > /proc/sys/net/ipv4/ip_local_port_range");
  netns.start(["nc", "-ul", 40_000]);
  await netns.waitForPort(40_000);
  const { status, stdout } = await host(t, { netns }).quicify(["ping", "127.0.0.1:5000"], { check: false });
  assert.equal(status, 1);
  assert.match(stdout, /local failure\n.*\n.*quicify doctor/);
});
