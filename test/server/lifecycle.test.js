import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { authority } from "../support/certificates.js";
import { ECHO, echoServer, pairedHosts, statusOf, transfer } from "../support/echo.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import { host, run, servingHost, tempFolder, until } from "../support/processes.js";

const TOOLS = needsNamespaces("/usr/bin/python3");

test("a reload and a drain lose no byte of running transfers", TOOLS, async (t) => {
  const root = authority();
  const folder = tempFolder(t);
  const [ca, cert] = ["ca.pem", "host.pem"].map((name) => path.join(folder, name));
  fs.writeFileSync(ca, root.cert);
  const { near, far } = await pairedHosts(t, { nearFlags: ["--ca", ca] });
  await echoServer(far, 7);
  const transfers = [await transfer(near, "10.0.0.2", 7), await transfer(far, "127.0.0.1", 7)];

  const config = path.join(far.home, "config.toml");
  fs.writeFileSync(config, `[server]\ncert = "${cert}"\ncc = "cubic"\n`);
  far.server.child.kill("SIGHUP");
  await far.server.waitFor(/no such file.*reload failed/);
  const renewed = root.issue({ names: ["10.0.0.2"] });
  fs.writeFileSync(cert, renewed.cert + renewed.key);
  far.server.child.kill("SIGHUP");
  await far.server.waitFor(/"reloaded"/);
  near.server.child.kill("SIGHUP");
  await near.server.waitFor(/"reloaded"/);
  transfers.push(await transfer(near, "10.0.0.2", 7));
  const [before, after] = (await statusOf(near)).connections;
  assert.equal(before.name, "far");
  assert.equal(after.id, await far.id());
  assert.notEqual(after.id, before.id);
  assert.equal((await statusOf(far)).connections.at(-1).congestion, "cubic");

  far.server.child.kill("SIGTERM");
  await far.server.waitFor(/"draining"/);
  const late = await near.run([...ECHO, "stream", "10.0.0.2", 7], { check: false });
  assert.equal(late.stdout, "client: ECONNREFUSED\n");
  for (const running of transfers) await running.finish();
  const ended = await far.server.exited;
  assert.equal(ended.status, 0);
  assert.doesNotMatch(ended.stderr, /cutting/);
  for (const { netns } of [near, far]) netns.assertNoTcp();
});

test("at the drain's deadline, open sockets get an error and not an end of file", TOOLS, async (t) => {
  const { near, far } = await pairedHosts(t, { farFlags: ["--drain-timeout", "100ms"] });
  await echoServer(far, 7);
  const running = await transfer(near, "10.0.0.2", 7);
  assert.match((await far.server.stop()).stderr, /cutting/);
  assert.match((await running.exited).stdout, /client: ECONNRESET/);
  assert.ok(!fs.existsSync(far.socket));
});

test(
  "status and metrics show what is carried",
  needsNamespaces("/usr/bin/python3", "promtool", "curl"),
  async (t) => {
    const netns = await namespace(t);
    const machine = await servingHost(t, { netns, flags: ["--metrics", "9464"] });
    await echoServer(machine, 7);
    const running = await transfer(machine, "127.0.0.1", 7);
    await machine.run([...ECHO, "stream", "127.0.0.1", 9], { check: false });

    const { listeners, connections, failures } = await statusOf(machine);
    assert.deepEqual(
      listeners.map(({ address, program }) => [address, program]),
      [["0.0.0.0:7", "python3"]],
    );
    const outward = connections.find(({ direction }) => direction === "out");
    assert.deepEqual(
      outward.sockets.map(({ pid, remote }) => [pid, remote]),
      [[running.pid, "127.0.0.1:7"]],
    );
    assert.ok(outward.rttMs > 0 && outward.window > 0 && outward.sockets[0].bytesReceived > 0);
    assert.deepEqual(
      failures.map(({ kind, remote }) => [kind, remote]),
      [["port-closed", "127.0.0.1:9"]],
    );
    const watch = machine.startQuicify(["status", "-u", machine.socket, "--watch"]);
    await watch.waitFor(
      /(Listeners.*this host +to 127\.0\.0\.1:7 +ready.*python3 \(\d+\).*nothing has UDP port.*){2}/s,
    );

    const scrape = (address) =>
      netns.run(["curl", "-sf", "--noproxy", "*", `${address}:9464/metrics`], { check: false });
    const { stdout: input } = await scrape("127.0.0.1");
    await run(t, ["promtool", "check", "metrics"], { input });
    assert.match(input, /^quicify_sockets 2$/m);
    assert.match(input, /^quicify_failures_total{direction="out",kind="port-closed"} 1$/m);
    assert.match(input, /^quicify_sent_bytes_total [1-9]/m);
    assert.notEqual((await scrape("127.0.0.2")).status, 0);
    await running.finish();
  },
);

