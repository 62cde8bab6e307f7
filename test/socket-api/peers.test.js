// Whole programs on protocol 261: against quic-go, between hosts, and the examples of the manual.
import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { listen } from "quicify";
import { needs } from "../support/needs.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import {
  host as hostWithoutServer,
  QUICIFY,
  ROOT,
  run,
  servingHost,
  tempFolder,
  until,
} from "../support/processes.js";
import { QUIC_GO, quicGoPeer, quicGoServer } from "../support/quic-go.js";
import { build, GNUTLS, hostWithKeys, source } from "./support.js";

const lines = (text) => text.trim().split("\n").sort();
const manual = fs.readFileSync(path.join(ROOT, "docs/socket-api.md"), "utf8");
const examples = new Map(
  [...manual.matchAll(/```c\n(\/\/ (\w+)\.c.*?)```/gs)].map(([, code, name]) => [name, code]),
);

function buildExample(t, name, options) {
  const file = path.join(tempFolder(t), `${name}.c`);
  fs.writeFileSync(file, examples.get(name));
  return build(t, [file], options);
}

async function startEcho(host, echo, file) {
  const server = host.start([echo, "server", "0", file("issued.key"), file("issued.crt")]);
  return { server, port: (await server.waitFor(/listening on (\d+)\n/))[1] };
}

test("programs on protocol 261", async (t) => {
  const [{ host, file, issued }, echo] = await Promise.all([hostWithKeys(t), build(t, [source("echo.c")])]);
  const withGo = needs(...QUIC_GO);

  await t.test("a client has streams and datagrams echoed by quic-go", withGo, async (t) => {
    const port = await quicGoServer(t, issued, { flags: ["-alpn", "echo"] });
    const { stdout } = await host.run([echo, "client", port]);
    assert.deepEqual(lines(stdout), [
      ...[0, 1, 2, 3, 4].map((number) => `datagram ${number}`),
      ...[0, 3, 4, 7, 8].map((id) => `stream ${id}: 100000`),
    ]);
  });

  const goClient = async (t, port, ...flags) => [
    await quicGoPeer(t),
    "-connect",
    `127.0.0.1:${port}`,
    "-alpn",
    "echo",
    ...flags,
  ];

  await t.test("a server echoes the streams and datagrams of quic-go", withGo, async (t) => {
    const { server, port } = await startEcho(host, echo, file);
    const load = ["-streams", 3, "-one-way", 2, "-datagrams", 5, "-size", 300_000];
    await run(t, await goClient(t, port, ...load, "-cert", file("issued.crt"), "-key", file("issued.key")));
    assert.equal((await server.exited).status, 0, server.describe());
  });

  await t.test("a client without a certificate gets in only with --allow-anyone", withGo, async (t) => {
    const closed = await startEcho(host, echo, file);
    assert.notEqual((await run(t, await goClient(t, closed.port), { check: false })).status, 0);
    assert.match((await closed.server.exited).stderr, /--allow-anyone/);
    const open = await startEcho(await servingHost(t, { flags: ["--allow-anyone"] }), echo, file);
    await run(t, await goClient(t, open.port));
  });

  await t.test("the manual's GnuTLS client checks quic-go's name", needs(...QUIC_GO, GNUTLS), async (t) => {
    const verify = await buildExample(t, "verify", { gnutls: true });
    const port = await quicGoServer(t, issued, { flags: ["-alpn", "echo"] });
    assert.equal((await host.run([verify, port, file("ca.crt"), "server.test"])).stdout, "verified\n");
    assert.equal((await host.run([verify, port, file("ca.crt"), "other.test"], { check: false })).status, 1);
  });

  await t.test("datagrams that wait for the congestion window are sent after an exit", async (t) => {
    const server = await listen({
      host: "127.0.0.1",
      port: 0,
      alpn: ["echo"],
      credentials: issued.credentials,
    });
    t.after(() => server.close());
    const sent = host.run([echo, "burst", server.address.port]);
    const [session] = await once(server, "session");
    let heard = 0;
    session.on("datagram", () => heard++);
    // No acknowledgement leaves meanwhile.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500);
    await Promise.all([sent, session.closed]);
    assert.equal(heard, 90);
  });

  await t.test("--server-name is checked if the program names no host", async (t) => {
    const unnamed = await buildExample(t, "client");
    const call = async (argv, name) => {
      const { port } = await startEcho(host, echo, file);
      return host.run([...argv, port], { flags: ["--server-name", name], check: false });
    };
    assert.match((await call([unnamed], "other.test")).stderr, /is not trusted/);
    assert.equal((await call([unnamed], "server.test")).status, 0);
    assert.equal((await call([echo, "client"], "other.test")).status, 0);
  });

  await t.test("a connection that --progress-timeout cuts is explained by that flag", async (t) => {
    const strict = await servingHost(t, { flags: ["--ca", file("ca.crt"), "--progress-timeout", "300ms"] });
    const { port } = await startEcho(await servingHost(t, { flags: ["--allow-anyone"] }), echo, file);
    assert.match((await strict.run([echo, "hold", port], { check: false })).stderr, /timed out/);
    await strict.server.waitFor(/nothing was sent or read.*--progress-timeout/);
  });

  await t.test("another host gets in only while it is trusted", async (t) => {
    const other = await servingHost(t, { flags: ["--ca", file("ca.crt")] });
    const refusing = await startEcho(host, echo, file);
    const refused = await other.run([echo, "client", refusing.port], { check: false });
    assert.match(refused.stderr, /Permission denied/);

    await host.trust(other);
    const hold = async () => {
      const { server, port } = await startEcho(host, echo, file);
      const client = other.start([echo, "hold", port]);
      await Promise.all([server.waitFor(/connected/), client.waitFor(/connected/)]);
      return { server, client };
    };
    const revoked = await hold();
    const { connections } = JSON.parse(
      (await other.quicify(["status", "-u", other.socket, "--json"])).stdout,
    );
    assert.deepEqual(
      connections.map(({ alpn }) => alpn),
      ["echo"],
    );
    await host.quicify(["trust", "remove", await other.id()]);
    assert.match((await revoked.server.exited).stderr, /Permission denied/);
    await revoked.client.exited;

    // A server that is told to stop closes its connections in good order.
    await host.trust(other);
    const stopped = await hold();
    assert.equal((await other.server.stop()).status, 0);
    assert.equal((await stopped.server.exited).status, 0);
    assert.match((await stopped.client.exited).stderr, /Network is down/);
  });

  await t.test("the protocol is refused under the syscall hook, and is not ours with -q", async () => {
    for (const flags of [
      ["--hook", "syscall"],
      ["-q", "2,1,6"],
    ]) {
      const { stderr } = await host.run([echo, "client", "1"], { flags, check: false });
      assert.match(stderr, /fd >= 0: Protocol not supported/);
    }
  });

  for (const signal of ["SIGKILL", "SIGTERM"]) {
    await t.test(
      `a listener outlasts ${signal} of the server with its options, and a connection does not`,
      async () => {
        const [waiting, connected] = [await startEcho(host, echo, file), await startEcho(host, echo, file)];
        const holder = host.start([echo, "hold", connected.port]);
        await holder.waitFor(/connected/);
        await host.server.stop(signal);
        assert.match((await holder.exited).stderr, /Network is down/);
        await host.startServer(["--ca", file("ca.crt")]);
        const call = () => host.run([echo, "client", waiting.port], { check: false });
        // The client needs the listener's ALPN, and its limit on datagrams.
        await until(async () => /datagram 4/.test((await call()).stdout), "the listener to answer again");
        assert.equal((await waiting.server.exited).status, 0);
      },
    );
  }
});

