// While a server is up, `run` gets its plan from it and starts no Node.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { host, ROOT, run, tempFolder, until } from "../support/processes.js";

const LAUNCHER = path.join(ROOT, "build/quicify-launch");

test("a server's plan is the one that Node makes", async (t) => {
  const [cwd, runtime] = [fs.realpathSync(tempFolder(t)), tempFolder(t)];
  const machine = host(t, { env: { XDG_RUNTIME_DIR: runtime } });
  const shown = async (flags, env) => {
    const argv = [
      LAUNCHER,
      ...flags,
      "/bin/sh",
      "-c",
      'echo "$@"; /usr/bin/env',
      "sh",
      "-u",
      "x",
      "--",
      "ü\n",
    ];
    const options = {
      cwd,
      check: false,
      env: { QUICIFY_HOME: machine.home, XDG_RUNTIME_DIR: runtime, ...env },
    };
    const { stdout, stderr } = await run(t, ["/bin/sh", "-c", 'PATH=$WAY exec "$@"', "sh", ...argv], options);
    return [
      stderr,
      ...stdout
        .split("\n")
        .filter((line, index) => index < 2 || /^QUICIFY_HOOK_(?!PASS)/.test(line))
        .sort(),
    ];
  };
  fs.writeFileSync(
    `${machine.home}/config.toml`,
    '[server]\ncc = "bbr"\n[run]\nexcept = ["22"]\nalpn = \'a"\\b\'\n',
  );
  fs.writeFileSync(`${cwd}/other.toml`, `[run]\nalso-tcp = true\n`);
  const cases = [
    [[]],
    [["--"]],
    [
      [
        "--only",
        "connect:10.0.0.0/8:80",
        "--quic-port=53=8853",
        "--no-fast-open",
        "--server-name",
        "é.test",
        "--",
      ],
    ],
    [["--config", "other.toml", "--hook", "preload"]],
    [["-u", "q.sock", "-q", "2,1,0"], { QUICLY_HOOK_ARGS: "--alpn variable --fallback tcp" }],
  ];
  // With the folder of sockets removed, the server that one run starts cannot answer the next.
  const expected = [];
  for (const [flags, env] of cases) {
    expected.push(await shown(flags, { ...env, WAY: process.env.PATH }));
    fs.rmSync(`${runtime}/quicify`, { recursive: true, force: true });
  }

  const server = machine.startQuicify(["server"]);
  await until(() => server.stderr.includes("serving"), server.describe);
  for (const [index, [flags, env]] of cases.entries()) {
    assert.equal(expected[index][0], "");
    assert.deepEqual(await shown(flags, { ...env, WAY: "/nonexistent" }), expected[index]);
  }
  assert.match((await shown(["--fallbak"], { WAY: process.env.PATH }))[0], /did you mean --fallback/);
  assert.match((await shown([], { WAY: "/nonexistent", QUICIFY_HOME: cwd }))[0], /cannot run node/);
});

test("odd configuration files mean the same with a server as without", async (t) => {
  const [home, runtime] = [tempFolder(t), tempFolder(t)];
  const machine = host(t, { env: { XDG_RUNTIME_DIR: runtime } });
  const env = { QUICIFY_HOME: machine.home, XDG_RUNTIME_DIR: runtime, HOME: home, LAUNCHER };
  const said = async (script) => {
    const argv = ["bash", "-c", `cd; ${script}`];
    const { stdout, stderr } = await run(t, argv, { env, check: false });
    return `${stdout}${stderr}`.trim();
  };
  const alpn = (config) => `$LAUNCHER --config ${config} printenv QUICIFY_HOOK_ALPN`;
  fs.writeFileSync(`${home}/file`, '[run]\nalpn = "given"\n');
  fs.writeFileSync(`${home}/tilde`, '[run]\nsocket = "\\u007e/q.sock"\n');
  const check = async () => {
    for (const script of [
      `${alpn("/dev/stdin")} <file`,
      `cat file | ${alpn("/dev/stdin")}`,
      alpn("<(cat file)"),
      `${alpn("/dev/fd/3")} 3<file`,
    ])
      assert.equal(await said(`export QUICLY_HOOK_ARGS="-u none"; ${script}`), "given");
    assert.match(await said(alpn("<(echo -e '[server]\\nbusy-poll = 0')")), /cannot read \[server\] from/);
    assert.equal(await said("$LAUNCHER --config tilde printenv QUICIFY_HOOK_SOCKET"), `${home}/q.sock`);

    fs.symlinkSync("unmounted", `${machine.home}/config.toml`);
    assert.match(await said("$LAUNCHER echo ran"), /^quicify: cannot read .*config\.toml: no such file$/);
    fs.rmSync(`${machine.home}/config.toml`);
  };
  await check();
  machine.startQuicify(["server"]);
  await until(async () => (await machine.quicify(["status"], { check: false })).status === 0, "the server");
  await check();
  fs.chmodSync(`${runtime}/quicify`, 0o755);
  assert.match(await said("$LAUNCHER echo ran"), /is not a private folder/);
});