test("a server that cannot start says why, and so does status without one", async (t) => {
  const machine = host(t);
  const cases = [
    [["server", "-c", "/nonexistent"], /cannot read \/nonexistent: no such file/],
    [["server", "--allow-user", "no such"], /there is no user "no such"/],
    [["server", "--metrics", "192.0.2.1:9464"], /cannot serve metrics on 192.0.2.1:9464/],
    [["status"], /no server answers on /],
  ];
  for (const [args, message] of cases) {
    const { status, stderr } = await machine.quicify([...args, "-u", machine.socket], { check: false });
    assert.equal(status, 1);
    assert.match(stderr, message);
    assert.ok(!fs.existsSync(machine.socket));
  }
});

const STREAM_MODULE = "/usr/lib/nginx/modules/ngx_stream_module.so";

test("two servers share the load behind nginx", needsNamespaces("nginx", STREAM_MODULE, "nc"), async (t) => {
  const netns = await namespace(t);
  const client = await servingHost(t, { netns });
  const shared = ["-c", path.join(client.home, "identity.pem"), "--secret", path.join(client.home, "secret")];
  const backends = await Promise.all(
    [7001, 7002].map(async (port) => {
      const backend = await servingHost(t, { netns, flags: [...shared, "--max-connection-age", "1s"] });
      await echoServer(backend, port);
      return backend;
    }),
  );
  const folder = tempFolder(t);
  const config = `load_module ${STREAM_MODULE}; daemon off; pid nginx.pid; events {}
    stream {
      upstream pool { server 127.0.0.1:7001; server 127.0.0.1:7002; }
      server { listen 7000 udp; proxy_pass pool; }
    }`;
  fs.writeFileSync(path.join(folder, "nginx.conf"), config);
  netns.start(["nginx", "-e", "stderr", "-p", folder, "-c", "nginx.conf"]);
  await netns.waitForPort(7000);
  const exchange = async (flags) => {
    assert.equal(
      (await client.run(["nc", "-N", "127.0.0.1", 7000], { input: "hello", flags })).stdout,
      "hello",
    );
  };

  await exchange();
  assert.equal((await statusOf(backends[0])).connections[0].resumed, false);
  const [moved] = await until(async () => {
    await exchange();
    const { connections } = await statusOf(backends[1]);
    return connections.length > 0 && connections;
  }, "the load to move");
  assert.equal(moved.resumed, true, "the second server takes the first one's ticket");

  // Each name takes a new connection, so the balancer's turn comes to the first server too.
  const everyTurn = async (...names) => {
    for (const name of names) await exchange(["--server-name", name]);
  };
  const lasting = await transfer(client, "127.0.0.1", 7001);
  backends[0].server.child.kill("SIGTERM");
  await backends[0].server.waitFor(/"draining"/);
  await everyTurn("a.example", "b.example");
  await lasting.finish();
  await backends[0].server.exited;
  await everyTurn("c.example", "d.example");
  netns.assertNoTcp();
});
