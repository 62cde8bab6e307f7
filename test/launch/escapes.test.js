// The ways round the preload hook: each is bridged, or fails, or is on record.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { asUser, PYTHON, python } from "../hook/support.js";
import { needsNamespaces } from "../support/netns.js";
import { QUICIFY, ROOT, run, tempFolder, until } from "../support/processes.js";
import { compilePublic, SYSCALL, source, supervisorsOf, WITHOUT_LIBC } from "./support.js";
import { hostOf, NOBODY, USERS } from "./users.js";

const STRICT = ["--strict"];
const NEEDS = needsNamespaces("cc", "go", "setpriv", PYTHON);
const SHARED = ["-shared", "-fPIC"];

const THROUGH_HANDLE = `
  direct = ctypes.CDLL("libc.so.6")
  with serving() as server:
      fd = direct.socket(AF_INET, socket.SOCK_STREAM, 0)
      assert direct.connect(fd, packed(server.getsockname()), 16) == 0
      os.write(fd, b"echoed")
      print(server.accept()[0].recv(6).decode())`;

function setuidCopy(t, program) {
  const copy = path.join(tempFolder(t), "privileged");
  fs.chmodSync(path.dirname(copy), 0o755);
  fs.copyFileSync(program, copy);
  fs.chownSync(copy, 1, 1);
  fs.chmodSync(copy, 0o4755);
  return copy;
}

test("code that passes the wrappers by is bridged", NEEDS, async (t) => {
  const [load, library, inline, inlineLibrary] = await Promise.all([
    compilePublic(t, "load"),
    compilePublic(t, "echo-self", SHARED),
    compilePublic(t, "echo-self", ["-DINLINE"]),
    compilePublic(t, "echo-self", ["-DINLINE", ...SHARED]),
  ]);
  const go = path.join(path.dirname(load), "go.so");
  await run(t, ["go", "build", "-buildmode=c-shared", "-o", go, source("library.go")], { timeout: 280_000 });
  const ways = {
    RTLD_DEEPBIND: [load, "deep", library],
    dlmopen: [load, "apart", library],
    "the C library's handle": python(THROUGH_HANDLE),
    "inline calls": [inline],
    "inline calls in a library": [load, "plain", inlineLibrary],
    "a Go library": [load, "plain", go],
  };
  for (const user of USERS) {
    const machine = await hostOf(t, user);
    for (const [way, argv] of Object.entries(ways)) {
      await t.test(`${way}, as ${user}`, async () => {
        for (const flags of user === "root" ? [[]] : [[], STRICT]) {
          const { stdout, stderr } = await machine.told(["env", ...argv], { flags });
          assert.deepEqual([stdout, stderr], ["echoed\n", ""]);
          machine.netns.assertNoTcp();
        }
      });
    }
  }
});

