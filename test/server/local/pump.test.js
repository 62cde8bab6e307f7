// The pump's timers, wound by hand. Two pumps face each other across real QUIC.
import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { errno, MAX_FDS, native, Shut } from "#server/local/native";
import { PAIR_EVENTS, PairSide } from "#server/local/pair-side";
import { Pump } from "#server/local/pump";
import { QuicSide } from "#server/local/quic-side";
import { dialTcp } from "#server/tcp";
import { reactor } from "#src/net/reactor";
import { dial, LOOPBACK, listen, openHub } from "../../support/hubs.js";
import { atEnd, until } from "../../support/processes.js";

const scratch = new Uint8Array(1 << 16);

/** A pair, whose other end the test uses as a program would. Calls give a count or -errno. */
function pairedProgram(t) {
  const ends = new Int32Array(2);
  native.pairOpenAccepted(new Uint8Array(72), ends);
  let [fd, ours] = ends;
  native.pairSkip(fd, 1);
  const near = new PairSide(ours, { id: 1, abortive: false, keepsErrors: true });
  reactor.watch(ours, near, PAIR_EVENTS);
  const program = {
    near,
    write: (count) => native.pairGive(fd, scratch, Int32Array.of(0, count), 1, 0),
    read: () => native.localReceive(fd, scratch, new Int32Array(1 + MAX_FDS)),
    hungUp: () => native.localHungUp(fd) === 1,
    shutDown: () => native.localShutdown(fd, Shut.Write),
    close() {
      if (fd >= 0) native.localClose(fd);
      fd = -1;
    },
    /** Writes until nothing has gone for a while, or `most` has. */
    async fill(most = Number.POSITIVE_INFINITY) {
      let total = 0;
      for (let refusals = 0; refusals < 20 && total < most; ) {
        const sent = program.write(scratch.length);
        refusals = sent > 0 ? 0 : refusals + 1;
        if (sent > 0) total += sent;
        else await sleep(10);
      }
      return total;
    },
    /** How many bytes came, and then 0 for an end of file, or -errno. */
    async readAll() {
      for (let total = 0; ; ) {
        const count = program.read();
        if (count > 0) total += count;
        else if (count === -errno.EAGAIN) await sleep(2);
        else return [total, count];
      }
    },
  };
  atEnd(t, program.close);
  return program;
}

/** A TCP socket, whose neighbour reads nothing until `readAll`. */
async function tcpProgram(t) {
  const server = net.createServer({ pauseOnConnect: true, allowHalfOpen: true }).listen(0, LOOPBACK);
  await once(server, "listening");
  const [[socket], near] = await Promise.all([
    once(server, "connection"),
    dialTcp([{ host: LOOPBACK, port: server.address().port }]),
  ]);
  server.close();
  atEnd(t, () => socket.destroy());
  const readAll = async () => {
    let total = 0;
    for await (const chunk of socket) total += chunk.length;
    return [total, 0];
  };
  return { near, readAll };
}

/** Gives each program its `pump`, and `whole` once that has finished. */
async function connect(t, first, second) {
  const server = await openHub(t);
  const client = await openHub(t, {}, server.home);
  const join = (program, channel) => {
    const onFinished = (whole) => Object.assign(program, { whole });
    program.pump = new Pump(program.near, new QuicSide(channel), { onFinished });
    program.pump.start();
  };
  const { address } = listen(server, {}, (incoming) => join(second, incoming.accept()));
  await dial(client, address, {}, (channel) => join(first, channel));
  return { server, client };
}

async function passSeconds({ pump }, count) {
  await sleep(50);
  for (let i = 0; i < count; i++) pump.checkOrphan();
  await sleep(50);
}

const finished = (program) => until(() => program.whole !== undefined, "the pump's end");

for (const [kind, open] of Object.entries({ "a pair": pairedProgram, TCP: tcpProgram })) {
  test(`a reader behind ${kind} gets every byte, minutes after the writer closed`, async (t) => {
    for (const most of [600_000, undefined]) {
      const [writer, reader] = [pairedProgram(t), await open(t)];
      await connect(t, writer, reader);
      const sent = await writer.fill(most);
      writer.close();
      await passSeconds(writer, 300);
      assert.deepEqual(await reader.readAll(), [sent, 0]);
    }
  });
}

test("a socket that is reset to free memory never reads as ended, although its end had arrived", async (t) => {
  const [writer, reader] = [pairedProgram(t), pairedProgram(t)];
  const { server } = await connect(t, writer, reader);
  const sent = await writer.fill(600_000);
  writer.close();
  const [{ stream }] = server.connections.channels;
  await until(() => stream.complete && stream.readable > 0, "the end, behind unread bytes");
  server.settings = { ...server.settings, maxMemory: 1 };
  await finished(reader);
  const [count, end] = await reader.readAll();
  assert.deepEqual([count < sent, end, reader.whole], [true, -errno.ECONNRESET, false]);
});

test("a clean close delivers everything, although the slow reader writes meanwhile", async (t) => {
  const [writer, reader] = [pairedProgram(t), pairedProgram(t)];
  await connect(t, writer, reader);
  const sent = await writer.fill();
  writer.close();
  reader.write(1);
  await passSeconds(writer, 300);
  await until(() => reader.write(1) === -errno.EPIPE, "the refusal of writes");
  assert.deepEqual(await reader.readAll(), [sent, 0]);
});

test("once the peer has forgotten a closed connection, one write still succeeds", async (t) => {
  for (const forget of [(closer) => passSeconds(closer, 62), (_, hubs) => hubs.client.close()]) {
    const [closer, stale] = [pairedProgram(t), pairedProgram(t)];
    const hubs = await connect(t, closer, stale);
    closer.close();
    assert.deepEqual(await stale.readAll(), [0, 0]);
    await forget(closer, hubs);
    await until(() => !stale.pump.busy, "the peer to go");
    assert.deepEqual([stale.hungUp(), stale.write(1)], [false, 1]);
    await finished(stale);
    assert.deepEqual([stale.whole, stale.write(1), stale.read()], [false, -errno.EPIPE, 0]);
  }
});

test("a connection is whole only if both directions were", async (t) => {
  const [first, second] = [pairedProgram(t), pairedProgram(t)];
  await connect(t, first, second);
  first.write(5);
  second.write(7);
  for (const program of [first, second]) program.shutDown();
  assert.deepEqual(await Promise.all([first.readAll(), second.readAll()]), [
    [7, 0],
    [5, 0],
  ]);
  await Promise.all([finished(first), finished(second)]);
  assert.deepEqual([first.whole, second.whole], [true, true]);

  const [uploader, quitter] = [pairedProgram(t), pairedProgram(t)];
  await connect(t, uploader, quitter);
  quitter.shutDown();
  await uploader.fill();
  uploader.shutDown();
  quitter.close();
  await finished(uploader);
  assert.equal(uploader.whole, false);
});
