// Each rule by itself, on made-up samples. paths.test.js runs the controllers on simulated paths.
import assert from "node:assert/strict";
import { test } from "node:test";
import { createController } from "#src/quic/congestion/index";
import { CONGESTION_NAMES } from "#src/quic/settings";
import { fc, property } from "../../support/property.js";

const SIZE = 1000;

/** Drives a controller one round trip at a time, with ten ACKs in each. */
class Flow {
  now = 0;
  delivered = 0;
  rtt = { measured: true, latest: 100, smoothed: 100, variation: 0, min: 100, lateness: 0 };

  constructor(name, initialWindow = 10) {
    this.controller = createController(name, {
      rtt: this.rtt,
      datagramSize: SIZE,
      initialWindow,
      random: () => 0.5,
    });
  }

  get window() {
    return Math.round(this.controller.window / SIZE);
  }

  /** The path carries `capacity` datagrams in each `rtt`, and queues the rest of the window. */
  rounds(count, { rtt = 100, capacity = Infinity, appLimited = false } = {}) {
    for (let round = 0; round < count; round++) {
      const bytes = Math.min(this.controller.window, this.controller.pacingRate * rtt);
      const time = rtt * Math.max(1, bytes / SIZE / capacity);
      const sample = {
        ackedBytes: bytes / 10,
        lostBytes: 0,
        lostSinceSend: 0,
        inFlight: bytes,
        inFlightAtSend: bytes,
      };
      Object.assign(sample, {
        sentTime: this.now + 0.1,
        priorDelivered: this.delivered,
        deliveryRate: bytes / time,
      });
      Object.assign(sample, { rtt: time, appLimited, windowLimited: !appLimited });
      this.rtt.latest = time;
      for (let ack = 0; ack < 10; ack++) {
        this.now += time / 10;
        this.delivered += bytes / 10;
        this.controller.onAck({ ...sample, now: this.now, delivered: this.delivered });
      }
    }
  }

  lose(datagrams = 1, sentTime = this.now - 1) {
    const { now, delivered } = this;
    const inFlight = this.controller.window;
    const sample = {
      now,
      bytes: SIZE,
      sentTime,
      inFlight,
      delivered,
      inFlightAtSend: inFlight,
      deliveredSinceSend: 0,
      appLimited: false,
    };
    for (let lost = 1; lost <= datagrams; lost++)
      this.controller.onLoss({ ...sample, lostSinceSend: lost * SIZE });
  }
}

for (const [name, reduced] of [
  ["newreno", 40],
  ["cubic", 56],
]) {
  test(`${name} doubles in slow start, and reduces once for a window's losses`, () => {
    const flow = new Flow(name);
    flow.rounds(3);
    assert.equal(flow.window, 80);
    flow.lose(5);
    assert.equal(flow.window, reduced);
  });

  test(`${name} takes back a spurious loss, but not a congestion mark`, () => {
    const flow = new Flow(name, 80);
    flow.lose();
    flow.controller.onSpuriousLoss();
    assert.equal(flow.window, 80);
    flow.controller.onCongestionMark(10, 5);
    flow.controller.onSpuriousLoss();
    assert.equal(flow.window, reduced);
  });

  test(`${name} slow-starts from two datagrams to its threshold after persistent congestion`, () => {
    const flow = new Flow(name, 80);
    flow.lose();
    flow.controller.onPersistentCongestion(0);
    assert.equal(flow.window, 2);
    flow.rounds(5);
    assert.ok(flow.window >= reduced && flow.window <= reduced + 1, `${flow.window}`);
  });

  test(`${name} does not grow a window that the application leaves unused`, () => {
    const flow = new Flow(name);
    flow.rounds(5, { appLimited: true });
    assert.equal(flow.window, 10);
  });
}

test("NewReno adds a datagram in each round trip", () => {
  const flow = new Flow("newreno", 200);
  flow.lose();
  flow.rounds(20);
  assert.equal(flow.window, 120);
});

