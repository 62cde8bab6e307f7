// Whatever a program inherits or leaves behind is compared with a run that has no launcher.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { PYTHON } from "../hook/support.js";
import { needs } from "../support/needs.js";
import { host, ROOT, run, start, until } from "../support/processes.js";
import { processesWith, SYSCALL, stateOf, underYama } from "./support.js";

const UNUSUAL_CALLER = `
import os, signal, sys
for number in signal.SIGCHLD, signal.SIGHUP, signal.SIGINT, signal.SIGPIPE:
    signal.signal(number, signal.SIG_IGN)
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1, signal.SIGTERM])
os.kill(os.getpid(), signal.SIGUSR1) if sys.argv[1] == "pending" else None
for fd in 3, 9, 255:
    os.dup2(1, fd)
os.set_blocking(1, False)
os.close(0)
os.umask(0o027)
os.environ.update({"odd.name": "kept", "NODE_OPTIONS": "--require ./absent.js"})
os.execvp(sys.argv[2], sys.argv[2:] + [b"", b"two words", b"\\xff\\n", b"--help", b"--", b"$HOME*"])`;

const REPORT = `
import os, re, sys
print([os.fsencode(word) for word in sys.argv[1:]], os.environ["odd.name"], os.environ["NODE_OPTIONS"])
print(re.findall("(?:Umask|Sig[PBI]..|ShdPnd):.*", open("/proc/self/status").read()))
print(sorted(os.listdir("/proc/self/fd")), os.get_blocking(1), repr(open("/proc/thread-self/children").read()))`;

const ON_A_TERMINAL = `
import os, pty, sys
pid, terminal = pty.fork()
if pid == 0:
    os.execvp(sys.argv[1], sys.argv[1:])
def read_up_to(word, seen=b""):
    while word not in seen:
        seen += os.read(terminal, 1)
    return seen.decode()
print(read_up_to(b"?"))
os.write(terminal, b"typed\\n")
print(read_up_to(b"!"))
os.write(terminal, b"\\x03")
print(read_up_to(b".").replace("^C", ""), os.waitpid(pid, 0)[1])`;

const INTERACTIVE = `
import os, signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
print(os.tcgetpgrp(0) == os.getpgrp(), "?", end="", flush=True)
print(input(), "!", end="", flush=True)
print("from", signal.sigwaitinfo([signal.SIGINT]).si_pid, signal.sigtimedwait([signal.SIGINT], 0.1), ".")`;

const WAYS = [
  { name: "the preload hook", flags: [], prefix: [], options: needs(PYTHON) },
  { name: "the syscall hook", flags: SYSCALL, prefix: [], options: needs(PYTHON) },
  {
    name: "the syscall hook under Yama",
    flags: SYSCALL,
    prefix: underYama(1),
    options: needs(PYTHON, "root", "unshare", "setpriv"),
  },
];

// bash, and so the quicify command, unblocks this one signal.
test(
  "the launcher keeps SIGCHLD blocked, and none from its helpers is left pending",
  needs(PYTHON),
  async (t) => {
    const caller =
      "import os, signal, sys; signal.pthread_sigmask(0, [17]); os.execv(sys.argv[1], sys.argv[1:])";
    const launcher = [`${ROOT}/build/quicify-launch`, "-u", "q.sock", ...SYSCALL];
    const { stdout } = await run(t, [PYTHON, "-c", caller, ...launcher, "cat", "/proc/self/status"]);
    assert.match(stdout, /SigPnd:\t0+\nShdPnd:\t0+\nSigBlk:\t0+10000\n/);
  },
);

for (const { name, flags, prefix, options } of WAYS) {
  describe(name, options, () => {
    const inPlace = prefix.length === 0;
    const hooked = (t, argv) => [...prefix, ...host(t).hooked(argv, flags)];

    test("passes on arguments, environment, signal state and descriptors", async (t) => {
      const caller = [PYTHON, "-c", UNUSUAL_CALLER, inPlace ? "pending" : "none"];
      const program = [PYTHON, "-c", REPORT];
      const bare = await run(t, [...caller, ...program]);
      assert.match(bare.stdout, /two words/);
      assert.deepEqual(await run(t, [...prefix, ...caller, ...host(t).hooked(program, flags)]), bare);
    });

    test("ends as the program ends", async (t) => {
      const ending = (script) => run(t, hooked(t, ["sh", "-c", script]), { check: false });
      assert.equal((await ending("exit 42")).status, 42);
      assert.equal((await ending("kill -USR2 $$")).signal, "SIGUSR2");
    });

    test("stops, continues and signals the program", async (t) => {
      const script = 'trap "echo caught" USR1; echo $$; while :; do read -r _; done';
      const running = start(t, hooked(t, ["sh", "-c", script]));
      const pid = Number((await running.waitFor(/^\d+\n/))[0]);
      assert.equal(pid === running.pid, inPlace);
      process.kill(pid, "SIGSTOP");
      await until(() => stateOf(running.pid) === "T", "the job to stop");
      running.child.kill("SIGCONT");
      running.child.kill("SIGUSR1");
      await running.waitFor(/caught/);
      // The output ends only once the program too has gone.
      assert.equal((await running.stop("SIGKILL")).signal, "SIGKILL");
    });

    test("leaves the terminal to the program, which gets one SIGINT for one Ctrl-C", async (t) => {
      const program = [PYTHON, "-c", INTERACTIVE];
      const bare = await run(t, [PYTHON, "-c", ON_A_TERMINAL, ...program]);
      assert.match(bare.stdout, /True.*typed.*from 0 None/s);
      assert.deepEqual(await run(t, [PYTHON, "-c", ON_A_TERMINAL, ...hooked(t, program)]), bare);
    });

    test("holds no pipe open, and leaves no process behind", async (t) => {
      const env = { MARK: `${process.pid} ${name}` };
      const running = start(t, hooked(t, ["sh", "-c", "exec >&- 2>&-; read -r _"]), { env });
      await until(() => running.child.stdout.closed && running.child.stderr.closed, "the output to end");
      running.child.stdin.end("\n");
      assert.equal((await running.exited).status, 0);
      await until(() => processesWith(`MARK=${env.MARK}`).length === 0, "every process to end");
    });
  });
}
