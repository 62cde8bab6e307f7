// What the commands ask of Node, and which server a configuration file gets.
import assert from "node:assert/strict";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { test } from "node:test";
import { namespace, needsNamespaces } from "../support/netns.js";
import { host, QUICIFY, ROOT, run, servingHost, tempFolder } from "../support/processes.js";

test("SIGUSR1 opens no debugger", needsNamespaces(), async (t) => {
  const netns = await namespace(t);
  const machine = await servingHost(t, { netns });
  machine.server.child.kill("SIGUSR1");
  await machine.quicify(["status", "-u", machine.socket]);
  assert.equal(netns.hasPort(9229, "tcp"), false);
  assert.doesNotMatch(machine.server.stderr, /Debugger/);
});

test(
  "a Node that can neither require a module nor name a built-in one connects",
  needsNamespaces("nc"),
  async (t) => {
    const early = path.join(tempFolder(t), "early.cjs");
    fs.writeFileSync(early, "process.getBuiltinModule = undefined;");
    const netns = await namespace(t);
    const env = { NODE_OPTIONS: `--no-experimental-require-module --require ${early}` };
    const machine = await servingHost(t, { netns, env });
    machine.start(["nc", "-l", 7000]);
    await netns.waitForPort(7000);
    assert.match((await machine.quicify(["ping", "127.0.0.1:7000"])).stdout, /: ok/);
  },
);

test(
  "run --config gets a server with that file's settings, beside the home's",
  needsNamespaces("nc"),
  async (t) => {
    const netns = await namespace(t);
    const [machine, stranger] = [
      host(t, { netns, env: { XDG_RUNTIME_DIR: tempFolder(t) } }),
      host(t, { netns }),
    ];
    const file = path.join(machine.home, "strict.toml");
    fs.writeFileSync(path.join(machine.home, "config.toml"), "[server]\nallow-anyone = true");
    fs.writeFileSync(file, "[server]\nallow-anyone = [443]");
    await stranger.trust(machine, "127.0.0.1");
    const results = [];
    for (const [port, flags] of [
      [7000, []],
      [7001, ["--config", file]],
    ]) {
      machine.startQuicify(["run", ...flags, "--", "nc", "-l", port]);
      await netns.waitForPort(port);
      const { listeners } = JSON.parse((await machine.quicify(["status", "--json", ...flags])).stdout);
      const { stdout } = await stranger.quicify(["ping", "--json", `127.0.0.1:${port}`], { check: false });
      results.push([listeners.map(({ address }) => address), JSON.parse(stdout).result]);
    }
    assert.deepEqual(results, [
      [["0.0.0.0:7000"], "ok"],
      [["0.0.0.0:7001"], "they-distrust"],
    ]);
  },
);

test("run --config from a pipe, and id --new beside a certificate, are refused", async (t) => {
  const { home } = host(t);
  const sh = (script) =>
    run(t, ["bash", "-c", script, QUICIFY], { env: { QUICIFY_HOME: home }, check: false });
  const named = await sh(
    `cd "$QUICIFY_HOME"; mkfifo f; printf '[server]\\nearly-data = true' >f & "$0" run --config f -- true`,
  );
  assert.match(named.stderr, /save that as a file/);
  assert.match((await sh('"$0" id --new -c host.crt')).stderr, /--new replaces the home's own key/);
});

test("a Node that is too old, or missing, is named", async (t) => {
  const folder = tempFolder(t);
  const onNode = (version) => {
    const file = path.join(folder, `${version}.cjs`);
    fs.writeFileSync(file, `Object.defineProperty(process.versions, "node", { value: "${version}" });`);
    return run(t, [QUICIFY, "--version"], { env: { NODE_OPTIONS: `--require ${file}` }, check: false });
  };
  const { engines } = JSON.parse(fs.readFileSync(path.join(ROOT, "package.json"), "utf8"));
  for (const [, major, minor] of engines.node.matchAll(/(\d+)\.(\d+)/g)) {
    const [least, older] = await Promise.all([minor, minor - 1].map((one) => onNode(`${major}.${one}.0`)));
    assert.deepEqual([least.status, older.status], [0, 1]);
  }
  assert.match((await onNode("18.20.4")).stderr, /^quicify: \S+ is Node 18.20.4, which is too old\. .*\n$/);
  const { stderr } = await run(t, [QUICIFY, "id"], { env: { PATH: folder }, check: false });
  assert.match(stderr, /^quicify: cannot find node\./);
});

test("an empty HOME is not the current folder, and a user needs no account", needsNamespaces(), async (t) => {
  const env = { HOME: "", QUICIFY_HOME: "", XDG_CONFIG_HOME: "" };
  const trustFile = async (...before) => {
    const script = `import("${ROOT}dist/server/config/paths.js").then((m) => console.log(m.findHome().trust))`;
    return (await run(t, [...before, process.execPath, "-e", script], { env, cwd: tempFolder(t) })).stdout;
  };
  assert.equal(await trustFile(), `${path.join(os.userInfo().homedir, ".config/quicify/trust")}\n`);
  assert.equal(await trustFile("unshare", "--map-user=54321"), "/.config/quicify/trust\n");
});