describe("what the hook cannot reach", { concurrency: 2, ...NEEDS }, () => {
  test("root's net follows a child that changes user, root folder or both", async (t) => {
    const [machine, program] = await Promise.all([hostOf(t, "root"), compilePublic(t, "echo-self")]);
    const jail = path.dirname(await compilePublic(t, "echo-self", ["-static"]));
    const privileged = setuidCopy(t, program);
    for (const argv of [
      python(`os.seteuid(${NOBODY}); os.execv("${program}", ["echo-self"])`),
      python(`os.setegid(${NOBODY}); os.system("${program}")`),
      ["chroot", `--userspec=${NOBODY}`, jail, "/echo-self"],
      [...asUser("nobody"), "env", privileged],
      [privileged],
    ]) {
      const { stdout, stderr } = await machine.told(argv);
      assert.deepEqual([stdout, stderr], ["echoed\n", ""]);
    }
    machine.netns.assertNoTcp();
  });

  test("an ordinary user keeps setuid, and is told of it in every place", async (t) => {
    const machine = await hostOf(t, "nobody", { flags: ["--metrics", "9464"] });
    const id = setuidCopy(t, "/usr/bin/id");
    const afterDlopen = python(`ctypes.CDLL("libm.so.6", os.RTLD_DEEPBIND); os.execv("${id}", ["id", "-u"])`);
    const { stdout, stderr } = await machine.told(afterDlopen);
    assert.equal(stdout, "1\n");
    assert.match(stderr, /^quicify: \S+privileged is setuid.*stay TCP\. Start quicify as root/);

    const [{ kind, program, reason, fix, count }, ...others] = await machine.escapes();
    assert.deepEqual([kind, program, count, others], ["setuid", id, 1, []]);
    const said = new RegExp(`${id}.*${reason}.*${fix}`, "s");
    await machine.server.waitFor(said);
    assert.match((await machine.quicify(["status", "-u", machine.socket])).stdout, said);
    const metrics = await machine.netns.run(["curl", "-s", "--noproxy", "*", "127.0.0.1:9464/metrics"]);
    assert.match(metrics.stdout.match(/^quicify_escapes_total.* 1$/m)[0], said);

    assert.equal((await machine.told(["env", id, "-u"], { flags: STRICT })).stdout, `${NOBODY}\n`);
  });

  test("a program that an ordinary user may run and not read is bridged, or gets no socket", async (t) => {
    const machine = await hostOf(t, "nobody");
    for (const [flags, said] of [
      [[], "echoed\n"],
      [["-static"], "no socket\n"],
    ]) {
      const program = await compilePublic(t, "echo-self", flags);
      fs.chmodSync(program, 0o711);
      for (const argv of [[program], ["env", program]]) assert.equal((await machine.run(argv)).stdout, said);
    }
    machine.netns.assertNoTcp();
  });

  test("no warning goes to a socket, or to a stream that is not the user's", async (t) => {
    const machine = await hostOf(t, "nobody");
    const privileged = setuidCopy(t, "/bin/true");
    assert.equal((await machine.run(["env", privileged])).stderr, "");
    const captured = await machine.told(["sh", "-c", `echo "[$(${privileged} 2>&1)]"`]);
    assert.deepEqual([captured.stdout, captured.stderr], ["[]\n", ""]);
    assert.equal((await machine.escapes())[0].count, 2);
  });

  test("children stay bridged while an upgrade takes the installed files away", async (t) => {
    const [machine, raw] = await Promise.all([hostOf(t, "nobody"), compilePublic(t, "raw", WITHOUT_LIBC)]);
    const [program, copy] = [await compilePublic(t, "echo-self"), tempFolder(t)];
    fs.chmodSync(copy, 0o755);
    fs.mkdirSync(`${copy}/build`);
    for (const name of ["quicify-launch", "libquicify.so"])
      fs.copyFileSync(`${ROOT}/build/${name}`, `${copy}/build/${name}`);
    fs.symlinkSync(`${ROOT}/dist`, `${copy}/dist`);
    const script = `echo ready; read -r _; ${program}; env -i ${program}; ${raw}`;
    const launcher = [...asUser("nobody"), `${copy}/build/quicify-launch`, "-u", machine.socket];
    const running = machine.netns.start([...launcher, "sh", "-c", script], {
      env: { QUICIFY_HOME: machine.home },
    });
    await running.waitFor(/ready/);
    fs.rmSync(`${copy}/build`, { recursive: true });
    running.child.stdin.end("\n");
    const { stdout, stderr } = await running.exited;
    assert.deepEqual([stdout, stderr], ["ready\nechoed\nechoed\nraw calls\n", ""]);
    machine.netns.assertNoTcp();
  });

  test("where a supervisor is forbidden, what passes the wrappers by gets no socket", async (t) => {
    const [restrict, plain, inline, isStatic] = await Promise.all([
      compilePublic(t, "restrict"),
      ...[[], ["-DINLINE"], ["-static"]].map((flags) => compilePublic(t, "echo-self", flags)),
    ]);
    const machine = await hostOf(t, "nobody", { prefix: [restrict, "pidfd_getfd"] });
    const strict = await machine.told(["sh", "-c", `${plain}; ${inline}`], { flags: STRICT });
    assert.equal(strict.stdout, "echoed\nno socket\n");
    const child = await machine.told(["env", isStatic]);
    assert.equal(child.stdout, "no socket\n");
    assert.match(child.stderr, /is statically linked.*gets no TCP socket.*pidfd_getfd is refused/);
    machine.netns.assertNoTcp();

    const hopeless = await machine.netns.run(
      [restrict, "seccomp", QUICIFY, "run", "-u", machine.socket, ...STRICT, "echo"],
      { check: false },
    );
    assert.deepEqual([hopeless.status, hopeless.stdout], [125, ""]);
    assert.match(hopeless.stderr, /--strict needs a seccomp filter/);
  });

  test("with the net turned off, each escape is on record", async (t) => {
    const machine = await hostOf(t, "root");
    const [inline, isStatic] = await Promise.all(
      [["-DINLINE"], ["-static"]].map((flags) => compilePublic(t, "echo-self", flags)),
    );
    const flags = ["--hook", "preload"];
    for (const program of [inline, isStatic]) {
      const { stdout, stderr } = await machine.told(["env", program], { flags });
      assert.equal(stdout, "echoed\n");
      assert.match(stderr, /stay TCP\. Leave out --hook preload/);
    }
    assert.deepEqual(
      (await machine.escapes()).map(({ kind }) => kind),
      ["not-hooked", "own-calls"],
    );
    const refused = await machine.run(["true"], { flags: [...flags, ...STRICT], check: false });
    assert.deepEqual([refused.status, /--strict.*--hook preload/.test(refused.stderr)], [125, true]);
  });

  for (const user of USERS) {
    test(`io_uring works for files and is on record, or is refused, as ${user}`, async (t) => {
      const machine = await hostOf(t, user);
      const [files, sockets] = await Promise.all([
        compilePublic(t, "ring"),
        compilePublic(t, "ring", ["-DSOCKETS"]),
      ]);
      const allowed = await machine.told([files]);
      assert.equal(allowed.stdout, "ring\n");
      assert.match(allowed.stderr, /ring can use io_uring.*--strict/);
      assert.equal((await machine.escapes())[0].kind, "io-uring");
      assert.equal((await machine.told([sockets])).stdout, "no ring\n");
      assert.equal((await machine.told([files], { flags: STRICT })).stdout, "no ring\n");
    });
  }

  test("an inherited or received TCP listener is on record, and --strict refuses it", async (t) => {
    const machine = await hostOf(t, "root");
    const inherit = (flags) =>
      machine.netns.run(
        [
          ...python(
            "s = serving(at=(LOOPBACK, 7000)); s.set_inheritable(True); os.execvp(sys.argv[1], sys.argv[1:])",
          ),
          ...machine.hooked(["echo", "ran"], flags),
        ],
        { check: false, env: { QUICIFY_HOME: machine.home } },
      );
    assert.equal((await inherit(["--except", "7000", ...STRICT])).stdout, "ran\n");
    assert.deepEqual(await machine.escapes(), []);
    assert.equal((await inherit([])).stdout, "ran\n");
    assert.match((await machine.escapes())[0].reason, /inherits a TCP listener on port 7000/);
    const refused = await inherit(STRICT);
    assert.deepEqual([refused.status, refused.stdout], [125, ""]);
    assert.match(refused.stderr, /--strict: descriptor \d+ is a TCP listener on port 7000/);

    const giver = machine.netns.start(
      python(`
      door = socket.create_server("\\0giver", family=socket.AF_UNIX)
      print("ready")
      while True:
          server = serving(blocking=False)
          socket.send_fds(door.accept()[0], [b"x"], [server.fileno()])`),
    );
    await giver.waitFor(/ready/);
    const taker = python(`
      link = socket.socket(socket.AF_UNIX)
      link.connect("\\0giver")
      print(c_outcome("accept", socket.recv_fds(link, 1, 1)[1][0], None, None))`);
    assert.equal((await machine.run(taker)).stdout, "EAGAIN\n");
    assert.match((await machine.escapes())[0].reason, /was given a TCP listener/);
    assert.equal((await machine.run(taker, { flags: STRICT })).stdout, "EACCES\n");
  });
});

