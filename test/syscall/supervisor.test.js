// What is particular to the supervisor: signals, threads, rights, and what a system may forbid.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { bridge, PYTHON } from "../hook/support.js";
import { compile, SYSCALL, supervisorsOf, underYama } from "../launch/support.js";
import { needs } from "../support/needs.js";
import { needsNamespaces } from "../support/netns.js";
import { host, QUICIFY, ROOT, run, start, tempFolder, until } from "../support/processes.js";

const PRELUDE = `
import ctypes, errno, os, signal, socket, subprocess, sys, threading, time
libc = ctypes.CDLL(None, use_errno=True)
server = socket.create_server(("127.0.0.1", 0))
address = server.getsockname()
def attempt(function, *arguments):
    try:
        return function(*arguments) or "ok"
    except OSError as error:
        return errno.errorcode[error.errno]
`;

const BLOCKED_THREADS = `
idle = socket.create_server(("127.0.0.1", 0))
threads = [threading.Thread(target=idle.accept) for _ in range(20)]
for thread in threads:
    thread.start()
socket.create_connection(address).send(b"x")
print(server.accept()[0].recv(1))
clients = [socket.create_connection(idle.getsockname()) for _ in threads]
for thread in threads:
    thread.join()`;

const INTERRUPTED_ACCEPT = `
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
print(libc.accept(server.fileno(), None, None), errno.errorcode[ctypes.get_errno()])
signal.siginterrupt(signal.SIGALRM, False)
threading.Timer(0.2, socket.create_connection, [address]).start()
print(libc.accept(server.fileno(), None, None) > 0)
signal.setitimer(signal.ITIMER_REAL, 0)`;

const STOPPED_ACCEPT = `
child = os.fork()
if child == 0:
    os._exit(len(server.accept()[0].recv(9)))
time.sleep(0.1)
os.kill(child, signal.SIGSTOP)
print(os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1]))
os.kill(child, signal.SIGCONT)
socket.create_connection(address).send(b"abc")
print(os.WEXITSTATUS(os.waitpid(child, 0)[1]))`;

const DROPPED_RIGHTS = `
client = socket.create_connection(address)
os.setuid(65534)
print(attempt(client.setsockopt, socket.SOL_SOCKET, socket.SO_MARK, 1), attempt(socket.socket().bind, ("127.0.0.1", 80)))
socket.create_connection(address)`;

