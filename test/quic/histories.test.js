// Random histories of what networks do to a connection. It must deliver every byte, and get its speed back.
import assert from "node:assert/strict";
import { test } from "node:test";
import { freePages } from "#src/quic/arena";
import { Budget } from "#src/quic/streams/budget";
import { fc, property } from "../support/property.js";
import { Ecn } from "./support/link.js";
import { KiB, Simulator } from "./support/simulator.js";

const ENDLESS = 2 ** 40;
/** Mbit/s, and the milliseconds of it that the queue holds. */
const RATE = 4;
const QUEUE_TIME = 150;
/** BBR finds a longer path at its next ProbeRTT, and then needs a few probes. */
const SETTLE = 12_000;
const MEASURE = 4000;

const oneOf = fc.constantFrom;
const side = oneOf("up", "down", "both");
const event = (kind, fields = {}) =>
  fc.record({ kind: fc.constant(kind), after: oneOf(0, 20, 300, 1500), ...fields });
const trouble = fc.oneof(
  event("loss", { side, share: oneOf(0.1, 0.3, 0.7), time: oneOf(100, 2000) }),
  event("outage", { side, time: oneOf(200, 3000, 40_000, 900_000) }),
  event("delay", { delay: oneOf(0.2, 5, 30, 100) }),
  event("rate", { side, rate: oneOf(0.1, 1, 16), time: oneOf(2000, 6000) }),
  event("mtu", { side, mtu: oneOf(1280, 1400, 1500) }),
  event("ecn", { side, fault: oneOf("drop", "erase", "mark", "none") }),
  event("icmp", {
    side,
    report: oneOf("refused", "rejected", "prohibited", "unreachable"),
    time: oneOf(500, 3000),
  }),
  event("reorder", { side, time: oneOf(500, 2000) }),
  event("nat", { sameHost: fc.boolean() }),
  event("roam", { works: fc.boolean() }),
  event("pause", { who: oneOf("client", "server"), time: oneOf(300, 30_000) }),
  event("stall", { count: oneOf(1, 8) }),
);
const history = fc.record({
  seed: fc.nat(),
  delay: oneOf(0.2, 10, 50),
  congestion: oneOf("bbr", "bbr", "cubic"),
  /** Which way the transfer goes that runs through it all, if there is one. */
  bulk: oneOf("down", "up", "none"),
  troubles: fc.array(trouble, { minLength: 1, maxLength: 8, size: "max" }),
});

class Story {
  stalled = [];
  memory = new Budget(32_768 * KiB);
  /** When the last passing trouble is over. */
  calm = 0;
  #hosts = 1;
  #dead = new Set();

  constructor({ seed, delay, congestion }) {
    const link = { rate: RATE, delay, queue: Math.ceil((RATE * 125 * QUEUE_TIME) / 1500) };
    // The bridge's settings, with a buffer that a few stalled streams could fill.
    this.settings = { congestion, idleTimeout: 0, firstCredit: 32 * KiB, maxConnectionBuffer: 8192 * KiB };
    this.sim = new Simulator({ seed, link, trace: false }).listen({ settings: this.settings });
    Object.assign(this, this.sim.establish({ settings: this.settings }));
    for (const { connection } of [this.client, this.server]) connection.shareMemory(this.memory);
    for (const one of this.#links("both")) {
      one.drop = ({ from, to, ecn }) =>
        this.#dead.has(from.host) || this.#dead.has(to.host) || (one.dropsMarked && ecn !== Ecn.NotEct);
    }
  }

  loss({ side, share, time }) {
    this.#during(side, time, { loss: share }, { loss: 0 });
  }

  outage({ side, time }) {
    this.#during(side, time, { down: true }, { down: false });
  }

  reorder({ side, time }) {
    this.#during(side, time, { reordering: 0.25, lateness: 40 }, { reordering: 0 });
  }

  icmp({ side, report, time }) {
    this.#during(side, time, { report: () => report }, { report: () => undefined });
  }

  rate({ side, rate, time }) {
    this.#during(side, time, { rate }, { rate: RATE });
  }

  delay({ delay }) {
    this.#set("both", { delay });
  }

  mtu({ side, mtu }) {
    this.#set(side, { mtu });
  }

  ecn({ side, fault }) {
    const remark = fault === "erase" ? Ecn.NotEct : undefined;
    this.#set(side, { dropsMarked: fault === "drop", remark, markAbove: fault === "mark" ? 40 : Infinity });
  }

