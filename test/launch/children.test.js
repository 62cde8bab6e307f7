// The hook follows a preloaded program's children.
import assert from "node:assert/strict";
import { test } from "node:test";
import { needs } from "../support/needs.js";
import { needsNamespaces } from "../support/netns.js";
import { host } from "../support/processes.js";
import { compile, compilePublic, executable, WITHOUT_LIBC } from "./support.js";
import { hostOf, USERS } from "./users.js";

const CALLS = `execve execv execvp execvpe execl execlp execle execveat syscall posix_spawn posix_spawnp vfork
  system popen`.split(/\s+/);
const EACH_CALL = 'parent=$0 child=$1; shift; for call; do "$parent" "$call" "$child" || exit; done';

test("every way of starting a child keeps the hook after clearenv", needs("cc"), async (t) => {
  const machine = host(t);
  const parent = await compile(t, "start-child");
  const report = 'grep -q libquicify /proc/$$/maps && echo "$* $QUICIFY_HOOK_SOCKET $QUICIFY_HOOK_ALPN"';
  const child = executable(t, "child", `#!/bin/sh\nPATH=/usr/bin:/bin\n${report}\n`);
  const flags = ["--alpn", "it's $odd"];
  const { stdout } = await machine.run(["sh", "-c", EACH_CALL, parent, child, ...CALLS], { flags });
  assert.equal(stdout, `one ${machine.socket} it's $odd\n`.repeat(CALLS.length));
  assert.match(
    (await machine.run(["env", "-i", "LD_PRELOAD=libm.so.6", "env"])).stdout,
    /=libm.so.6:\S+quicify/,
  );
});

test("a static child is bridged, however it is started", needsNamespaces("cc"), async (t) => {
  const [parent, child] = await Promise.all([
    compilePublic(t, "start-child"),
    compilePublic(t, "raw", WITHOUT_LIBC),
  ]);
  for (const user of USERS) {
    const machine = await hostOf(t, user);
    const { stdout, stderr } = await machine.told([
      "sh",
      "-c",
      EACH_CALL,
      parent,
      child,
      ...CALLS,
      "fexecve",
    ]);
    assert.deepEqual([stdout, stderr], ["raw calls\n".repeat(CALLS.length + 1), ""]);
    machine.netns.assertNoTcp();
  }
});

test("a static child keeps its name, arguments and process id", needs("/bin/busybox"), async (t) => {
  const script = 'echo $$; exec -a sh /bin/busybox -c \'echo $$ "$0"\' "two words"';
  assert.match((await host(t).run(["bash", "-c", script])).stdout, /^(\d+)\n\1 two words\n$/);
});
