// What a terminal is told about a failed connect.
import assert from "node:assert/strict";
import os from "node:os";
import { test } from "node:test";
import { namespace, needsNamespaces } from "../support/netns.js";
import { host, run, servingHost } from "../support/processes.js";

/** Tries each port in turn, and exits with the last argument. */
const PROGRAM = `import socket, sys
for port in sys.argv[1:-1]: socket.socket().connect_ex(("127.0.0.1", int(port)))
sys.exit(int(sys.argv[-1]))`;
/** Runs its arguments, and leaves them a zombie for a while. */
const PARENT = `import os, sys, time
os.waitid(os.P_PID, os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), os.WEXITED | os.WNOWAIT)
time.sleep(0.4)`;

test("advice is for a program that has failed", needsNamespaces("script", "python3", "nc"), async (t) => {
  const netns = await namespace(t);
  const machine = await servingHost(t, { netns });
  machine.start(["nc", "-lk", "127.0.0.1", 7000]);
  await netns.waitForPort(7000);
  const screen = async (hook, words, parent = "") => {
    const command = machine.hooked(["python3", "-Sc", '"$PROGRAM"', words], ["--hook", hook]).join(" ");
    // A supervisor speaks just after its program has ended, so the terminal must outlast both.
    const argv = ["script", "-qc", `${parent}${command}; sleep 0.4`, "/dev/null"];
    return (await run(t, argv, { env: { PROGRAM, PARENT, SHELL: "/bin/sh", QUICIFY_HOME: machine.home } }))
      .stdout;
  };
  for (const hook of ["preload", "syscall"]) {
    const [failed, connected] = await Promise.all([
      screen(hook, "7001 7002 7001 1"),
      screen(hook, "7001 7000 1"),
    ]);
    assert.deepEqual(failed.match(/--except \d+/g), ["--except 7001", "--except 7002"], hook);
    assert.match(failed, /nothing has UDP port 127.0.0.1:7001\s+start the program .*--fallback tcp/);
    assert.equal(connected, "", hook);
  }
  assert.equal(await screen("preload", "7001 0"), "");
  const unreaped = (status) => screen("syscall", `7001 ${status}`, 'python3 -Sc "$PARENT" ');
  assert.equal(await unreaped(0), "");
  assert.match(await unreaped(1), /--except 7001/);
  if (os.release().localeCompare("6.15", "en", { numeric: true }) > 0)
    assert.equal(await screen("syscall", "7001 0"), "");

  await machine.trust(host(t), "127.0.0.1");
  assert.match(await screen("preload", "7001 1"), /`--except 7001`\s*$/, "a trusted host gets no fallback");
});
