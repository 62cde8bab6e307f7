// A prompt connect whose hook has stopped waiting, with the test in the hook's place.
import assert from "node:assert/strict";
import { test } from "node:test";
import { errno, MAX_FDS, native, Shut, SocketType, sendWithFds } from "#server/local/native";
import { readReply } from "#server/local/protocol";
import { Registry } from "#server/local/registry";
import { ClientSocket } from "#server/local/socket";
import { LOOPBACK, listen, openHub, watch } from "../../support/hubs.js";
import { atEnd, until } from "../../support/processes.js";

const AF_INET = 2;

/** Gives our end, which is closed with the test, and the server's. */
function pair(t) {
  const ends = new Int32Array(2);
  native.localSocketPair(SocketType.Stream, ends);
  atEnd(t, () => native.localClose(ends[0]));
  return ends;
}

function read(fd) {
  const bytes = Buffer.alloc(1000);
  const count = native.localReceive(fd, bytes, new Int32Array(1 + MAX_FDS));
  return count < 0 ? count : bytes.subarray(0, count);
}

/** Returns once the server has failed to send the outcome. `resume` adds ballast, and gives the errno. */
async function abandoned(t, onIncoming) {
  const hub = await openHub(t);
  const { address } = listen(hub, {}, onIncoming);
  const [[program, serverEnd], [first, firstFar], [second, secondFar]] = [pair(t), pair(t), pair(t)];
  sendWithFds(program, Buffer.alloc(1));
  const local = { host: LOOPBACK, port: 40_000 };
  const setup = { bytes: Buffer.alloc(608), id: 1, flags: 0, ballast: 1, local, remote: address };
  const registry = new Registry();
  const socket = new ClientSocket(registry, [serverEnd, native.tcpOpen(AF_INET)], setup, 0, 1);
  native.localShutdown(first, Shut.Read);
  socket.awaitPromptly(firstFar);
  socket.dial(hub, { ...setup, quicPort: address.port });
  await until(() => native.localHungUp(first) === 1, "the outcome");
  const resume = () => {
    sendWithFds(program, Buffer.alloc(500));
    socket.await(secondFar, 500);
    return readReply(read(second)).errno;
  };
  const leave = () => [Shut.Read, Shut.Write].map((how) => native.localShutdown(program, how));
  atEnd(t, leave);
  return { hub, program, registry, resume, leave };
}

test("ballast that is added late never reaches the peer", async (t) => {
  let seen;
  const { program, resume } = await abandoned(t, (incoming) => {
    seen = watch(incoming.accept());
    seen.stream.write(Buffer.from("greeting"));
  });
  assert.equal(read(program), -errno.EAGAIN);
  assert.equal(resume(), 0);
  assert.equal(read(program).toString(), "greeting");
  sendWithFds(program, Buffer.from("first"));
  assert.equal(await until(() => seen.text, "the program's bytes"), "first");
  seen.channel.abort();
});

test("a reset that came meanwhile follows the bytes before it", async (t) => {
  let seen;
  const { program, resume } = await abandoned(t, (incoming) => {
    seen = watch(incoming.accept());
    seen.stream.write(Buffer.from("greeting"));
  });
  seen.channel.abort();
  await until(() => seen.closed, "the reset to be acknowledged");
  assert.equal(resume(), 0);
  assert.deepEqual([read(program).toString(), read(program)], ["greeting", -errno.ECONNRESET]);
});

test("a refusal is kept", async (t) => {
  const { resume, registry } = await abandoned(t, (incoming) => incoming.refuse());
  assert.deepEqual([resume(), registry.entries.size], [errno.ECONNREFUSED, 0]);
});

test("if the program ends instead, the peer gets a reset", async (t) => {
  let seen;
  const { leave, registry } = await abandoned(t, (incoming) => {
    seen = watch(incoming.accept());
  });
  leave();
  await until(() => seen.reset !== undefined, "the reset");
  assert.equal(registry.entries.size, 0);
});
