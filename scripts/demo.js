// `npm start`: an ordinary HTTP server and client, both written for TCP, talk over QUIC.
//
// A relay between them stands in for a packet capture, which would need root. It has only a UDP socket, so
// whatever gets through it did not travel as TCP.
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import dgram from "node:dgram";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import os from "node:os";
import path from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

const HOST = "127.0.0.1";
const LINE = "Hello from a server that thinks it speaks TCP.\n";
const REPEATS = 20_000;
const SERVER = `
  const server = http.createServer((_, response) => response.end(${JSON.stringify(LINE)}.repeat(${REPEATS})));
  server.listen(0, "${HOST}", () => console.log(server.address().port));`;
const CLIENT = "http.get(process.argv[1], { agent: false }, (response) => response.pipe(process.stdout));";

const home = fs.mkdtempSync(path.join(os.tmpdir(), "quicify-demo-"));
const socket = path.join(home, "server.sock");
const children = [];

function quicify(...args) {
  const child = spawn(path.join(import.meta.dirname, "quicify"), args, {
    env: { ...process.env, QUICIFY_HOME: home },
    stdio: ["ignore", "pipe", "inherit"],
  });
  children.unshift(child);
  return child;
}

const hookedNode = (...args) => quicify("run", "-u", socket, "--", process.execPath, "-e", ...args);
const outputOf = async (child) => Buffer.concat(await child.stdout.toArray());
const sha256 = (data) => createHash("sha256").update(data).digest("hex");

function check(holds, finding, otherwise) {
  if (!holds) throw new Error(otherwise);
  console.log(`   ${finding}`);
}

async function startServer() {
  const server = quicify("server", "-u", socket, "--log-level", "warn", "--drain-timeout", "1s");
  while (!fs.existsSync(socket)) {
    if (server.exitCode !== null) throw new Error("the server did not start");
    await sleep(20);
  }
}

async function startWebServer() {
  for await (const line of createInterface(hookedNode(SERVER).stdout)) return Number(line);
  throw new Error("the web server did not start");
}

async function startRelay(serverPort) {
  const relay = dgram.createSocket({ type: "udp4", recvBufferSize: 1 << 22 }).unref();
  const datagrams = [];
  let clientPort;
  relay.on("message", (datagram, { port }) => {
    datagrams.push(datagram);
    if (port !== serverPort) clientPort = port;
    relay.send(datagram, port === serverPort ? clientPort : serverPort, HOST);
  });
  await once(relay.bind(0, HOST), "listening");
  return { port: relay.address().port, datagrams };
}

function tryPlainTcp(port) {
  const attempt = net.connect(port, HOST);
  return once(attempt, "connect")
    .then(() => "an answer")
    .catch((error) => error.code)
    .finally(() => attempt.destroy());
}

async function demonstrate() {
  console.log("1. quicify server, with a new identity in a temporary home");
  await startServer();

  console.log("2. quicify run -- node (a web server)");
  const port = await startWebServer();
  const relay = await startRelay(port);
  console.log(`   It listens on ${HOST}:${port}. A UDP relay on port ${relay.port} records what reaches it.`);

  console.log(`3. quicify run -- node (a web client) http://${HOST}:${relay.port}/`);
  const body = await outputOf(hookedNode(CLIENT, `http://${HOST}:${relay.port}/`));
  check(
    sha256(body) === sha256(LINE.repeat(REPEATS)),
    `${body.length} bytes arrived intact: ${LINE.trim()}`,
    "the page did not arrive intact",
  );

  console.log("4. What was on the wire");
  const [first] = relay.datagrams;
  const wire = Buffer.concat(relay.datagrams);
  check(
    wire.length > body.length,
    `${relay.datagrams.length} UDP datagrams, ${wire.length} bytes.`,
    "the page went round the relay",
  );
  // RFC 9000 section 17.2.2: a long header, of type 0, then the version.
  check(
    (first[0] & 0xb0) === 0x80 && first.readUInt32BE(1) === 1,
    `The first begins ${first.toString("hex", 0, 5)}: a QUIC version 1 Initial packet.`,
    "the first datagram is no QUIC Initial",
  );
  check(
    !wire.includes(LINE) && !wire.includes("HTTP/1.1"),
    "None shows the request or the page: both were encrypted.",
    "text was readable",
  );
  const plain = await tryPlainTcp(port);
  check(plain === "ECONNREFUSED", `Plain TCP to port ${port} is refused.`, `plain TCP got ${plain}`);

  console.log("5. quicify status");
  console.log(
    String(await outputOf(quicify("status", "-u", socket)))
      .trimEnd()
      .replace(/^(?=.)/gm, "   "),
  );
  console.log("\nThe exchange went over QUIC. For your own programs: scripts/quicify run -- PROGRAM");
}

for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => process.exit(1));
process.on("exit", () => {
  for (const child of children) child.kill("SIGKILL");
  fs.rmSync(home, { recursive: true, force: true, maxRetries: 3 });
});
try {
  await demonstrate();
} catch (error) {
  console.error(`The demonstration failed: ${error.message}. \`scripts/quicify doctor\` may say why.`);
  process.exit(1);
}
for (const child of children) if (child.kill()) await once(child, "exit");
