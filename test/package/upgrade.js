// `npm run test:upgrade`: the first release, built from this repository's history, against the present code.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { reportPage } from "#lab/report/page";
import { hostWithKeys, source } from "../socket-api/support.js";
import { linkedNamespaces, namespace, needsNamespaces } from "../support/netns.js";
import { atEnd, QUICIFY, ROOT, run, tempFolder, until } from "../support/processes.js";

const RELEASE = "2404e9a";
const options = needsNamespaces("git", "nc", "socat", "cc");

/** QUICIFY_RELEASED may name a checkout of it, to spare the build. */
async function buildRelease() {
  const folder = process.env.QUICIFY_RELEASED ?? tempFolder(test);
  if (!process.env.QUICIFY_RELEASED)
    await run(test, ["sh", "-c", `git archive ${RELEASE} | tar -x -C "$0"`, folder], { cwd: ROOT });
  const command = path.join(folder, "scripts/quicify");
  const { stdout } = await run(test, ["env", "-u", "npm_config_local_prefix", command, "--version"], {
    timeout: 600_000,
  });
  assert.equal(stdout, "quicify 0.1.0\n");
  return command;
}

const [OLD, NEW] = [await buildRelease(), QUICIFY];
/** A larger write could block socat on its own pipe. */
const ECHO = (port) => ["socat", "-b", "4096", "-t", "60", `TCP-LISTEN:${port},fork,reuseaddr`, "PIPE"];

/** One home in a namespace, on which either version can be run. */
function machine(t, netns) {
  const home = tempFolder(t);
  const env = { QUICIFY_HOME: home, XDG_RUNTIME_DIR: home };
  const self = {
    home,
    netns,
    run: (version, words, more) => netns.run([version, ...words], { env, ...more }),
    start: (version, words) => netns.start([version, ...words], { env }),
    say: async (version, ...words) => (await self.run(version, words)).stdout,
    status: async () => JSON.parse(await self.say(NEW, "status", "--json")),
    async serve(version, ...flags) {
      const server = self.start(version, ["server", ...flags]);
      await server.waitFor(/serving/);
      return server;
    },
    async echoes(version, address, port, flags = []) {
      const input = randomBytes(500_000).toString("hex");
      const { stdout } = await self.run(version, ["run", ...flags, "--", "nc", "-N", address, port], {
        input,
      });
      assert.ok(stdout === input, `${stdout.length} bytes came back`);
    },
  };
  return self;
}

async function pairedByRelease(t) {
  const [near, far] = (await linkedNamespaces(t)).map((netns) => machine(t, netns));
  await near.say(OLD, "trust", "add", (await far.say(OLD, "id")).trim(), "10.0.0.2", "--name", "far");
  await far.say(OLD, "trust", "add", (await near.say(OLD, "id")).trim(), "--ports", "7000-7001");
  return [near, far];
}

test("its identity, trust file, configuration and tickets open", options, async (t) => {
  const [near, far] = await pairedByRelease(t);
  const config = '[server]\ncc = "cubic"\ndrain-timeout = "7s"\n[run]\nexcept = ["9"]\n';
  fs.writeFileSync(path.join(near.home, "config.toml"), config);
  // It lists every key of that version, with the defaults as comments.
  const written = await near.say(OLD, "config", "check");
  fs.writeFileSync(path.join(near.home, "config.toml"), written);
  const settings = (text) => text.match(/^[a-z].*/gm).sort();
  assert.deepEqual(settings(await near.say(NEW, "config", "check")), settings(written));
  for (const host of [near, far]) {
    assert.equal(await host.say(NEW, "id"), await host.say(OLD, "id"));
    const entries = async (version) =>
      (await host.say(version, "trust", "list")).replace(/ +/g, " ").match(/quic1.*/g);
    assert.deepEqual(await entries(NEW), await entries(OLD));
  }

  for (const version of [OLD, NEW]) {
    const servers = await Promise.all([near.serve(version), far.serve(version)]);
    const listener = far.start(version, ["run", "--", ...ECHO(7000)]);
    await far.netns.waitForPort(7000);
    await near.echoes(version, "10.0.0.2", 7000);
    const [{ resumed, congestion, name }] = (await near.status()).connections;
    assert.deepEqual([resumed, congestion, name], [version === NEW, "cubic", "far"]);
    await listener.stop();
    for (const server of servers) await server.stop();
  }
  await near.say(NEW, "doctor");
  near.netns.assertNoTcp();
});

test("its server is named as too old for tunnels", options, async (t) => {
  const host = machine(t, await namespace(t));
  await host.serve(OLD);
  for (const words of [
    ["--fallback", "tunnel", "--", "nc", "127.0.0.1", "7000"],
    ["--fallback", "tunnel", "--hook", "syscall", "--", "true"],
  ]) {
    const { status, stderr } = await host.run(NEW, ["run", ...words], { check: false });
    assert.equal(status, 125);
    assert.match(stderr, /too old for --fallback tunnel.*quicify restart/);
  }
});

