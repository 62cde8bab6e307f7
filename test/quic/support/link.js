// One direction of a simulated path. Times are in milliseconds. A test may change any field while it runs.

export const Ecn = { NotEct: 0, Ect1: 1, Ect0: 2, Ce: 3 };

const UDP_HEADER = 8;
/** The interop runner's simulator damages only this much of a datagram, so that headers are often hit. */
const CORRUPTED_PREFIX = 50;

/** Nothing but the UDP checksum protects this packet, so damage to it can end a handshake in any stack. */
export function isVersionNegotiation(bytes) {
  return bytes[0] >= 0x80 && bytes.readUInt32BE(1) === 0;
}

export class Link {
  /** Mbit/s, IP headers included. */
  rate = Infinity;
  delay = 15;
  /** In datagrams. */
  queue = Infinity;
  mtu = 1500;
  down = false;
  /** Probabilities for each datagram. */
  loss = 0;
  corruption = 0;
  duplication = 0;
  reordering = 0;
  /** The longest run of losses, or of corruptions. */
  burst = Infinity;
  /** A reordered datagram is late by a time between these. */
  leastLateness = 0;
  lateness = 10;
  /** Marks ECN-capable datagrams CE while more than this many are queued. */
  markAbove = Infinity;
  /** Rewrites every datagram's ECN field to this, as a faulty router might. */
  remark = undefined;
  /** Drops the datagrams for which it is true. `count.offered` is then the datagram's number, from 1. */
  drop = () => false;
  /** Drops the datagrams for which it gives a report, such as "refused", and tells their sender that. */
  report = () => undefined;

  count = { offered: 0, lost: 0, overflowed: 0, corrupted: 0, duplicated: 0, reordered: 0, marked: 0 };
  #random;
  #departures = [];
  #runs = { loss: 0, corruption: 0 };

  constructor(random, options = {}) {
    this.#random = random;
    Object.assign(this, options);
  }

  /** Calls `arrive(time, bytes, ecn)` for each copy of the datagram that gets through. */
  carry(datagram, now, arrive) {
    const size = datagram.bytes.length + UDP_HEADER + (datagram.to.host.includes(":") ? 40 : 20);
    this.count.offered++;
    if (this.down || size > this.mtu || this.drop(datagram) || this.#strikes("loss")) {
      this.count.lost++;
      return;
    }
    const departures = this.#departures;
    while (departures[0] <= now) departures.shift();
    if (departures.length > this.queue) {
      this.count.overflowed++;
      return;
    }
    const ecn = this.#mark(datagram.ecn);
    departures.push((departures.at(-1) ?? now) + size / (this.rate * 125));
    const time = departures.at(-1) + this.delay;
    const bytes = this.#damage(datagram.bytes);
    arrive(time + (this.#happens(this.reordering, "reordered") ? this.#late() : 0), bytes, ecn);
    if (this.#happens(this.duplication, "duplicated")) arrive(time + this.#late(), bytes, ecn);
  }

  #mark(ecn) {
    if (ecn === Ecn.NotEct || this.#departures.length <= this.markAbove) return this.remark ?? ecn;
    this.count.marked++;
    return Ecn.Ce;
  }

  #damage(bytes) {
    if (isVersionNegotiation(bytes) || !this.#strikes("corruption")) return bytes;
    this.count.corrupted++;
    const damaged = Buffer.from(bytes);
    damaged[this.#random.below(Math.min(bytes.length, CORRUPTED_PREFIX))] ^= 1 + this.#random.below(255);
    return damaged;
  }

  #strikes(fault) {
    const struck = this.#runs[fault] < this.burst && this.#random.chance(this[fault]);
    this.#runs[fault] = struck ? this.#runs[fault] + 1 : 0;
    return struck;
  }

  #happens(probability, counter) {
    const happens = this.#random.chance(probability);
    if (happens) this.count[counter]++;
    return happens;
  }

  #late() {
    return this.leastLateness + this.#random.next() * (this.lateness - this.leastLateness);
  }
}
