// A server and its clients on one simulated path, with a simulated clock. One seed decides every loss and every
// random choice of the endpoints, so a failure replays exactly.
import assert from "node:assert/strict";
import { opensslEngine } from "#src/crypto/openssl";
import { formatAddress } from "#src/quic/address";
import { Endpoint, Transmit } from "#src/quic/endpoint";
import { clientHandshake, insecureAcceptAny, serverHandshake } from "#src/tls/index";
import { selfSigned } from "../../support/certificates.js";
import { Application } from "./application.js";
import { Link } from "./link.js";
import { Random } from "./random.js";
import { Trace } from "./trace.js";

export const SERVER = { host: "192.0.2.1", port: 443 };
const ALPN = ["sim"];
export const KiB = 1024;
export const MiB = 1024 * KiB;

// An Ed25519 signature has one length, so the handshake's packets do too, unless they are compressed.
const { credentials } = selfSigned({ type: "ed25519" });
const transmit = new Transmit();

/** An endpoint and its place in the network. */
class Host {
  /** A host that is unplugged neither sends nor receives, and its timers stand still. */
  plugged = true;
  /** When above zero, the host looks at the network only this often, as a busy process does. */
  tick = 0;
  /** Until then the process is stopped: its clock runs, and datagrams wait for it. */
  pausedUntil = 0;
  woken = true;

  constructor(sim, link, options) {
    const random = new Random(sim.random.next());
    const epoch = Date.now();
    this.link = link;
    this.endpoint = new Endpoint({
      crypto: opensslEngine,
      random: (bytes) => bytes.set(random.bytes(bytes.length)),
      wallClock: () => epoch + sim.now,
      onWake: () => {
        this.woken = true;
      },
      ...options,
    });
  }

  noticed(time) {
    return this.tick > 0 ? Math.max(time, Math.ceil(time / this.tick) * this.tick) : time;
  }
}

export class Simulator {
  now = 0;
  /** The server's side of each connection, in the order they began. */
  accepted = [];
  /** Everything that the server has sent to an address with no client behind it. */
  strays = [];
  #hosts = [];
  #events = [];
  /** By outside address: the host there, the address as that host knows it, and the trace of its traffic. */
  #places = new Map();
  /** The NAT: outside addresses by inside ones. */
  #mappings = new Map();
  #nextPort = 50_000;

  /** `link` sets fields of both Links, and `up` (to the server) and `down` of one. */
  constructor({ seed = 1, link, up, down, trace = true } = {}) {
    this.random = new Random(seed);
    this.up = new Link(this.random, { ...link, ...up });
    this.down = new Link(this.random, { ...link, ...down });
    this.tracing = trace;
  }

  /** Starts the server, in place of any earlier one. `wrap` may replace its handshake factory. */
  listen({ address = SERVER, tls, endpoint, wrap = (factory) => factory, ...options } = {}) {
    if (this.server) this.server.plugged = false;
    const server = {
      handshake: wrap(serverHandshake({ alpn: ALPN, credentials, certificateCompression: [], ...tls })),
      onConnection: (connection) => this.accepted.push(new Application(this).attach(connection)),
      ...options,
    };
    this.address = address;
    this.server = this.#addHost(this.down, { server, ...endpoint });
    for (const local of [address, options.preferredAddress ?? address]) {
      this.#places.set(formatAddress(local), { host: this.server, local });
    }
    return this;
  }

  /** Starts a client on a host of its own, and returns its Application, with `host` and `trace` added. */
  connect({ from, tls, endpoint, wrap = (factory) => factory, ...options } = {}) {
    const client = new Application(this);
    client.host = this.#addHost(this.up, endpoint);
    client.trace = new Trace();
    const handshake = clientHandshake({
      alpn: ALPN,
      verify: insecureAcceptAny,
      keyLog: (line) => client.trace.learn(line),
      onTicket: (ticket) => client.tickets.push(ticket),
      ...tls,
    });
    const route = this.addRoute(client, from);
    options = { handshake: wrap(handshake), handler: client.handler, ...options };
    return client.attach(client.host.endpoint.connect(route, options, this.now));
  }

  /** Connects, and runs until the handshake and all that follows from it are over. Returns both sides. */
  establish(options) {
    const client = this.connect(options);
    this.until(() => client.confirmed);
    const server = this.accepted.at(-1);
    this.run(10 * (this.up.delay + this.down.delay) + 100);
    return { client, server };
  }