describe("what the net leaves working", { concurrency: 2, ...NEEDS }, () => {
  test("the C library asks a name server over TCP, and a program's own socket to it is bridged", async (t) => {
    const resolver = path.join(tempFolder(t), "resolv.conf");
    fs.writeFileSync(resolver, "nameserver 127.0.0.1\noptions use-vc\n");
    const prefix = [
      "unshare",
      "--mount",
      "sh",
      "-c",
      `mount --bind ${resolver} /etc/resolv.conf && exec "$@"`,
      "sh",
    ];
    const machine = await hostOf(t, "root", { prefix });
    machine.netns.start(
      python(`
      server = serving(at=(LOOPBACK, 53))
      while True:
          with server.accept()[0] as link:
              asked = link.recv(999)[2:]
              answer = asked[:2] + bytes.fromhex("81800001000100000000") + asked[12:] + bytes.fromhex("c00c00010001000000010004c0000207")
              link.sendall(len(answer).to_bytes(2, "big") + answer)`),
    );
    await machine.netns.waitForPort(53, "tcp");
    const asker = python(`print(socket.gethostbyname("host.test"), outcome(tcp().connect, (LOOPBACK, 53)))`);
    for (const flags of [[], STRICT])
      assert.equal((await machine.run(asker, { flags })).stdout, "192.0.2.7 ECONNREFUSED\n");
  });

  test("the C library's own socket calls are not interrupted, and outlast the supervisor", async (t) => {
    const machine = await hostOf(t, "root");
    const program = machine.start(
      python(`
      def failures():
          return sum(libc.getifaddrs(ctypes.byref(ctypes.c_void_p())) != 0 for _ in range(500))
      signal.signal(signal.SIGALRM, lambda *_: None)
      signal.setitimer(signal.ITIMER_REAL, 0.0003, 0.0003)
      print(failures(), "failed"), signal.setitimer(signal.ITIMER_REAL, 0), input()
      print(failures(), len(connection()))
      os.execv("/bin/busybox", ["true"])`),
    );
    await program.waitFor(/failed/);
    const [supervisor] = supervisorsOf(machine);
    assert.equal(supervisor.command.join(""), "quicify-syscall");
    process.kill(supervisor.pid, "SIGKILL");
    await until(() => supervisorsOf(machine).length === 0, "the supervisor to end");
    program.child.stdin.end("\n");
    assert.equal((await program.exited).stdout, "0 failed\n0 2\n");
    assert.match((await machine.escapes())[0].reason, /supervisor, which was killed/);
  });

  test("a run inside another may have a network namespace of its own", async (t) => {
    const [outer, inner, raw] = await Promise.all([
      hostOf(t, "root"),
      hostOf(t, "root"),
      compilePublic(t, "raw", WITHOUT_LIBC),
    ]);
    assert.equal((await outer.run(inner.hooked([raw]))).stdout, "raw calls\n");
    inner.netns.assertNoTcp();
  });

  test(
    "an ordinary user's sandbox with a root of its own, and a debugger, keep a static program bridged",
    needsNamespaces("bwrap", "gdb"),
    async (t) => {
      const [machine, program] = await Promise.all([
        hostOf(t, "nobody"),
        compilePublic(t, "echo-self", ["-static"]),
      ]);
      assert.equal(
        (await machine.run(["bwrap", "--unshare-pid", "--ro-bind", program, "/program", "/program"])).stdout,
        "echoed\n",
      );
      const { stdout } = await machine.run(
        [
          "gdb",
          "-nx",
          "-batch",
          ...["break main", "run", "continue"].flatMap((order) => ["-ex", order]),
          program,
        ],
        { env: { SHELL: "/bin/sh" } },
      );
      assert.match(stdout, /Breakpoint 1, .*echoed.*exited normally/s);
      machine.netns.assertNoTcp();
    },
  );

  test("a child with a supervisor of its own is told how to have it", async (t) => {
    const [machine, restrict] = await Promise.all([hostOf(t, "root"), compilePublic(t, "restrict")]);
    const argv = [restrict, "supervised", "echo", "ran"];
    assert.match(
      (await machine.told(argv, { check: false })).stderr,
      /supervisor of its own.*--hook preload/,
    );
    assert.equal((await machine.told(argv, { flags: ["--hook", "preload"] })).stdout, "ran\n");
  });

  test("a run inside another has its own settings and server, also as another user", async (t) => {
    const outer = await hostOf(t, "root");
    const [inner, raw] = await Promise.all([
      hostOf(t, "nobody", { netns: outer.netns }),
      compilePublic(t, "raw", WITHOUT_LIBC),
    ]);
    const nested = (socket, options) =>
      outer.run(
        [...asUser("nobody"), "env", `QUICIFY_HOME=${inner.home}`, QUICIFY, "run", "-u", socket, raw],
        options,
      );
    for (const flags of [
      ["--only", "9"],
      [...SYSCALL, "--only", "9"],
    ])
      assert.equal((await nested(inner.socket, { flags })).stdout, "raw calls\n");
    outer.netns.assertNoTcp();

    // The supervisor is root's, and does not lend that to reach a server that the user may not use.
    const third = await hostOf(t, "root", { netns: outer.netns });
    fs.chmodSync(third.home, 0o755);
    fs.chmodSync(third.socket, 0o666);
    assert.equal((await nested(third.socket, { check: false })).status, 13);
    await until(() => /user 65534 may not use this server/.test(third.server.stderr), "the refusal");
  });
});
