// The endpoint's side of a connection: datagrams in, datagrams out, and the next deadline.
// Whatever is thrown in here ends this connection and no other.
import { type Route, sameAddress } from "../address.js";
import type { HandshakeFactory } from "../api.js";
import { QuicError, type Report, TransportCode } from "../errors.js";
import type { Transmit } from "../transmit.js";
import { sameBytes } from "../wire/codec.js";
import { BASE_DATAGRAM, HeaderBit, PacketType, parseLongHeader, RESET_TOKEN_LENGTH } from "../wire/header.js";
import { Closing } from "./closing.js";
import { Controls } from "./controls.js";
import type { Core, Origin, Surroundings } from "./core.js";
import { Negotiation } from "./negotiation.js";
import { type Arrival, receiveLong, receiveShort } from "./receive-packets.js";
import { onRetry, onVersionNegotiation } from "./redirection.js";
import { sendPackets } from "./send-packets.js";
import { nextDeadline, runTimers } from "./timers.js";
import { onHeard, onReport, onStray } from "./trouble.js";

/** A client changes its connection ID this often, so that one ID does not name it for ever. */
const ROTATE_EVERY = 600_000;
/** RFC 9000 section 10.3. */
export const LEAST_RESET = 21;

/** A peer that closes before its handshake is confirmed has to hide its code (RFC 9000 section 10.2.3). */
function isOrderly({ kind, application, code }: QuicError): boolean {
  // quicly of 2022 leaves bits of its own above that code.
  return kind === "peer" && (application ? code === 0 : code % 0x10000 === TransportCode.Application);
}

export class Machine {
  readonly connection: Controls;
  readonly core: Core;
  /** When to poll next. It is current after a poll that returns false. */
  deadline = Infinity;
  private readonly negotiation: Negotiation;
  private closing: Closing | undefined;
  private rotateAt: number;

  constructor(surroundings: Surroundings, origin: Origin, factory: HandshakeFactory, now: number) {
    this.connection = new Controls(surroundings, origin, now);
    this.core = this.connection.core;
    this.negotiation = new Negotiation(this.core, factory);
    this.rotateAt = this.core.isClient ? now + ROTATE_EVERY : Infinity;
  }

  /** Runs `prepare`, and then begins the handshake. */
  start(prepare: () => void): void {
    try {
      prepare();
      if (!this.core.error) this.negotiation.start();
    } catch (thrown) {
      this.core.fail(thrown);
    }
  }

  /** Whether it can be forgotten. */
  isOver(now: number): boolean {
    return this.closing !== undefined && now >= this.closing.deadline;
  }

  /** Takes datagrams of `size` bytes: one that starts with a long header, or several with short ones. */
  receive(arrival: Arrival, start: number, end: number, size: number, now: number): void {
    const core = this.core;
    core.now = now;
    core.surroundings.wake();
    // Also after a close, which may come before the first datagram and needs its bytes to be allowed out.
    const path = core.paths.find(arrival.route);
    if (path) path.received += end - start;
    if (core.error) {
      this.closing?.onDatagram();
      return;
    }
    try {
      if (!core.complete) core.largestReceived = Math.max(core.largestReceived, size);
      if (arrival.bytes[start] & HeaderBit.Long)
        this.receiveCoalesced(arrival, start, end, size >= BASE_DATAGRAM);
      else this.receiveShort(arrival, start, end, size);
      if (core.liveness.lastReceived === now) onHeard(core);
      this.receiveHeld();
    } catch (thrown) {
      core.fail(thrown);
    }
  }

  /** Ends the connection if the datagram that ends at `end` is a stateless reset. */
  checkReset(bytes: Uint8Array, end: number): boolean {
    onStray(this.core);
    if (!this.core.peerIds.isResetToken(bytes.subarray(end - RESET_TOKEN_LENGTH, end))) return false;
    this.core.end(new QuicError("reset", "the peer no longer knows the connection"));
    return true;
  }

  /** Takes an error of the network's about a datagram of ours, which starts with `quote`. */
  onUnreachable(route: Route, quote: Uint8Array, report: Report, now: number): void {
    const { core } = this;
    const { remote, conduit } = core.paths.active.route;
    if (core.error || route.conduit !== conduit || !sameAddress(route.remote, remote) || !this.isOurs(quote))
      return;
    core.now = now;
    onReport(core, report);
  }

  /** Returns whether it filled `transmit`. */
  poll(transmit: Transmit, now: number): boolean {
    const core = this.core;
    core.now = now;
    try {
      if (!core.error && this.advance(transmit)) return true;
    } catch (thrown) {
      core.fail(thrown);
    }
    if (!core.error) {
      this.deadline = nextDeadline(core);
      return false;
    }
    if (!this.closing) this.close(core.error, transmit.buffer);
    return this.closing?.send(transmit) ?? false;
  }