  /** Gives a client another local address. */
  addRoute(client, host = "198.51.100.1") {
    const local = { host, port: this.#nextPort++ };
    this.#places.set(formatAddress(local), { host: client.host, local, trace: client.trace });
    return { local, remote: this.address };
  }

  /** A NAT gives the client another outside address, unknown to it, and forgets the last one. */
  rebind(client, host) {
    const { local } = client.connection.route;
    const before = this.#mappings.get(formatAddress(local)) ?? local;
    const outside = { host: host ?? before.host, port: this.#nextPort++ };
    this.#places.set(formatAddress(before), { trace: client.trace });
    this.#places.set(formatAddress(outside), { host: client.host, local, trace: client.trace });
    this.#mappings.set(formatAddress(local), outside);
    return outside;
  }

  /** Hands a datagram to the host at `to` at once, past the link. */
  inject(bytes, from, to = this.address, ecn = 0) {
    const { host, local } = this.#places.get(formatAddress(to)) ?? {};
    if (!host?.plugged) return;
    if (this.now < host.pausedUntil) {
      // They are read one after another, each with its own answer.
      this.#schedule(host.pausedUntil + this.now / 1e6, () => this.inject(bytes, from, to, ecn));
      return;
    }
    // The endpoint decrypts in place, and others may hold these bytes.
    host.endpoint.receive(
      new Uint8Array(bytes),
      0,
      bytes.length,
      bytes.length,
      { local, remote: from },
      ecn,
      this.now,
    );
    host.woken = true;
  }

  after(delay, action) {
    this.#schedule(this.now + delay, action);
  }

  every(period, action) {
    this.after(period, () => {
      action();
      this.every(period, action);
    });
  }

  run(duration) {
    this.#advance(this.now + duration, () => false);
  }

  /** Returns how long it took. */
  until(condition, limit = 60_000) {
    const start = this.now;
    if (this.#advance(start + limit, condition)) return this.now - start;
    const errors = this.accepted.flatMap(({ error }) => error?.stack ?? []);
    assert.fail(`still false after ${limit} ms: ${condition}\n${errors.slice(0, 3).join("\n")}`);
  }

  /** Runs until each exchange has all its bytes. */
  finish(exchanges, limit) {
    const waiting = [exchanges].flat();
    return this.until(() => {
      while (waiting.at(-1)?.done) waiting.pop();
      assert.ifError(waiting.at(-1)?.application.error);
      return waiting.length === 0;
    }, limit);
  }

  #addHost(link, options) {
    this.#hosts.push(new Host(this, link, options));
    return this.#hosts.at(-1);
  }

  #schedule(time, action) {
    let low = 0;
    for (let high = this.#events.length; low < high; ) {
      const middle = (low + high) >> 1;
      if (this.#events[middle].time <= time) low = middle + 1;
      else high = middle;
    }
    this.#events.splice(low, 0, { time, action });
  }

  #advance(end, condition) {
    for (;;) {
      let next = Infinity;
      for (const host of this.#hosts) {
        if (!host.plugged) continue;
        const paused = this.now < host.pausedUntil;
        if (!paused) this.#poll(host);
        next = Math.min(next, paused ? host.pausedUntil : host.noticed(host.endpoint.deadline));
      }
      if (condition()) return true;
      if (this.now >= end) return false;
      this.now = Math.min(next, this.#events[0]?.time ?? Infinity, end);
      while (this.#events[0]?.time <= this.now) this.#events.shift().action();
    }
  }

  #poll(host) {
    for (let polls = 0; host.woken || host.endpoint.deadline <= this.now; polls++) {
      assert.ok(polls < 10, "an endpoint keeps asking to be polled at once");
      this.#drain(host);
      host.woken = false;
    }
  }

  #drain(host) {
    while (host.endpoint.poll(transmit, this.now)) {
      const { buffer, length, segmentSize, route, ecn } = transmit;
      const from = this.#mappings.get(formatAddress(route.local)) ?? route.local;
      const sender = host === this.server ? "server" : "client";
      for (let start = 0; start < length; start += segmentSize) {
        const bytes = Buffer.from(buffer.subarray(start, Math.min(start + segmentSize, length)));
        this.#send(host.link, { time: this.now, sender, from, to: route.remote, ecn, bytes });
      }
    }
  }

  #send(link, datagram) {
    const { from, to, sender } = datagram;
    const destination = this.#places.get(formatAddress(to));
    const trace = sender === "server" ? destination?.trace : this.#places.get(formatAddress(from)).trace;
    if (!trace) this.strays.push(datagram);
    else if (this.tracing) trace.datagrams.push(datagram);
    const report = link.report(datagram);
    if (report) {
      const { endpoint } = this.#places.get(formatAddress(from)).host ?? {};
      this.after(link.delay, () =>
        endpoint?.reportUnreachable({ local: from, remote: to }, datagram.bytes, report, this.now),
      );
      return;
    }
    link.carry(datagram, this.now, (time, bytes, ecn) => {
      datagram.arrival = destination?.host?.noticed(time) ?? time;
      this.#schedule(datagram.arrival, () => this.inject(bytes, from, to, ecn));
    });
  }
}
