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

export class MtuSearch {
  size = BASE_DATAGRAM;
  private ceiling = BASE_DATAGRAM;
  private ethernet = ETHERNET_IPV4;
  /** The smallest size that is known or taken to be too large. */
  private tooLarge = BASE_DATAGRAM;
  private probing = false;
  private failures = 0;
  private doubtAfter = FIRST_DOUBT;
  private lastProbe = Infinity;
  private lostFlights = 0;
  /** The largest packet of those flights. That smaller ones arrive says nothing of it. */
  private lostSize = 0;
  /** Large packets sent before this time say nothing new. */
  private judgedUntil = -Infinity;

  restart(ceiling: number, ipv6: boolean): void {
    this.size = BASE_DATAGRAM;
    this.ceiling = ceiling;
    this.ethernet = ipv6 ? ETHERNET_IPV6 : ETHERNET_IPV4;
    this.probing = false;
    this.searchAfresh();
  }

  /** The path has changed, and may carry more. */
  searchAfresh(): void {
    this.doubtAfter = FIRST_DOUBT;
    this.search();
  }

  /** The size of the probe to send now, or zero. A search is repeated only while the connection is `busy`. */
  nextProbe(now: number, busy: boolean): number {
    const wait = this.size < this.ethernet ? this.doubtAfter : SEARCH_AGAIN;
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
    if (sentTime < this.judgedUntil || size < this.lostSize) return;
    this.judgedUntil = sentTime;
    this.lostFlights = this.lostSize = 0;
  }

  onLargeLost(size: number, sentTime: number, now: number): void {
    if (sentTime <= this.judgedUntil || size > this.size) return;
    this.lostSize = Math.max(this.lostSize, size);
    this.judgedUntil = now - 1e-6;
    if (++this.lostFlights < BLACK_HOLE_FLIGHTS) return;
    this.size = BASE_DATAGRAM;
    this.searchAfresh();
  }

  private search(): void {
    this.tooLarge = this.ceiling + 1;
    this.failures = this.lostFlights = this.lostSize = 0;
    this.lastProbe = Infinity;
  }
}
