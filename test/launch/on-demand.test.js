// `quicify run` without -u.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { asUser, PYTHON } from "../hook/support.js";
import { linkedNamespaces, namespace, needsNamespaces } from "../support/netns.js";
import { atEnd, host, QUICIFY, servingHost, tempFolder, until } from "../support/processes.js";
import { processesWith, SYSCALL } from "./support.js";

const serversOf = (machine) =>
  processesWith(`QUICIFY_HOME=${machine.home}`).filter(({ command }) => command.includes("--on-demand"));

function freshHost(t, netns) {
  const runtime = tempFolder(t);
  const machine = host(t, { netns, env: { XDG_RUNTIME_DIR: runtime } });
  atEnd(t, () => {
    // The keeper goes first, or it would start another server.
    const all = processesWith(`QUICIFY_HOME=${machine.home}`);
    for (const { pid } of [...all.filter(({ name }) => name === "quicify-keeper"), ...serversOf(machine)]) {
      try {
        process.kill(pid, "SIGKILL");
      } catch (error) {
        assert.equal(error.code, "ESRCH");
      }
    }
  });
  return Object.assign(machine, { runtime });
}

// Detaches, closes every descriptor, and makes its first socket only once a file appears.
const LATE_DAEMON = `
import os, socket, sys, time
if os.fork():
    sys.exit()
os.setsid()
os.closerange(0, 1024)
for _ in range(1200):
    if os.path.exists(sys.argv[1] + "/go"):
        server = socket.create_server(("127.0.0.1", 0))
        socket.create_connection(server.getsockname()).send(b"late")
        open(sys.argv[1] + "/heard", "wb").write(server.accept()[0].recv(4))
        break
    time.sleep(0.05)`;

