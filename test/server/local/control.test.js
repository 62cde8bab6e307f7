import assert from "node:assert/strict";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { buffer } from "node:stream/consumers";
import { after, test } from "node:test";
import { askServer } from "#server/local/ask";
import { serveControl } from "#server/local/index";
import { errno } from "#server/local/native";
import { RequestType, readReply, writeRequest } from "#server/local/protocol";
import { Log } from "#server/log";
import { needs } from "../../support/needs.js";
import { atEnd, ROOT, run, start, tempFolder, until } from "../../support/processes.js";
import { bytes, fc, mutated, property } from "../../support/property.js";

const unreachable = () => assert.fail("a malformed request reached the network");

function serve(t, socket = path.join(tempFolder(t), "q.sock"), log = new Log("error", "json", () => {})) {
  const control = serveControl({
    path: socket,
    log,
    peers: { dial: unreachable, listen: unreachable, releaseTcp() {} },
    command(request) {
      if (request.fail) throw new Error(request.fail);
      return request.repeat ? "x".repeat(request.repeat) : request;
    },
  });
  atEnd(t, () => control.close());
  return { control, socket };
}

async function exchange(socket, ...parts) {
  const client = net.connect(socket).on("error", () => {});
  const answer = buffer(client).catch(() => Buffer.alloc(0));
  for (const part of parts) await new Promise((resolve) => client.write(part, () => setImmediate(resolve)));
  client.end();
  return readReply(await answer);
}

const openFiles = () => fs.readdirSync("/proc/self/fd").length;

test("commands get their answers, of any size, and their errors", async (t) => {
  const { socket } = serve(t);
  assert.deepEqual(await askServer(socket, { text: "é".repeat(50_000) }), { text: "é".repeat(50_000) });
  assert.equal((await askServer(socket, { repeat: 5_000_000 })).length, 5_000_000);
  await assert.rejects(askServer(socket, { fail: "no such thing" }), {
    code: "EINVAL",
    message: "no such thing",
  });
});

test("a request may arrive a byte at a time, and a silent client holds up no other", async (t) => {
  const { socket } = serve(t);
  const silent = net.connect(socket).on("error", () => {});
  atEnd(t, () => silent.destroy());
  const request = writeRequest(RequestType.Command, Buffer.from("[1]"));
  const answer = await exchange(socket, ...[...request].map((byte) => Buffer.of(byte)));
  assert.equal(answer.body.toString(), "[1]");
});

