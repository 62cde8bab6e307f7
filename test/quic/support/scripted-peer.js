// A peer that writes frames and expects frames. A real endpoint does the handshake; then it is unplugged, and the
// script goes on in its name with its keys.
import assert from "node:assert/strict";
import { sealPacket } from "./packets.js";
import { Simulator } from "./simulator.js";
import { peerOf } from "./trace.js";

export class ScriptedPeer {
  #seen = 0;

  /** Takes over the side named `role` of a connection in whatever state it is in. The other is `subject`. */
  constructor(sim, client, role) {
    const { local, remote } = client.connection.route;
    const isClient = role === "client";
    Object.assign(this, { sim, client, role, trace: client.trace });
    this.subject = isClient ? sim.accepted.at(-1) : client;
    this.address = isClient ? local : remote;
    this.target = isClient ? remote : local;
    (isClient ? client.host : sim.server).plugged = false;
    const sent = this.trace.packets(role);
    this.number = Math.max(0, ...sent.map((packet) => packet.number ?? 0)) + 1;
    this.keys = Object.fromEntries(sent.map((packet) => [packet.type, packet.keys]));
    this.destination = sent.at(-1).destination;
    this.source = sent.findLast((packet) => packet.source).source;
    this.received();
  }

  /** After a whole handshake. `settings` are the subject's; `own` are those that the script's side announces. */
  static established({ role = "client", settings, own, ...options } = {}) {
    const [clientSettings, serverSettings] = role === "client" ? [own, settings] : [settings, own];
    const sim = new Simulator().listen({ settings: serverSettings, ...options });
    return new ScriptedPeer(sim, sim.establish({ settings: clientSettings }).client, role);
  }

  /** Any field of the packet may be given: see `sealPacket`. */
  seal(frames, { type = "1rtt", keys = this.keys[type], ...fields } = {}) {
    const { destination, source } = this;
    const size = type === "initial" ? 1200 : 0;
    return sealPacket(keys, {
      type,
      destination,
      source,
      number: this.number++,
      size,
      frames: [frames].flat(),
      ...fields,
    });
  }

  /** Sends one packet, and lets the subject answer unless `hold` is set. */
  send(frames, { from = this.address, ecn = 0, hold = false, ...fields } = {}) {
    this.sim.inject(this.seal(frames, fields), from, this.target, ecn);
    if (!hold) this.sim.run(0);
  }

  /** The subject's packets since the last call. */
  received() {
    const packets = this.trace.packets(peerOf(this.role));
    const fresh = packets.slice(this.#seen);
    this.#seen = packets.length;
    return fresh;
  }

  /** Waits, and returns the new frames whose type starts with `type`. */
  collect(type, wait = 50) {
    this.sim.run(wait);
    return this.received().flatMap(({ frames }) => frames.filter((frame) => frame.type.startsWith(type)));
  }

  /** Acknowledges all that the subject has sent under 1-RTT keys, and nothing else. */
  acknowledge(options) {
    const ranges = [];
    const numbers = this.trace.packets(peerOf(this.role), "1rtt").flatMap(({ number }) => number ?? []);
    for (const number of new Set(numbers.sort((a, b) => b - a))) {
      if (ranges.at(-1)?.[1] === number + 1) ranges.at(-1)[1] = number;
      else ranges.push([number, number]);
    }
    this.send({ type: "ACK", ack: { ranges } }, options);
  }

  expectClose(code) {
    const [close] = this.collect("CONNECTION_CLOSE");
    assert.equal(
      close?.code,
      code,
      `expected close ${code}, got: ${this.subject.error?.stack ?? "no close"}`,
    );
    assert.equal(this.subject.error.code, code);
  }

  expectAlive() {
    assert.ifError(this.subject.error);
    this.received();
    const { number } = this;
    this.send({ type: "PING" });
    assert.equal(
      this.collect("ACK").at(-1)?.ack.ranges[0][0],
      number,
      "a live connection acknowledges a PING",
    );
  }
}
