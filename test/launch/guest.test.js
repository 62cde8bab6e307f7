// The hook as a guest: a program that jumps, forks, sandboxes or confines itself behaves as it does without it.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { asUser, PYTHON, python } from "../hook/support.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import { ROOT, run, tempFolder } from "../support/processes.js";
import { compilePublic, SYSCALL } from "./support.js";
import { hostOf, USERS } from "./users.js";

const NEEDS = needsNamespaces("cc", "setpriv", "prlimit", PYTHON);
const NO_WRITABLE_CODE = python(
  "assert libc.prctl(65, 1, 0, 0, 0) == 0; os.execvp(sys.argv[1], sys.argv[1:])",
);

test("a program is not disturbed", NEEDS, async (t) => {
  const [kernel, guest, address, thread] = await Promise.all([
    namespace(t),
    compilePublic(t, "guest", ["-pthread"]),
    ...["address", "thread"].map((kind) => compilePublic(t, "echo-self", [`-fsanitize=${kind}`])),
  ]);
  const programs = {
    ...Object.fromEntries(
      ["jump", "cancel", "fork", "transfer-in-sandbox", "connect-in-sandbox"].map((what) => [
        what,
        [guest, what],
      ]),
    ),
    AddressSanitizer: [address],
    "AddressSanitizer in a child": ["env", "-i", address],
    ThreadSanitizer: ["setarch", "-R", thread],
  };
  for (const user of USERS) {
    const machine = await hostOf(t, user);
    for (const [name, argv] of Object.entries(programs)) {
      await t.test(`${name}, as ${user}`, async () => {
        const [expected, actual] = await Promise.all([kernel.run(argv), machine.run(argv)]);
        assert.notEqual(expected.stdout, "");
        assert.deepEqual([actual.stdout, actual.stderr], [expected.stdout, ""]);
        machine.netns.assertNoTcp();
      });
    }
  }
});

test(
  "the hook makes no call for a descriptor that cannot be its own",
  needsNamespaces("strace", PYTHON),
  async (t) => {
    const [machine, kernel] = await Promise.all([hostOf(t, "root"), namespace(t)]);
    const traced = [
      "strace",
      "-e",
      "trace=!mmap,munmap,brk",
      ...python(`
    # The first descriptor that a process receives, which may be ours, has it watch for SIGPIPE.
    first = socket.socketpair()
    socket.send_fds(first[0], [b"x"], [0]), socket.recv_fds(first[1], 1, 1)
    os.getppid()
    (left, right), (reader, writer), udp = socket.socketpair(), os.pipe(), socket.socket(type=socket.SOCK_DGRAM)
    socket.send_fds(left, [b"x"], [writer]), socket.recv_fds(right, 1, 1), os.close(reader)
    outcome(os.write, writer, b"x"), udp.setsockopt(SOL_SOCKET, socket.SO_BROADCAST, 1), udp.getsockname()
    left.send(b"x"), right.recv(1, socket.MSG_WAITALL), left.shutdown(socket.SHUT_WR), outcome(left.send, b"x")
    left.getpeername(), right.getsockopt(SOL_SOCKET, socket.SO_ERROR), left.dup().close(), right.close()
    os.getppid()`),
    ];
    const calls = ({ stderr }) => stderr.split(/^getppid.*/m)[1].match(/^\w+/gm);
    const [expected, actual] = await Promise.all([kernel.run(traced), machine.run(traced)]);
    assert.deepEqual(calls(actual), calls(expected));
  },
);

test("without /proc, duplicates and registrations follow a connect", NEEDS, async (t) => {
  const program = python(`
    import encodings.idna
    inherited = socket.socket(fileno=int(sys.argv[1]))
    os.chroot("${tempFolder(t)}")
    for sock in tcp(), inherited:
        server, copy, watcher = serving(), sock.dup(), select.epoll()
        watcher.register(copy, select.EPOLLIN)
        sock.connect(server.getsockname())
        server.accept()[0].send(b"x")
        print([mask & select.EPOLLIN for _, mask in watcher.poll(PATIENCE)], copy.recv(1))`);
  const parent = python(
    "s = tcp(); s.set_inheritable(True); os.execv(sys.argv[1], sys.argv[1:] + [str(s.fileno())])",
  );
  const machine = await hostOf(t, "root");
  assert.equal((await machine.run([...parent, ...program])).stdout, "[1] b'x'\n".repeat(2));
  machine.netns.assertNoTcp();
});

test("among thousands of descriptors, duplicates and registrations follow a connect", NEEDS, async (t) => {
  const program = python(`
    import resource
    resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
    early, server, low = select.epoll(), serving(), [tcp(), tcp()]
    crowd = [os.eventfd(0) for _ in range(2000)]
    late = select.epoll()
    for sock, watchers, copied in ((low[0], [early], 0), (low[1], [late], 0), (tcp(), [early], 0), (tcp(), [early, late], 0), (tcp(), [late], 1)):
        used = sock.dup() if copied else sock
        for watcher in watchers:
            watcher.register(used, select.EPOLLPRI), watcher.modify(used, select.EPOLLIN)
        sock.connect(server.getsockname())
        kept.append(server.accept()[0]), kept[-1].send(b"x")
        print(all(watcher.poll(PATIENCE) == [(used.fileno(), select.EPOLLIN)] for watcher in watchers), used.recv(1))`);
  const machine = await hostOf(t, "root");
  for (const flags of [[], SYSCALL])
    assert.equal((await machine.run(program, { flags })).stdout, "True b'x'\n".repeat(5));
  machine.netns.assertNoTcp();
});

test("run works under the limits of a hardened unit", NEEDS, async (t) => {
  const [machine, program] = await Promise.all([hostOf(t, "nobody"), compilePublic(t, "echo-self")]);
  const env = { QUICIFY_HOME: machine.home };
  fs.writeFileSync(`${machine.home}/config.toml`, '[run]\nexcept = ["9"]\n');
  for (const limits of [
    NO_WRITABLE_CODE,
    ["prlimit", "--as=300000000"],
    ["prlimit", "--as=50000000", "--nofile=16", "--fsize=0"],
  ]) {
    const hooked = machine.hooked(["sh", "-c", `${program}; ulimit -v; ulimit -s`]);
    const [bare, result] = await Promise.all([
      machine.netns.run([...limits, ...asUser("nobody"), "sh", "-c", "ulimit -v; ulimit -s"]),
      machine.netns.run([...limits, ...hooked], { env }),
    ]);
    assert.deepEqual([result.stdout, result.stderr], [`echoed\n${bare.stdout}`, ""]);
  }
  machine.netns.assertNoTcp();
});

test("with no server to ask, Node runs under such limits too, or the limit is named", NEEDS, async (t) => {
  const env = { QUICIFY_HOME: tempFolder(t) };
  const launch = (limits) =>
    run(t, [...limits, `${ROOT}/build/quicify-launch`, "-u", "/absent", "echo", "ran"], {
      env,
      check: false,
    });
  for (const limits of [
    NO_WRITABLE_CODE,
    ["prlimit", "--as=300000000"],
    ["prlimit", "--as=50000000:unlimited"],
  ]) {
    const { stdout, stderr } = await launch(limits);
    assert.deepEqual([stdout, stderr], ["ran\n", ""]);
  }
  assert.match(
    (await launch(["prlimit", "--as=50000000", "--core=0"])).stderr,
    /`ulimit -v` is low for Node/,
  );
  assert.match((await launch(["prlimit", "--fsize=0", "--core=0"])).stderr, /`ulimit -f` is low for Node/);
});