  private advance(transmit: Transmit): boolean {
    const { core, negotiation } = this;
    const { now, streams } = core;
    if (now >= this.deadline) this.onDeadline();
    do {
      while (negotiation.steps.length > 0 && !core.error) negotiation.steps.shift()?.();
      this.receiveHeld();
      this.dispatch();
      if (core.error) return false;
      if (this.connection.pendingRoute) core.move(this.connection.pendingRoute);
      this.connection.pendingRoute = undefined;
      if (this.connection.pendingTest) core.paths.test(now);
      this.connection.pendingTest = false;
      const { rtt, controller } = core.recovery.flight;
      streams.renew(now, rtt.forCredit, controller.pacingRate);
      if (sendPackets(core, transmit)) return true;
    } while (streams.hasNotices || core.events.length > 0 || negotiation.steps.length > 0);
    return false;
  }

  private onDeadline(): void {
    const core = this.core;
    runTimers(core);
    this.deadline = nextDeadline(core);
    if (core.now < this.rotateAt) return;
    this.rotateAt = core.now + ROTATE_EVERY;
    core.paths.useId(core.peerIds.take(), true);
  }

  /** Calls the handlers. The connection's events go first, so that `onReady` comes before `onStream`. */
  private dispatch(): void {
    const core = this.core;
    while (core.events.length > 0 || core.streams.hasNotices) {
      const event = core.events.shift();
      if (event) event(core.handler);
      else core.streams.dispatchOne();
    }
  }

  private close(error: QuicError, scratch: Uint8Array): void {
    const core = this.core;
    this.closing = new Closing(core, error, scratch);
    this.deadline = this.closing.deadline;
    for (const space of [core.initial, core.handshakeSpace, core.application]) space.dropKeys();
    core.firstVersionKeys?.dispose();
    core.keys.dispose();
    core.surroundings.qlog?.close(core.now, error);
    if (this.connection.closeEndsStreams && core.complete && isOrderly(error)) core.streams.endAll();
    // No connection is left to fail, so a handler's exception is thrown where it cannot upset the endpoint.
    for (const step of [
      () => this.dispatch(),
      () => core.streams.closeAll(error),
      () => core.handler.onClose?.(error),
    ]) {
      try {
        step();
      } catch (thrown) {
        queueMicrotask(() => {
          throw thrown;
        });
      }
    }
  }

  private receiveShort(arrival: Arrival, start: number, end: number, size: number): void {
    const core = this.core;
    if (!(arrival.bytes[start] & HeaderBit.Fixed) && !core.local?.greaseQuicBit) return;
    const authentic = receiveShort(core, arrival, start, end, size);
    if (!authentic && end - start >= LEAST_RESET) this.checkReset(arrival.bytes, end);
  }

  private receiveCoalesced(arrival: Arrival, start: number, end: number, fullSize: boolean): void {
    const core = this.core;
    const { bytes } = arrival;
    let destination: Uint8Array | undefined;
    for (let at = start; at < end && !core.error; ) {
      if (!(bytes[at] & HeaderBit.Long)) {
        const sameId =
          destination && sameBytes(destination, bytes.subarray(at + 1, at + 1 + destination.length));
        if (sameId) this.receiveShort(arrival, at, end, end - at);
        return;
      }
      const header = parseLongHeader(bytes, at, end);
      destination ??= header?.destination;
      if (!header || !destination || !sameBytes(destination, header.destination)) return;
      if (header.type === PacketType.Retry) onRetry(core, bytes, header);
      else if (header.type === PacketType.VersionNegotiation) {
        if (onVersionNegotiation(core, bytes, header)) this.negotiation.start();
      } else if (header.type === PacketType.Initial) {
        // RFC 9000 section 14.1.
        if (fullSize || core.isClient) receiveLong(core, arrival, header);
      } else if (header.type !== PacketType.UnknownVersion) receiveLong(core, arrival, header);
      at = header.end;
    }
  }

  private receiveHeld(): void {
    const core = this.core;
    while (core.retryHeld) {
      core.retryHeld = false;
      for (const packet of core.held.splice(0)) {
        const arrival = { ...packet, localId: 0 };
        const { length } = packet.bytes;
        if (core.error) return;
        if (packet.bytes[0] & HeaderBit.Long) this.receiveCoalesced(arrival, 0, length, false);
        else this.receiveShort(arrival, 0, length, length);
      }
    }
  }

  /** Only someone who has seen our packets knows their connection ID. */
  private isOurs(quote: Uint8Array): boolean {
    const long = (quote[0] & HeaderBit.Long) !== 0;
    const { paths, localIds } = this.core;
    const id = paths.active.peerId.bytes;
    const at = long ? 6 : 1;
    if (id.length > 0) return sameBytes(id, quote.subarray(at, at + id.length));
    return long && sameBytes(localIds.first, quote.subarray(at + 1, at + 1 + localIds.first.length));
  }
}
