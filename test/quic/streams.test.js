import assert from "node:assert/strict";
import { test } from "node:test";
import { KiB, MiB, Simulator } from "./support/simulator.js";

function connected({ link, server, client } = {}) {
  const sim = new Simulator({ link: { rate: 10, queue: 100, ...link }, trace: false }).listen({
    settings: server,
  });
  return { sim, ...sim.establish({ settings: client }) };
}

test("receive windows grow until a long path is full", () => {
  const settings = { streamWindow: 64 * KiB, connectionWindow: 128 * KiB };
  const { sim, client } = connected({ link: { rate: 50, delay: 100, queue: 1000 }, client: settings });
  const file = client.request(100 * MiB);
  sim.run(3000);
  const before = file.received;
  sim.run(1000);
  assert.ok(file.received - before > 0.9 * 50 * 125_000, `${file.received - before} bytes a second`);
});

test("the window of a slow reader stops growing", () => {
  const { sim, client } = connected({ client: { streamWindow: 64 * KiB } });
  const file = client.request(100 * MiB);
  file.paused = true;
  sim.every(100, () => file.stream.read(new Uint8Array(8 * KiB)));
  sim.run(10_000);
  assert.ok(file.stream.bytesRead > 700 * KiB);
  assert.ok(file.stream.readable <= 128 * KiB);
});

test("stalled streams hold up no other, and go on when they are read", () => {
  const { sim, client } = connected({ link: { rate: 200 } });
  const stalled = Array.from({ length: 12 }, () => Object.assign(client.request(MiB), { paused: true }));
  sim.run(3000);
  const { streamWindow, connectionWindow } = client.connection.settings;
  assert.ok(stalled.length * streamWindow > connectionWindow);
  for (const { stream } of stalled) assert.equal(stream.readable, streamWindow);
  assert.ok(sim.finish(client.request(MiB)) < 500);
  for (const exchange of stalled) exchange.resume();
  sim.finish(stalled);
});

test("however many downloads stall at full speed, another keeps its own", () => {
  const settings = { firstCredit: 8 * KiB, maxConnectionBuffer: 16 * MiB };
  const { sim, client } = connected({ link: { rate: 20 }, client: settings, server: settings });
  const healthy = () => {
    const file = client.request(2 * MiB);
    sim.until(() => file.received > MiB / 2);
    return sim.finish(file);
  };
  const alone = healthy();
  for (let i = 0; i < 40; i++) {
    const file = client.request(100 * MiB);
    sim.until(() => file.received > 200 * KiB);
    file.paused = true;
    sim.until(() => file.stream.bytesRead + file.stream.readable === file.stream.receive.window.limit);
  }
  assert.ok(client.connection.bufferFill > 0.4, `${client.connection.bufferFill}`);
  const crowded = healthy();
  assert.ok(crowded < 1.25 * alone, `${crowded} ms against ${alone}`);
});

test("maxStreamWindow holds from the first byte", () => {
  const { sim, client } = connected({ client: { maxStreamWindow: 16 * KiB } });
  const file = Object.assign(client.request(MiB), { paused: true });
  sim.run(1000);
  assert.equal(file.stream.readable, 16 * KiB);
  file.resume();
  sim.run(1000);
  file.paused = true;
  sim.run(1000);
  assert.ok(file.received > 100 * KiB && file.stream.readable <= 16 * KiB);
});

test("a small first credit costs a long path no round trip", () => {
  const download = (firstCredit) => {
    const { sim, client } = connected({ link: { rate: 100, delay: 100 }, client: { firstCredit } });
    return sim.finish(client.request(30 * KiB));
  };
  assert.ok(download(KiB) < download(0) + 10);
});

test("a writer on a slow link gets room in small steps", () => {
  const { sim, client } = connected({ link: { rate: 0.128, queue: 10 } });
  const { stream } = client.request(0, { upload: 10 * MiB });
  sim.run(10_000);
  for (let step = 0; step < 10; step++) {
    const before = stream.bytesWritten;
    assert.ok(sim.until(() => stream.bytesWritten > before) < 3000);
  }
  assert.ok(stream.unacknowledged < 64 * KiB, `${stream.unacknowledged}`);
});

test("bulk streams do not delay an interactive one beside them", () => {
  const { sim, client } = connected();
  for (let i = 0; i < 50; i++) client.request(100 * MiB);
  sim.run(1500);
  for (let i = 0; i < 10; i++) {
    const elapsed = sim.finish(client.request(100));
    assert.ok(elapsed < 2 * 30, `${elapsed} ms`);
  }
});

test("streams of one priority share the path, and a more urgent one takes all of it", () => {
  const { sim, client, server } = connected();
  const uploads = [3, 3, 0].map((priority) => {
    const exchange = client.request(0, { upload: MiB });
    exchange.stream.priority = priority;
    return exchange;
  });
  const answer = (index) => server.answers.find(({ stream }) => stream.id === uploads[index].stream.id);
  sim.until(() => answer(2)?.done);
  assert.ok(answer(0).received + answer(1).received < 150 * KiB);
  sim.until(() => answer(0).received > MiB / 2);
  assert.ok(Math.abs(answer(0).received - answer(1).received) < 100 * KiB);
});

test("either side opens unidirectional streams, past the first limit", () => {
  const limit = { maxStreamsUni: 2 };
  const { sim, client, server } = connected({ server: limit, client: limit });
  for (const [sender, receiver] of [
    [client, server],
    [server, client],
  ]) {
    for (let i = 0; i < 7; i++) sender.request(0, { upload: 20 * KiB, unidirectional: true });
    sim.until(
      () => receiver.answers.length === 7 && receiver.answers.every(({ done, closed }) => done && closed),
    );
    assert.ok(
      receiver.answers.every(({ received, stream }) => received === 20 * KiB && stream.writable === 0),
    );
  }
});

test("a reset reaches the reader with its code through loss, and never reads as an end", () => {
  const { sim, client, server } = connected({ link: { loss: 0.2 } });
  const file = client.request(10 * MiB);
  sim.until(() => file.received > 0);
  server.answers[0].stream.reset(77);
  sim.until(() => file.resetCode === 77);
  sim.run(5000);
  assert.equal(file.stream.complete, false);
});

test("stopSending ends the writer's side, and what was dropped is credited again", () => {
  const { sim, client, server } = connected({
    client: { connectionWindow: 64 * KiB, maxConnectionBuffer: 64 * KiB },
  });
  for (let i = 0; i < 10; i++) {
    const file = Object.assign(client.request(10 * MiB), { paused: true });
    sim.until(() => file.stream.readable > 20 * KiB);
    file.stream.stopSending(9);
    sim.until(() => file.closed && server.answers[i].closed);
    assert.equal(server.answers[i].stopCode, 9);
  }
  sim.finish(client.request(200 * KiB));
});

test("closing tells the peer the code and the reason, and ends every stream", () => {
  const { sim, client, server } = connected();
  const file = client.request(10 * MiB);
  sim.until(() => file.received > 0);
  server.connection.close(42, "going home");
  sim.until(() => client.error);
  const { kind, application, code, reason } = client.error;
  assert.deepEqual([kind, application, code, reason], ["peer", true, 42, "going home"]);
  assert.equal(server.error.kind, "local");
  assert.ok(file.closed && !file.stream.complete);
  sim.run(5000);
  assert.equal(sim.server.endpoint.deadline, Infinity);
  assert.equal(client.host.endpoint.deadline, Infinity);
});
