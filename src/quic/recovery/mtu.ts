// The largest datagram that a path carries, found by probing (RFC 8899). ICMP plays no part.
import { BASE_DATAGRAM } from "../wire/header.js";

/** Ethernet's 1500 bytes, less the IP and UDP headers. */
const ETHERNET_IPV4 = 1472;
const ETHERNET_IPV6 = 1452;
/** A jumbo frame's 9000, likewise. */
const JUMBO_EXTRA = 7500;
const TRIES = 3;
const CLOSE_ENOUGH = 16;
const SEARCH_AGAIN = 600_000;
/** Probes are lost to outages too, so a result below Ethernet's is doubted sooner: at first, and at last. */
const FIRST_DOUBT = 2000;
const LAST_DOUBT = 60_000;
/** This many flights of large packets lost in a row, while small ones arrive, are a black hole. */
const BLACK_HOLE_FLIGHTS = 3;
/** And so are this many packets, in however few flights. */
const BLACK_HOLE_PACKETS = 10;

export class MtuSearch {
  size = BASE_DATAGRAM;
  /** The application's choice of the time between searches, or zero. */
  interval = 0;
  private floor = BASE_DATAGRAM;
  private ceiling = BASE_DATAGRAM;
  private ethernet = ETHERNET_IPV4;
  /** The smallest size that is known or taken to be too large. */
  private tooLarge = BASE_DATAGRAM;
  private probing = false;
  private failures = 0;
  private doubtAfter = FIRST_DOUBT;
  private lastProbe = Infinity;
  private lostFlights = 0;
  private lostPackets = 0;
  /** When the newest large packet that arrived was sent. */
  private ackedUntil = -Infinity;
  /** The largest packet of those flights. That smaller ones arrive says nothing of it. */
  private lostSize = 0;
  /** Large packets sent before this time say nothing new. */
  private judgedUntil = -Infinity;

  /** `floor` is the size that the path is known to carry. */
  restart(ceiling: number, ipv6: boolean, floor = BASE_DATAGRAM): void {
    this.floor = floor;
    this.ceiling = ceiling;
    this.ethernet = ipv6 ? ETHERNET_IPV6 : ETHERNET_IPV4;
    this.probing = false;
    this.reset();
  }

  /** The path has changed. */
  reset(): void {
    this.size = this.floor;
    this.doubtAfter = FIRST_DOUBT;
    this.search();
  }

  /** The size of the probe to send now, or zero. A search is repeated only while the connection is `busy`. */
  nextProbe(now: number, busy: boolean): number {
    const wait = this.interval || (this.size < this.ethernet ? this.doubtAfter : SEARCH_AGAIN);
    if (busy && !this.probing && now - this.lastProbe >= wait) {
      this.doubtAfter = Math.min(2 * this.doubtAfter, LAST_DOUBT);
      this.search();
    }
    const { size, tooLarge } = this;
    if (this.probing || tooLarge - size <= CLOSE_ENOUGH) return 0;
    const likely = Math.min(size < this.ethernet ? this.ethernet : this.ethernet + JUMBO_EXTRA, this.ceiling);
    if (likely > size && likely < tooLarge) return likely;
    // Few links lie between Ethernet and jumbo frames, so there is no search there.
    return size >= this.ethernet ? 0 : (size + tooLarge) >> 1;
  }

  onProbeSent(now: number): void {
    this.probing = true;
    this.lastProbe = now;
  }

  onProbeSettled(size: number, acked: boolean): void {
    this.probing = false;
    if (!acked && ++this.failures < TRIES) return;
    this.failures = 0;
    if (acked) this.size = Math.max(this.size, size);
    else this.tooLarge = size;
  }

  onLargeAcked(size: number, sentTime: number): void {
    if (size < this.lostSize) return;
    this.ackedUntil = Math.max(this.ackedUntil, sentTime);
    this.lostPackets = 0;
    if (sentTime < this.judgedUntil) return;
    this.judgedUntil = sentTime;
    this.lostFlights = this.lostSize = 0;
  }

  /** Returns whether the size has fallen. */
  onLargeLost(size: number, sentTime: number, now: number): boolean {
    if (sentTime <= this.ackedUntil || size > this.size) return false;
    this.lostSize = Math.max(this.lostSize, size);
    if (sentTime > this.judgedUntil) {
      this.judgedUntil = now - 1e-6;
      this.lostFlights++;
    }
    if (++this.lostPackets < BLACK_HOLE_PACKETS && this.lostFlights < BLACK_HOLE_FLIGHTS) return false;
    this.reset();
    return true;
  }

  private search(): void {
    this.tooLarge = this.ceiling + 1;
    this.failures = this.lostPackets = this.lostFlights = this.lostSize = 0;
    this.lastProbe = Infinity;
  }
}