  nat({ sameHost }) {
    this.sim.rebind(this.client, sameHost ? undefined : this.#newHost());
  }

  /** Asks again each second, as a client's host does, until another move takes its place. */
  roam({ works }) {
    const { sim, client } = this;
    const route = sim.addRoute(client, this.#newHost());
    if (!works) this.#dead.add(route.local.host);
    this.target = route;
    const ask = () => {
      if (this.target !== route || client.connection.route.local.port === route.local.port) return;
      assert.ok(client.connection.migrate(route));
      sim.after(1000, ask);
    };
    ask();
  }

  pause({ who, time }) {
    const host = who === "client" ? this.client.host : this.sim.server;
    host.pausedUntil = Math.max(host.pausedUntil, this.sim.now + time);
    this.calm = Math.max(this.calm, host.pausedUntil);
  }

  stall({ count }) {
    for (let i = 0; i < count; i++)
      this.stalled.push(Object.assign(this.client.request(60 * KiB), { paused: true }));
  }

  #newHost() {
    return `203.0.113.${this.#hosts++}`;
  }

  #links(side) {
    return side === "both" ? [this.sim.up, this.sim.down] : [this.sim[side]];
  }

  #set(side, fields) {
    for (const link of this.#links(side)) Object.assign(link, fields);
  }

  #during(side, time, fields, afterwards) {
    this.#set(side, fields);
    this.sim.after(time, () => this.#set(side, afterwards));
    this.calm = Math.max(this.calm, this.sim.now + time);
  }
}

function assertFullSpeed({ sim, server }, transfer, direction) {
  const receiver = () =>
    direction === "down" ? transfer : server.answers.find(({ stream }) => stream.id === transfer.stream.id);
  const before = receiver()?.received ?? 0;
  // The probe timeout is at its longest after a long silence.
  sim.until(() => receiver()?.received > before, 20_000);
  const share = () => {
    const start = receiver().received;
    sim.run(MEASURE);
    return (receiver().received - start) / (MEASURE * RATE * 125);
  };
  const shares = [];
  while (shares.length <= SETTLE / MEASURE && !(shares.at(-1) > 0.8)) shares.push(share());
  assert.ok(shares.at(-1) > 0.8, `its shares of the link were ${shares}`);
  assert.equal(receiver().done, false, "which also checks the bytes");
  transfer.stream.reset(0);
  transfer.stream.stopSending(0);
  sim.until(() => transfer.closed);
}

function assertAsFastAsNew({ sim, client, server, settings }) {
  sim.run(3000);
  // Nothing tells a connection that the MTU has fallen. Finding out takes a lost flight and a probe timeout.
  const unaware = server.stats.datagramSize + 28 > sim.down.mtu;
  const allowance = unaware ? 3 * (sim.up.delay + sim.down.delay) + 50 : 0;
  const pooled = sim.finish(client.request(500 * KiB));
  sim.run(1000);
  const fresh = sim.connect({ settings });
  const anew = sim.finish(fresh.request(500 * KiB));
  assert.ok(
    pooled < 1.25 * anew + allowance,
    `a download took ${pooled} ms, and ${anew} ms on a new connection`,
  );
}

function play(plan) {
  const pages = freePages();
  const story = new Story(plan);
  const { sim, client, server, stalled } = story;
  const { bulk, troubles } = plan;
  const transfer =
    bulk === "none"
      ? undefined
      : client.request(bulk === "down" ? ENDLESS : 0, { upload: bulk === "up" ? ENDLESS : 0 });
  const messages = [];
  for (const trouble of troubles) {
    sim.run(trouble.after);
    story[trouble.kind](trouble);
    messages.push(client.request(2700, { upload: 2700 }));
  }
  sim.run(Math.max(0, story.calm - sim.now));
  sim.finish(messages, 30_000);
  if (transfer) assertFullSpeed(story, transfer, bulk);
  for (const exchange of stalled) exchange.resume();
  sim.finish(stalled);
  assertAsFastAsNew(story);
  assert.ifError(client.error ?? server.error);
  sim.until(() => [...client.exchanges, ...server.answers].every(({ closed }) => closed));
  sim.run(1000);
  assert.deepEqual([freePages(), story.memory.held, story.memory.promised], [pages, 0, 0]);
}

property("whatever a network does for a while, every byte arrives and the speed returns", [history], play, {
  runs: 40,
});

test("a longer path is noticed from a datagram that flies alone", () =>
  play({
    seed: 0,
    delay: 0.2,
    congestion: "bbr",
    bulk: "none",
    troubles: [
      { kind: "delay", after: 0, delay: 0.2 },
      { kind: "mtu", after: 0, side: "both", mtu: 1280 },
      { kind: "roam", after: 0, works: false },
      { kind: "delay", after: 1500, delay: 100 },
      { kind: "icmp", after: 0, side: "up", report: "refused", time: 500 },
      { kind: "reorder", after: 0, side: "both", time: 500 },
    ],
  }));

test("probes that piled up in an outage do not inflate the window", () =>
  play({
    seed: 0,
    delay: 0.2,
    congestion: "cubic",
    bulk: "none",
    troubles: [
      { kind: "stall", after: 0, count: 1 },
      { kind: "outage", after: 0, side: "up", time: 900000 },
    ],
  }));