test("the manual's server and client talk, with the server on demand", needsNamespaces(), async (t) => {
  assert.deepEqual([...examples.keys()], ["server", "client", "verify"]);
  const [netns, server, client] = await Promise.all([
    namespace(t),
    buildExample(t, "server"),
    buildExample(t, "client"),
  ]);
  const host = hostWithoutServer(t, { netns });
  const serving = host.startQuicify(["run", "--", server, "4433"]);
  await netns.waitForPort(4433);
  const { stdout } = await host.quicify(["run", "--", client, "4433"]);
  assert.deepEqual(lines(stdout), ["stream 0: hello", "stream 4: world"]);
  assert.equal((await serving.exited).status, 0);
  netns.assertNoTcp();
  assert.ok(netns.counter("Udp", "InDatagrams") > 0);
});

test("a new socket waits for an on-demand server that was killed", needs("python3"), async (t) => {
  const program = `
import json, os, socket, subprocess, sys
status = subprocess.check_output([sys.argv[1], "status", "--json"])
os.kill(json.loads(status)["pid"], 9)
print(socket.socket(socket.AF_INET, socket.SOCK_DGRAM, 261).getsockname())`;
  const { stdout } = await hostWithoutServer(t).quicify(["run", "--", "python3", "-c", program, QUICIFY]);
  assert.equal(stdout, "('0.0.0.0', 0)\n");
});
