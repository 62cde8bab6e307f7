// Finding the user's server wherever it was started, and replacing it.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { statusText } from "#cli/status-text";
import { readRelease } from "#server/release";
import { namespace, needsNamespaces } from "../support/netns.js";
import { atEnd, host, QUICIFY, servingHost, start, tempFolder, until } from "../support/processes.js";

const options = needsNamespaces("socat", "nc");
const ECHO = ["socat", "TCP-LISTEN:7000,fork,reuseaddr", "EXEC:cat"];
const CLIENT = ["nc", "-N", "127.0.0.1", "7000"];

const statusOf = async (machine, flags = [], more = {}) =>
  JSON.parse((await machine.quicify(["status", "--json", ...flags], more)).stdout);

test("status and restart find the server from another login, and after a logout", options, async (t) => {
  const netns = await namespace(t);
  const machine = host(t, { netns, env: { XDG_RUNTIME_DIR: tempFolder(t) } });
  const login = tempFolder(t);
  const env = { XDG_RUNTIME_DIR: login };
  fs.writeFileSync(path.join(machine.home, "config.toml"), '[server]\nsocket = "unused.sock"\n');
  machine.startQuicify(["run", "--", ...ECHO], { env });
  await netns.waitForPort(7000);
  const pids = [(await statusOf(machine)).pid];
  for (const logOut of [false, true]) {
    if (logOut) fs.rmSync(path.join(login, "quicify"), { recursive: true });
    assert.match(
      (await machine.quicify(["restart"])).stdout,
      new RegExp(`has replaced server ${pids.at(-1)} `),
    );
    const { pid, listeners } = await statusOf(machine);
    assert.deepEqual(
      [pids.includes(pid), listeners.map(({ address }) => address)],
      [false, ["0.0.0.0:7000"]],
    );
    pids.push(pid);
  }
  assert.equal((await machine.quicify(["run", "--", ...CLIENT], { input: "again" })).stdout, "again");
  netns.assertNoTcp();
  const stranger = await host(t, { netns }).quicify(["status"], { check: false });
  assert.match(stranger.stderr, /no server answers/);
});

test(
  "restart keeps the flags, lets open sockets finish, and does nothing if it would fail",
  options,
  async (t) => {
    const netns = await namespace(t);
    const machine = await servingHost(t, { netns, flags: ["--metrics", "9464"] });
    const at = ["-u", machine.socket];
    machine.start(ECHO);
    await netns.waitForPort(7000);
    const client = machine.start(CLIENT);
    client.child.stdin.write("before ");
    await client.waitFor(/before/);

    const config = path.join(machine.home, "config.toml");
    fs.writeFileSync(config, '[server]\nca = ["missing.pem"]\n');
    const refused = await machine.quicify(["restart", ...at], { check: false });
    assert.match(refused.stderr, /is left running, since a new one would fail: cannot read .*missing.pem/);
    fs.rmSync(config);

    const restart = machine.startQuicify(["restart", ...at]);
    await restart.waitFor(/waits for it to end/);
    const draining = await statusOf(machine, at);
    assert.deepEqual([draining.pid, draining.draining], [machine.server.pid, true]);
    client.child.stdin.end("after");
    assert.equal((await client.exited).stdout, "before after");
    const [, pid] = await restart.waitFor(/Server (\d+) .* has replaced/);
    atEnd(t, () => process.kill(Number(pid), "SIGKILL"));
    await until(() => netns.hasPort(9464, "tcp"), "the metrics port");
    assert.equal((await machine.run(CLIENT, { input: "new" })).stdout, "new");
    netns.assertNoTcp();
  },
);

test("restart leaves a unit's server to systemd", async (t) => {
  const machine = host(t);
  const script = 'SYSTEMD_EXEC_PID=$$ exec "$0" server -u "$1"';
  await start(t, ["sh", "-c", script, QUICIFY, machine.socket], {
    env: { QUICIFY_HOME: machine.home },
  }).waitFor(/serving/);
  const { status, stderr } = await machine.quicify(["restart", "-u", machine.socket], { check: false });
  assert.equal(status, 1);
  assert.match(stderr, /is systemd's; use: .*systemctl.* restart /);
});

test("status says when the server is older than the command", () => {
  const empty = {
    pid: 7,
    uptimeSeconds: 1,
    id: "x",
    listeners: [],
    connections: [],
    fallbacks: [],
    failures: [],
  };
  const own = readRelease();
  const isOlder = (fields) =>
    /older than this command.*quicify restart/.test(statusText({ ...empty, ...fields }));
  assert.deepEqual(
    [
      {},
      own,
      { ...own, installed: "2001-01-01T00:00:00.000Z" },
      { release: "0.1.10" },
      { release: "10.0.0" },
    ].map(isOlder),
    [true, false, true, true, false],
  );
  assert.match(statusText(empty), /^Server 7, version 0\.1\.0, /);
});