test("the supervisor", needsNamespaces("cc", PYTHON, "setpriv"), async (t) => {
  const [machine, restrict, storm] = await Promise.all([
    bridge(t),
    compile(t, "restrict"),
    compile(t, "storm", ["-static", "-pthread"]),
  ]);
  const env = { QUICIFY_HOME: machine.home };
  const python = (script, prefix = [], flags = SYSCALL) => {
    const launcher = machine
      .hooked([PYTHON, "-c", PRELUDE + script], flags)
      .slice(machine.netns.enter.length);
    return machine.netns.run([...prefix, ...launcher], { env });
  };
  const prints = async (expected, ...how) => assert.equal((await python(...how)).stdout, expected);

  for (const [kernel, prefix] of [
    ["this kernel", []],
    ["a kernel on which signals cancel calls", [restrict, "linux-5.15"]],
  ]) {
    await t.test(`makes one connection for each connect in a storm of signals, on ${kernel}`, async (t) => {
      await until(() => supervisorsOf(machine).length === 0, "earlier supervisors to end");
      const running = start(t, [...prefix, ...machine.hooked([storm, "300"])], { env });
      const { extra, leaked, signals } = JSON.parse((await running.waitFor(/\{.*\}/))[0]);
      assert.deepEqual({ extra, leaked }, { extra: 0, leaked: 0 });
      assert.ok(signals > 0);
      // The standard three and the filter's listener.
      const [{ pid }] = supervisorsOf(machine);
      await until(() => fs.readdirSync(`/proc/${pid}/fd`).length === 4, "the supervisor to hold no socket");
    });
    await t.test(`lets no blocked accept hold up another thread, on ${kernel}`, () =>
      prints("b'x'\n", BLOCKED_THREADS, prefix),
    );
    await t.test(`interrupts or restarts an accept as the handler asks, on ${kernel}`, () =>
      prints("-1 EINTR\nTrue\n", INTERRUPTED_ACCEPT, prefix),
    );
    await t.test(`lets a process stop in accept, on ${kernel}`, () =>
      prints("True\n3\n", STOPPED_ACCEPT, prefix),
    );
  }

  await t.test("is the ancestor of an orphan under Yama, and still serves it", () => {
    const script = `
if os.fork():
    sys.exit()
while open(f"/proc/{os.getppid()}/comm").read() != "quicify-syscall\\n":
    time.sleep(0.01)
socket.create_connection(address).send(b"x")
print(server.accept()[0].recv(1))`;
    return prints("b'x'\n", script, underYama(1));
  });

  await t.test("lends no rights to a program that has dropped them", () =>
    prints("EPERM EACCES\n", DROPPED_RIGHTS),
  );

  await t.test("shares sockets with the preload hook, both ways", () => {
    const inner =
      "import socket; s = socket.socket(fileno=0); c, peer = s.accept(); c.send(str(peer).encode())";
    const script = `
near, far = socket.socketpair()
command = ["${QUICIFY}", "run", "-u", "${machine.socket}", "--hook", "syscall", sys.executable, "-c"]
subprocess.Popen(command + ["${inner}; socket.send_fds(socket.socket(fileno=1), [b'x'], [c.fileno()])"], stdin=server, stdout=far)
client = socket.create_connection(address)
returned = socket.socket(fileno=socket.recv_fds(near, 1, 1)[1][0])
print(client.recv(99).decode() == str(client.getsockname()) == str(returned.getpeername()))`;
    return prints("True\n", script, [], []);
  });

  await t.test("bridges a protocol number of -q, and refuses that of the QUIC socket API", () => {
    const script = `
listener, client = socket.socket(2, 1, 123456), socket.socket(2, 1, 123456)
listener.listen()
client.connect(listener.getsockname())
client.send(b"x")
print(listener.accept()[0].recv(1), attempt(socket.socket, 2, 1, 261))`;
    return prints("b'x' EPROTONOSUPPORT\n", script, [], [...SYSCALL, "-q", "2,1,123456"]);
  });

  await t.test("turns io_uring off", () =>
    prints("-1 ENOSYS\n", "print(libc.syscall(425, 1, 0), errno.errorcode[ctypes.get_errno()])"),
  );

  await t.test("gives no TCP to a process that it cannot inspect, or that has left its network", async () => {
    const undumpable = await python("libc.prctl(4, 0, 0, 0, 0); print(attempt(socket.socket))", underYama(0));
    assert.equal(undumpable.stdout, "EPERM\n");
    const left = await python("libc.unshare(0x40000000); print(attempt(socket.socket().connect, address))");
    assert.equal(left.stdout, "ENETDOWN\n");
    await machine.server.waitFor(/another network namespace/);
  });

  machine.netns.assertNoTcp();
});

test("what the system forbids is named with its remedy", needs("cc", "root", "setpriv"), async (t) => {
  const restrict = await compile(t, "restrict");
  const hooked = (argv) => host(t).hooked(argv, SYSCALL);
  for (const [prefix, message] of [
    [[restrict, "pidfd_getfd"], /pidfd_getfd is refused.*SYS_PTRACE/],
    [[restrict, "process_vm_readv"], /process_vm_readv is refused.*seccomp profile/],
    [[...underYama(2), restrict, "pidfd_getfd"], /kernel.yama.ptrace_scope to 1/],
    [[restrict, "seccomp"], /seccomp user notification is refused.*Linux 5.15/],
    [[restrict, "supervised"], /another seccomp supervisor.*--hook preload/],
  ]) {
    const { status, stdout, stderr } = await run(t, [...prefix, ...hooked(["echo", "ran"])], {
      check: false,
    });
    assert.match(stderr, message);
    assert.deepEqual([status, stdout], [125, ""]);
  }
});

test("both hooks compile for arm64", needs("aarch64-linux-gnu-gcc"), async (t) => {
  const folder = tempFolder(t);
  const outputs = ["quicify-launch", "libquicify.so"];
  await run(t, [process.execPath, path.join(ROOT, "scripts/build-native.js"), "--out", folder, ...outputs], {
    env: { CC: "aarch64-linux-gnu-gcc", CFLAGS: "-Werror -O0 -g0" },
  });
  const EM_AARCH64 = 183;
  for (const name of outputs)
    assert.equal(fs.readFileSync(path.join(folder, name)).readUInt16LE(18), EM_AARCH64);
});
