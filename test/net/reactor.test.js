import assert from "node:assert/strict";
import { test } from "node:test";
import { ROOT, run } from "../support/processes.js";

// Each step waits on another of Node's sources of events, between exchanges on our own descriptors.
const SCRIPT = `
import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { setImmediate, setTimeout } from "node:timers/promises";
import { connect, listen } from "quicify";
import { reactor } from "#src/net/reactor";
import { selfSigned } from "./test/support/certificates.js";

reactor.lead();
const { credentials, pin } = selfSigned();
const server = await listen({ host: "127.0.0.1", port: 0, alpn: ["x"], credentials });
server.on("session", (session) => session.on("stream", (stream) => stream.pipe(stream)));
const session = await connect({ ...server.address, alpn: ["x"], verify: pin, settings: { keepAlive: 0 } });
const stream = await session.openStream();
const steps = {
  timer: () => setTimeout(30),
  immediate: () => setImmediate(),
  file: () => readFile("package.json"),
  child: () => once(execFile("true"), "close"),
  signal: () => Promise.all([once(process, "SIGUSR2"), process.kill(process.pid, "SIGUSR2")]),
};
for (const [name, step] of Object.entries(steps)) {
  await step();
  stream.write(name);
  console.log(String((await once(stream, "data"))[0]));
}
stream.end();
await session.close();
server.close();
`;

test("a reactor that leads still lets all of Node's events through, and the process end", async (t) => {
  const { stdout } = await run(t, [process.execPath, "--input-type=module", "-e", SCRIPT], { cwd: ROOT });
  assert.equal(stdout, "timer\nimmediate\nfile\nchild\nsignal\n");
});