describe("the on-demand server", { concurrency: true, ...needsNamespaces("nc", PYTHON) }, () => {
  test("is one for programs that start at once, has nothing of theirs, and ends after them", async (t) => {
    const machine = freshHost(t, await namespace(t));
    const waiting = ["run", "--", "sh", "-c", "echo ready; read -r _"];
    const programs = [1, 2, 3].map(() => machine.startQuicify(waiting));
    const listener = machine.startQuicify(["run", "--", "nc", "-l", "10000"]);
    await Promise.all([...programs.map((each) => each.waitFor(/ready/)), machine.netns.waitForPort(10_000)]);
    const [server, ...others] = serversOf(machine);
    assert.deepEqual(others, []);
    assert.equal(fs.readlinkSync(`/proc/${server.pid}/fd/0`), "/dev/null");
    assert.equal(fs.statSync(path.join(machine.runtime, "quicify")).mode & 0o777, 0o700);

    await machine.quicify(["run", "nc", "-N", "127.0.0.1", "10000"], { input: "hello\n" });
    listener.child.stdin.end();
    assert.equal((await listener.exited).stdout, "hello\n");
    machine.netns.assertNoTcp();
    // Their output can end only if the server has no copy of it.
    await Promise.all(programs.map((each) => each.stop("SIGKILL")));
    await until(() => serversOf(machine).length === 0, "the server to end");
  });

  for (const flags of [[], SYSCALL]) {
    test(`stays for a daemon that has no socket yet ${flags.join(" ")}`, async (t) => {
      const machine = freshHost(t, await namespace(t));
      const control = freshHost(t, machine.netns);
      await machine.quicify(["run", ...flags, "--", PYTHON, "-c", LATE_DAEMON, machine.home]);
      // A server that was started later and has no program shows that the time to end has passed.
      await control.quicify(["run", "true"]);
      await until(() => serversOf(control).length === 0, "the other server to end");
      await sleep(500);
      fs.writeFileSync(`${machine.home}/go`, "");
      const heard = `${machine.home}/heard`;
      await until(() => fs.existsSync(heard) && fs.readFileSync(heard, "utf8") === "late", "the daemon");
      machine.netns.assertNoTcp();
    });
  }

  for (const user of ["root", "nobody"]) {
    test(`comes back by itself after a crash, with ${user}'s listeners, also after a logout`, async (t) => {
      const netns = await namespace(t);
      const machine = freshHost(t, { ...netns, enter: [...netns.enter, ...asUser(user)] });
      if (user === "nobody")
        for (const folder of [machine.home, machine.runtime]) fs.chownSync(folder, 65_534, 65_534);
      const script =
        "nc -dkl 7000 & while read -r line; do until echo $line | nc -N 127.0.0.1 7000; do sleep 0.1; done; done; kill $!";
      const program = machine.startQuicify(["run", "sh", "-c", script]);
      const say = (word) => program.child.stdin.write(`${word}\n`) && program.waitFor(new RegExp(word));
      const crash = () => process.kill(serversOf(machine)[0].pid, "SIGKILL");
      await say("first");
      crash();
      await say("second");
      fs.rmSync(machine.runtime, { recursive: true });
      await say("third");
      crash();
      await say("fourth");
      netns.assertNoTcp();
      program.child.stdin.end();
      await until(() => processesWith(`QUICIFY_HOME=${machine.home}`).length === 0, "everything to end");
    });
  }

  test("stays for a program that has changed user and has no supervisor", async (t) => {
    const machine = freshHost(t, await namespace(t));
    const control = freshHost(t, machine.netns);
    const program = machine.startQuicify([
      "run",
      "--hook",
      "preload",
      ...asUser("nobody"),
      "sh",
      "-c",
      "echo ready; read -r _",
    ]);
    await program.waitFor(/ready/);
    const before = serversOf(machine);
    await control.quicify(["run", "true"]);
    await until(() => serversOf(control).length === 0, "the other server to end");
    assert.deepEqual([before.length, serversOf(machine)], [1, before]);
  });

  test("says why it cannot start", async (t) => {
    const machine = freshHost(t, await namespace(t));
    const env = { QUICLY_SERVER_ARGS: "-c /absent.pem" };
    const { status, stdout, stderr } = await machine.quicify(["run", "echo", "ran"], { env, check: false });
    assert.deepEqual([status, stdout], [125, ""]);
    assert.match(stderr, /absent\.pem.*the server could not start/s);
  });

  test("delivers everything before a container's first process exits", async (t) => {
    const [inside, outside] = await linkedNamespaces(t);
    const [sender, receiver] = [freshHost(t, inside), await servingHost(t, { netns: outside })];
    await Promise.all([sender.trust(receiver, "10.0.0.2"), receiver.trust(sender)]);
    const data = randomBytes(4 << 20);
    const reader = receiver.start(["sh", "-c", "nc -dl 10000 | sha256sum"]);
    await outside.waitForPort(10_000);

    const program = `import os, socket, sys
socket.create_connection(("10.0.0.2", 10000)).sendall(sys.stdin.buffer.read())
os._exit(7 if os.getppid() == 1 else 1)`;
    const container = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"];
    const { status } = await inside.run([...container, QUICIFY, "run", "--", PYTHON, "-c", program], {
      env: { QUICIFY_HOME: sender.home, XDG_RUNTIME_DIR: sender.runtime },
      input: data,
      check: false,
    });
    assert.equal(status, 7);
    await reader.waitFor(new RegExp(createHash("sha256").update(data).digest("hex")));
    outside.assertNoTcp();
  });

  test("as a container's first process, run passes on SIGTERM", async (t) => {
    const machine = host(t);
    const container = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"];
    const netns = await namespace(t);
    const running = netns.start([...container, ...machine.hooked(["sh", "-c", "echo ready; exec sleep 60"])]);
    await running.waitFor(/ready/);
    process.kill(Number(fs.readFileSync(`/proc/${running.pid}/task/${running.pid}/children`, "utf8")));
    assert.equal((await running.exited).status, 143);
  });
});
