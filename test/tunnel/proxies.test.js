// Proxies that fail in ordinary ways, and the settings that name them.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { planFor } from "#server/config/plan-service";
import { runSettings } from "#server/config/settings";
import { needsNamespaces } from "../support/netns.js";
import { host, tempFolder, until } from "../support/processes.js";
import { ALSO, FALLBACK, FAR, firewall, logged, statusOf, twoHosts } from "./support.js";

const NEEDS = needsNamespaces("nft", "socat", "nc");
const PORT = 7000;
const PROXY = `${FAR}:3128`;
const THROUGH = { flags: [...FALLBACK.flags, "--proxy", PROXY] };

/** It treats each request as the next word says, and the later ones as the last. It prints the word. */
const SCRIPTED = `
  const net = require("node:net");
  const script = process.argv.slice(1);
  net.createServer((near) => near.on("error", () => {}).once("data", () => {
    const word = script.length > 1 ? script.shift() : script[0];
    console.log(word);
    if (word === "hang") return;
    if (/^\\d/.test(word)) return near.end("HTTP/1.1 " + word + " No\\r\\n\\r\\n");
    setTimeout(() => {
      near.write("HTTP/1.1 200 OK\\r\\n\\r\\n");
      near.pipe(net.connect(${PORT}, "${FAR}").on("error", () => {})).pipe(near);
    }, word === "slow" ? 5000 : 0);
    process.stdin.once("data", () => near.resetAndDestroy());
  })).listen(3128);`;

async function behindProxy(t, ...script) {
  const { near, far } = await twoHosts(t);
  await firewall(far.netns, "meta l4proto udp drop");
  far.start(["socat", `tcp-listen:${PORT},fork`, "pipe"], ALSO);
  const proxy = far.netns.start([process.execPath, "-e", SCRIPTED, ...script]);
  await Promise.all([far.netns.waitForPort(PORT), far.netns.waitForPort(3128, "tcp")]);
  return { near, proxy };
}

/** Has the proxy reset an open socket's tunnel, and waits for the socket to work again. */
async function outlast({ near, proxy }) {
  const client = near.start(["nc", FAR, PORT], THROUGH);
  client.child.stdin.write("before\n");
  await client.waitFor(/before/);
  proxy.child.stdin.write("reset\n");
  await until(() => proxy.stdout !== "pass\n", "a second request");
  client.child.stdin.write("after\n");
  await client.waitFor(/after/);
}

describe("a proxy", { concurrency: true }, () => {
  test("that leaves a request unanswered is asked again meanwhile", NEEDS, async (t) => {
    const site = await behindProxy(t, "pass", "hang", "pass");
    await outlast(site);
    assert.doesNotMatch(site.near.server.stderr, /did not answer/);
  });

  test("that is slow still has its first answer taken", NEEDS, async (t) => {
    await outlast(await behindProxy(t, "pass", "slow", "hang"));
  });

  test("that turns an open socket down is logged, once for each cause", NEEDS, async (t) => {
    const site = await behindProxy(t, "pass", "503", "503", "403", "pass");
    await outlast(site);
    await logged(site.near, "took a new tunnel");
    const causes = site.near.server.stderr.match(/answered \d+(?=.*open sockets are waiting for a tunnel)/g);
    assert.deepEqual(causes, ["answered 503", "answered 403"]);
  });

  test("gets a wrong password once, and one that is not there is named", NEEDS, async (t) => {
    const { near, proxy } = await behindProxy(t, "407");
    const absent = { flags: [...FALLBACK.flags, "--proxy", `${FAR}:3129`] };
    await Promise.all([THROUGH, absent].map((one) => near.run(["nc", FAR, PORT], { ...one, check: false })));
    assert.equal(proxy.stdout, "407\n");
    const advice = (await statusOf(near)).failures.map(({ mend }) => mend).sort();
    assert.match(advice[0], /^check the host and port in `--proxy`/);
    assert.match(advice[1], /^give the proxy's user and password/);
  });

  test("in the configuration file serves ping and forward too", NEEDS, async (t) => {
    const { near, proxy } = await behindProxy(t, "pass");
    fs.writeFileSync(path.join(near.home, "config.toml"), `[run]\nproxy = "${PROXY}"\n`);
    const words = [...FALLBACK.flags, `${FAR}:${PORT}`];
    await near.quicify(["ping", "--proxy", "none", ...words]);
    assert.equal(proxy.stdout, "");
    await near.quicify(["ping", ...words]);
    assert.equal((await near.quicify(["forward", "stdio", ...words], { input: "echo" })).stdout, "echo");
    await proxy.waitFor(/^pass\npass\n/);
  });
});

test("a command line that turns tunnels off also drops the file's settings for them", async (t) => {
  const file = '[run]\nfallback = "tunnel"\nproxy = "proxy.test:1"\ntunnel-port = ["1=2"]\n';
  const home = tempFolder(t);
  const config = path.join(home, "config.toml");
  fs.writeFileSync(config, file);
  const planned = (...flags) => {
    const words = [...flags, "-u", "/socket", "true"];
    const request = { cwd: home, environment: { QUICIFY_HOME: home }, words, unsent: 0, file };
    return planFor(request, "/own")
      .match(/SOCKET|PROXY|TUNNEL_PORTS/g)
      ?.join();
  };
  assert.equal(planned(), "SOCKET,TUNNEL_PORTS,PROXY");
  assert.equal(planned("--proxy", "none"), "SOCKET,TUNNEL_PORTS");
  assert.equal(planned("--fallback", "none"), "SOCKET");
  assert.equal(planned("--fallback", "tcp", "--also-tunnel"), "SOCKET,TUNNEL_PORTS");
  assert.equal(planned("--fallback", "none", "--proxy", "other.test"), undefined);
  const { proxy, tunnelPort } = await runSettings({ config: [config], fallback: ["tcp"] });
  assert.deepEqual([proxy, tunnelPort], [undefined, []]);
});

test("from-quic does not take its own service's port for tunnels", async (t) => {
  const words = ["forward", "from-quic", "--also-tunnel", "127.0.0.1:7000", "7000"];
  const { stderr } = await host(t).quicify(words, { check: false });
  assert.match(
    stderr,
    /--also-tunnel takes TCP port 7000, so the service cannot be there too.*--tunnel-port/,
  );
});