test("CUBIC levels off at the window where it met loss, after K seconds, and then speeds up", () => {
  const flow = new Flow("cubic", 1000);
  flow.lose();
  flow.rounds(Math.round(10 * Math.cbrt(300 / 0.4)));
  assert.equal(flow.window, 1000);
  flow.rounds(50);
  assert.ok(Math.abs(flow.window - (1000 + 0.4 * 5 ** 3)) <= 3, `${flow.window}`);
});

test("CUBIC levels off lower when loss comes before its last plateau", () => {
  const flow = new Flow("cubic", 1000);
  flow.lose();
  flow.now += 2;
  flow.lose();
  flow.rounds(Math.round(10 * Math.cbrt((595 - 490) / 0.4)));
  assert.equal(flow.window, 595);
});

test("CUBIC keeps up with Reno on a short path", () => {
  const flow = new Flow("cubic", 20);
  flow.rtt.smoothed = 1;
  flow.lose();
  flow.rounds(50, { rtt: 1 });
  assert.ok(flow.window > 55, `${flow.window}`);
});

test("HyStart++ slows when delay rises, and ends slow start five rounds on", () => {
  const flow = new Flow("newreno");
  flow.rounds(2);
  flow.rounds(1, { rtt: 113 });
  const before = flow.controller.window;
  flow.rounds(4, { rtt: 113 });
  assert.ok(Math.abs(flow.controller.window / before - 1.25 ** 4) < 0.01);
  const after = flow.window;
  flow.rounds(3, { rtt: 113 });
  assert.equal(flow.window, after + 3);
});

test("HyStart++ goes back to slow start when the delay falls again", () => {
  const flow = new Flow("newreno");
  flow.rounds(2);
  flow.rounds(1, { rtt: 113 });
  flow.rounds(1);
  const before = flow.controller.window;
  flow.rounds(1);
  assert.equal(Math.round(flow.controller.window), Math.round(2 * before));
});

test("BBR ignores light loss while there is no queue, and leaves startup on heavy loss", () => {
  const flow = new Flow("bbr", 100);
  flow.rounds(2);
  const rate = flow.controller.pacingRate;
  flow.lose(flow.window * 0.05);
  assert.equal(flow.controller.pacingRate, rate);
  flow.lose(flow.window * 0.3);
  assert.ok(flow.controller.pacingRate < rate / 2);
  flow.controller.onSpuriousLoss();
  assert.equal(flow.controller.pacingRate, rate);
});

test("BBR lowers its window in every round that has a congestion mark", () => {
  const flow = new Flow("bbr");
  flow.rounds(15, { capacity: 200 });
  for (let round = 0; round < 12; round++) {
    flow.controller.onCongestionMark(flow.now, flow.now - 1);
    flow.rounds(1, { capacity: 200 });
  }
  assert.ok(flow.window < 50, `${flow.window}`);
});

const event = fc.oneof(
  fc.record({
    rtt: fc.constantFrom(0.01, 1, 50, 600),
    capacity: fc.integer({ min: 1, max: 1e4 }),
    appLimited: fc.boolean(),
  }),
  fc.integer({ min: 1, max: 100 }),
  fc.constantFrom("onCongestionMark", "onSpuriousLoss", "onPersistentCongestion", "onRestart"),
);

property(
  "no run of events stops a controller from sending",
  [fc.constantFrom(...CONGESTION_NAMES), fc.array(event, { maxLength: 100, size: "max" })],
  (name, events) => {
    const flow = new Flow(name);
    for (const next of events) {
      if (typeof next === "object") flow.rounds(3, next);
      else if (typeof next === "number") flow.lose(next);
      else flow.controller[next](flow.now, flow.now - 1);
      const { window, pacingRate } = flow.controller;
      assert.ok(window >= 2 * SIZE && window < Infinity, `window ${window}`);
      assert.ok(pacingRate > 0 && pacingRate < Infinity, `rate ${pacingRate}`);
    }
  },
  { runs: 50 },
);