test("its lab results make a report", options, async (t) => {
  const folder = tempFolder(t);
  await run(t, [OLD, "lab", "wan", "--seconds", "1", "-W", "-o", folder], { timeout: 280_000 });
  const cells = (page) => page.match(/<td>[^<]*/g);
  const before = fs.readFileSync(path.join(folder, "report.html"), "utf8");
  const after = reportPage(JSON.parse(fs.readFileSync(path.join(folder, "results.json"), "utf8")));
  assert.ok(cells(before).length > 0);
  assert.deepEqual(cells(after), cells(before));
  assert.doesNotMatch(after, /undefined|NaN/);
});

for (const [role, dialling, listening] of [
  ["client", OLD, NEW],
  ["listener", NEW, OLD],
]) {
  test(`its server as the ${role} talks to ours`, options, async (t) => {
    const [near, far] = await pairedByRelease(t);
    await Promise.all([near.serve(dialling), far.serve(listening)]);
    for (const [port, flags] of [
      [7000, []],
      [7001, ["--alpn", "echo"]],
    ]) {
      far.start(listening, ["run", ...flags, "--", ...ECHO(port)]);
      await far.netns.waitForPort(port);
      await Promise.all([1, 2, 3].map(() => near.echoes(dialling, "10.0.0.2", port, flags)));
    }
    far.start(listening, ["run", "--", ...ECHO(7002)]);
    await far.netns.waitForPort(7002);
    const result = async (port) =>
      JSON.parse((await near.run(dialling, ["ping", "--json", `10.0.0.2:${port}`], { check: false })).stdout)
        .result;
    assert.deepEqual(
      [await result(7000), await result(7002), await result(7003)],
      ["ok", "they-distrust", "port-closed"],
    );
    near.netns.assertNoTcp();
  });
}

for (const hook of ["preload", "syscall"]) {
  test(`its loaded ${hook} hook works with our server, across quicify restart`, options, async (t) => {
    const host = machine(t, await namespace(t));
    const hooked = (argv) => host.start(OLD, ["run", "--hook", hook, "--", ...argv]);
    hooked(ECHO(7000));
    await host.netns.waitForPort(7000);
    // One process that connects anew for each line, and so keeps the hook that it has loaded.
    const client = hooked([
      "bash",
      "-c",
      'while read a; do exec 3<>/dev/tcp/127.0.0.1/7000; echo $a >&3; read b <&3; exec 3>&-; echo "got $b"; done',
    ]);
    const exchange = async (word) => {
      client.child.stdin.write(`${word}\n`);
      await client.waitFor(new RegExp(`got ${word}`));
    };
    const released = ({ tunnelPort: _added, ...listener }) => listener;
    await exchange("old");
    assert.match(await host.say(NEW, "status"), /version 0\.1\.0,.*\nIt is older .*quicify restart/);
    for (const word of ["upgraded", "again"]) {
      const before = await host.status();
      await host.say(NEW, "restart");
      const after = await host.status();
      assert.deepEqual(
        [after.pid === before.pid, after.id, after.listeners.map(released)],
        [false, before.id, before.listeners.map(released)],
      );
      assert.doesNotMatch(await host.say(NEW, "status"), /0\.1\.0|older/);
      await exchange(word);
      await host.echoes(NEW, "127.0.0.1", 7000);
      await host.echoes(OLD, "127.0.0.1", 7000, ["--hook", hook]);
    }
    host.netns.assertNoTcp();
  });
}

test("its programs on protocol 261 work with our server, also after quicify restart", options, async (t) => {
  const netns = await namespace(t);
  const { host, file } = await hostWithKeys(t, { netns });
  const echo = file("echo");
  const flags = (await run(t, [OLD, "cflags"])).stdout;
  await run(t, ["sh", "-c", `cc -o "$0" "$1" ${flags}`, echo, source("echo.c")]);
  const env = { QUICIFY_HOME: host.home };
  const hooked = (...words) => [OLD, "run", "-u", host.socket, "--", echo, ...words];
  for (const restart of [false, true]) {
    if (restart) {
      const { stdout } = await host.quicify(["restart", "-u", host.socket, "--now"]);
      atEnd(t, () => process.kill(Number(/^Server (\d+)/m.exec(stdout)[1]), "SIGKILL"));
    }
    const server = netns.start(hooked("server", "0", file("issued.key"), file("issued.crt")), { env });
    const port = await until(() => /listening on (\d+)\n/.exec(server.stderr)?.[1], server.describe);
    const { stdout } = await netns.run(hooked("client", port), { env });
    assert.deepEqual(
      [stdout.match(/^stream \d+: 100000$/gm).length, stdout.match(/^datagram/gm).length],
      [5, 5],
    );
  }
});
