// The flags of `quicify run`, and the programs that it refuses.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { asUser } from "../hook/support.js";
import { needs } from "../support/needs.js";
import { host, QUICIFY, ROOT, run, tempFolder } from "../support/processes.js";
import { compile, executable, SYSCALL, WITHOUT_LIBC } from "./support.js";

const LIBRARY = "libquicify.so";

async function hookVariables(machine, args, options) {
  const { stdout } = await machine.quicify(["run", ...args, "env"], options);
  const entries = [...stdout.matchAll(/^(?:QUICIFY_HOOK_(\w+)|(LD_PRELOAD))=(.*)$/gm)];
  // These depend on the user's rights, as does the folder of the library.
  const settings = entries.filter(([, name]) => !["NET", "INSTALLED"].includes(name));
  return Object.fromEntries(
    settings.map(([, name, other, value]) => (name ? [name, value] : [other, value.replace(/[^:]*\//, "")])),
  );
}

async function assertRefused(machine, argv, flags, status, message) {
  const result = await machine.run(argv, { flags, check: false });
  assert.match(result.stderr, message);
  assert.deepEqual([result.status, result.stdout], [status, ""]);
}

test("every flag reaches the hook, and a relative socket survives a change of folder", async (t) => {
  const cwd = fs.realpathSync(tempFolder(t));
  const flags = `-u q.sock -q 2,1,123456 -q 10,1,6 --only connect:10.0.0.0/8:80-90 --only 443 --except [::1]:22
    --quic-port 53=8853 --alpn h3 --server-name example.test --fallback tcp --also-tcp --fast-open --strict --`;
  assert.deepEqual(await hookVariables(host(t), flags.split(/\s+/), { cwd }), {
    SOCKET: `${cwd}/q.sock`,
    KINDS: "2,1,123456 10,1,6",
    ONLY: "connect:10.0.0.0/8:80-90 443",
    EXCEPT: "[::1]:22",
    QUIC_PORTS: "53=8853",
    ALPN: "h3",
    SERVER_NAME: "example.test",
    FALLBACK: "tcp",
    ALSO_TCP: "1",
    FAST_OPEN: "1",
    STRICT: "1",
    LD_PRELOAD: LIBRARY,
  });
});

test("flags win over QUICLY_HOOK_ARGS, which wins over the file", async (t) => {
  const machine = host(t);
  fs.writeFileSync(`${machine.home}/config.toml`, '[run]\nalpn = "file"\nserver-name = "file"\n');
  const env = { QUICLY_HOOK_ARGS: "-q 2,1,0 -q 2,1,6 -u /poem.sock --alpn variable" };
  assert.deepEqual(await hookVariables(machine, ["-u", "/flag.sock"], { env }), {
    SOCKET: "/flag.sock",
    KINDS: "2,1,0 2,1,6",
    ALPN: "variable",
    SERVER_NAME: "file",
    LD_PRELOAD: LIBRARY,
  });
});

test("an inner run replaces the outer one's settings, and both keep the user's LD_PRELOAD", async (t) => {
  const inner = [QUICIFY, "run", "-u", "/inner.sock", "--"];
  const args = ["-u", "/outer.sock", "--also-tcp", "--", ...inner];
  assert.deepEqual(await hookVariables(host(t), args, { env: { LD_PRELOAD: "libm.so.6" } }), {
    SOCKET: "/inner.sock",
    LD_PRELOAD: `libm.so.6:${LIBRARY}`,
  });
});

test("a bad flag is named, and the program does not run", async (t) => {
  const machine = host(t);
  const cases = [
    [["-q", "2,1"], /expected 2 \(AF_INET\)/],
    [["--only", "10.0.0.0/33"], /--only 10.0.0.0\/33: the prefix/],
    [["--except", "80 443"], /--except: "80 443" has a space/],
    [["--quic-port", "53"], /--quic-port 53: expected TCP_PORT=UDP_PORT/],
    [["--hook", "zpoline"], /--hook: expected auto or preload or syscall/],
    [["--fallbak", "tcp"], /did you mean --fallback/],
    [["-u", `/${"x".repeat(107)}`], /107 bytes/],
  ];
  for (const [flags, message] of cases) await assertRefused(machine, ["echo", "ran"], flags, 125, message);
  await assertRefused(machine, [], [], 125, /PROGRAM is missing/);
});

test("help goes to standard output, and the scripts explain themselves", async (t) => {
  assert.match((await host(t).quicify(["run", "--help"])).stdout, /--also-tcp/);
  for (const script of ["launch-quic-server.sh", "launch-app-with-hook.sh"]) {
    const { status, stderr } = await run(t, [path.join(ROOT, "scripts", script)], { check: false });
    assert.notEqual(status, 0);
    assert.match(stderr, /^usage: launch-\S+ SOCKET/);
  }
});

test("programs are found and refused as a shell would", async (t) => {
  const machine = host(t);
  await assertRefused(
    machine,
    ["no-such\x1bprogram"],
    [],
    127,
    /no-such\?program cannot be run: No such file/,
  );
  await assertRefused(machine, ["/etc/passwd"], [], 126, /Permission denied/);
  assert.equal((await machine.run([executable(t, "bare", 'echo "$1"'), "ran"])).stdout, "ran\n");
});

test("a program that the hook cannot reach is refused with the reason", needs("cc", "root"), async (t) => {
  const machine = host(t);
  const isStatic = await compile(t, "raw", WITHOUT_LIBC);
  const preload = ["--hook", "preload"];
  await assertRefused(machine, [isStatic], preload, 126, /is statically linked.*--hook syscall/);
  const script = executable(t, "script", `#! ${isStatic} argument\n`);
  await assertRefused(machine, [script], preload, 126, /is statically linked/);

  const patched = (offset, byte) =>
    executable(t, "true", fs.readFileSync("/bin/true").fill(byte, offset, offset + 1));
  await assertRefused(machine, [patched(4, 1)], [], 126, /is a 32-bit program/);
  await assertRefused(machine, [patched(18, 21)], SYSCALL, 126, /is built for another processor/);

  const privileged = executable(t, "true", fs.readFileSync("/bin/true"));
  // Setuid to the user who runs it grants nothing.
  fs.chmodSync(privileged, 0o4755);
  await machine.run([privileged]);
  if ((await run(t, ["findmnt", "-T", privileged])).stdout.includes("nosuid")) return;
  fs.chownSync(privileged, 65_534, 65_534);
  const withoutAdmin = host(t, { netns: { enter: ["setpriv", "--bounding-set=-sys_admin"] } });
  for (const [mode, message] of [
    [0o4755, /is setuid/],
    [0o2755, /is setgid/],
  ]) {
    fs.chmodSync(privileged, mode);
    await assertRefused(machine, [privileged], ["--hook", "preload"], 126, message);
    await assertRefused(withoutAdmin, [privileged], [], 126, message);
  }
});

test(
  "a user without a home, or with a closed folder in PATH, gets the real cause",
  needs("root", "setpriv"),
  async (t) => {
    const [closed, runtime] = [tempFolder(t), tempFolder(t)];
    fs.chownSync(runtime, 65_534, 65_534);
    const env = {
      QUICIFY_HOME: "/nonexistent/home",
      XDG_RUNTIME_DIR: runtime,
      PATH: `${closed}:${process.env.PATH}`,
    };
    const launch = (program) => run(t, [...asUser("nobody"), QUICIFY, "run", program], { env, check: false });
    assert.match((await launch("true")).stderr, /needs \/nonexistent: Permission denied. Set QUICIFY_HOME/);
    assert.equal((await launch("no-such-program")).status, 127);
  },
);