test("each malformed request is told what is wrong with it", async (t) => {
  const { socket } = serve(t);
  const good = writeRequest(RequestType.Release, Buffer.alloc(16));
  const edited = (edit) => {
    const copy = Buffer.from(good);
    edit(copy);
    return copy;
  };
  const listenerSetup = Buffer.alloc(608).fill(3, 64, 65);
  const faults = [
    [Buffer.from("GET / HTTP/1.1\r\n"), /not quicify's/],
    [
      edited((copy) => copy.writeUInt16LE(2, 4)),
      /version 2 of the control protocol, and the server version 1/,
    ],
    [edited((copy) => copy.writeUInt16LE(99, 6)), /type 99 is unknown/],
    [edited((copy) => copy.writeUInt32LE(2 ** 31, 8)), /longer than 131072 bytes/],
    [good.subarray(0, 60), /ends early/],
    [Buffer.concat([good, good]), /bytes follow its end/],
    [writeRequest(RequestType.Info, Buffer.alloc(3)), /a query has the wrong length/],
    [writeRequest(RequestType.Options, Buffer.alloc(16)), /wrong number of descriptors/],
    [writeRequest(RequestType.Connect, listenerSetup), /wrong role/],
    [writeRequest(RequestType.Listen, listenerSetup), /wrong number of descriptors/],
    [writeRequest(RequestType.Command, Buffer.from("{")), /not JSON/],
  ];
  for (const [request, message] of faults) {
    const answer = await exchange(socket, request);
    assert.equal(answer.errno, errno.EPROTO);
    assert.match(answer.body.toString(), message);
  }
  assert.equal((await exchange(socket, good)).errno, 0);
});

test(
  "descriptors of the wrong kind or number are refused and closed",
  needs("/usr/bin/python3"),
  async (t) => {
    const { socket } = serve(t);
    const before = openFiles();
    const request = writeRequest(RequestType.Listen, Buffer.alloc(608).fill(3, 64, 65));
    const source = `
import os, socket, sys
pair, unbound, udp = socket.socketpair(), socket.socket(), socket.socket(type=socket.SOCK_DGRAM)
unix = pair[0].fileno()
for fds in [os.pipe()[0]] * 2, [unbound.fileno()] * 2, [unix, udp.fileno()], [unix, unbound.fileno()], [unix] * 9:
    server = socket.socket(socket.AF_UNIX)
    server.connect(sys.argv[1]), socket.send_fds(server, [bytes.fromhex(sys.argv[2])], fds)
    print(server.recv(999)[12:].decode().split(": ")[-1])`;
    const { stdout } = await run(t, ["/usr/bin/python3", "-c", source, socket, request.toString("hex")]);
    assert.deepEqual(stdout.trim().split("\n"), [
      "it has no pair",
      "it has no pair",
      "a descriptor is of the wrong kind",
      "its socket is bound to another port",
      "the server has none free, or too many were sent",
    ]);
    await until(() => openFiles() <= before + 2, "the descriptors to be closed");
  },
);

test("the socket's path: stale, in use, not a socket, too long, and in a missing folder", async (t) => {
  const folder = tempFolder(t);
  const socket = path.join(folder, "q.sock");
  const dead = start(t, [
    process.execPath,
    "-e",
    "net.createServer().listen(process.argv[1], () => console.log('up'))",
    socket,
  ]);
  await dead.waitFor(/up/);
  assert.throws(() => serve(t, socket), /is in use by a running server/);
  await dead.stop("SIGKILL");

  const { control } = serve(t, socket);
  assert.deepEqual(await askServer(socket, {}), {});
  control.close();
  await assert.rejects(askServer(socket, {}), { code: "ENOENT" });

  fs.writeFileSync(socket, "precious");
  assert.throws(() => serve(t, socket), /exists and is not a socket/);
  assert.equal(fs.readFileSync(socket, "utf8"), "precious");
  assert.throws(
    () => serve(t, path.join(folder, "x".repeat(108))),
    /too long: \d+ bytes, and the limit is 107/,
  );
  assert.throws(() => serve(t, path.join(folder, "no/q.sock")), /cannot make the socket .*no such file/);
  fs.chmodSync(`${socket}.lease`, 0o644);
  fs.rmSync(socket);
  assert.throws(() => serve(t, socket), /must be a file that only this user can read/);
});

test("the server is in use while a hooked program or its child lives, whatever they close", async (t) => {
  const { control, socket } = serve(t);
  assert.equal(control.inUse(), false);
  const env = { LD_PRELOAD: path.join(ROOT, "build/libquicify.so"), QUICIFY_HOOK_SOCKET: socket };
  const script = "exec 3>&- 4>&-; (kill -KILL $$; echo forked; kill -STOP $BASHPID) & wait";
  const program = start(t, ["bash", "-c", script], { env });
  await program.waitFor(/forked/);
  assert.equal(control.inUse(), true);
  process.kill(-program.pid, "SIGKILL");
  await until(() => !control.inUse(), "the lease to end");
});

const shared = serve({ after });
const valid = fc
  .tuple(fc.integer({ min: 1, max: 11 }), fc.oneof(bytes(16, 16), bytes(608, 608), bytes(40)))
  .map(([type, body]) => writeRequest(type, body));

property(
  "no control message harms the server or leaks a descriptor",
  [fc.oneof(valid, mutated(valid), bytes(80))],
  async (message) => {
    const before = openFiles();
    await exchange(shared.socket, message);
    assert.deepEqual(await askServer(shared.socket, {}), {});
    await until(() => openFiles() <= before + 1, "the descriptors to be closed");
  },
);

test("a refusal that repeats is answered each time, and logged once", async (t) => {
  const lines = [];
  const { socket } = serve(t, undefined, new Log("warn", "json", (line) => lines.push(line)));
  for (const type of [200, 200, 201, 200]) {
    assert.equal((await exchange(socket, writeRequest(type, Buffer.alloc(16)))).errno, errno.EPROTO);
  }
  assert.deepEqual(lines.join("").match(/type \d+/g), ["type 200", "type 201"]);
});
