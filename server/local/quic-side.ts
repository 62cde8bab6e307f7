import type { Stream } from "../../src/core.js";
import { arena } from "../../src/stack.js";
import { type Channel, type ChannelHandler, type ChannelOptions, StreamCode } from "../peers/api.js";
import type { FarHandler, FarSide } from "./far-side.js";
import type { PathInfo } from "./protocol.js";

export class QuicSide implements FarSide {
  readonly stream: Stream;
  readonly memory = arena;

  constructor(private readonly channel: Channel) {
    this.stream = channel.stream;
  }

  get unanswered(): boolean {
    return this.channel.unanswered;
  }

  get isNear(): boolean {
    return this.channel.isNear;
  }

  get endsByClosing(): boolean {
    return this.stream.connection.closeEndsStreams;
  }

  whenEstablished(callback: () => void): void {
    this.channel.whenEstablished(callback);
  }

  attach(handler: FarHandler): void {
    this.channel.handler = handler;
  }

  configure(options: ChannelOptions): void {
    this.channel.configure(options);
  }

  markUrgent(ready: () => void): void {
    this.channel.markUrgent(ready);
  }

  hurry(): void {
    this.stream.connection.ping();
  }

  refuseInput(): void {
    if (!this.endsByClosing) this.stream.stopSending(StreamCode.Abort);
  }

  abort(code?: StreamCode): void {
    this.channel.abort(code);
  }

  path(): PathInfo {
    const stats = this.stream.connection.stats();
    return {
      segmentSize: stats.datagramSize,
      rtt: Math.max(1, stats.smoothedRtt * 1000),
      rttVariation: stats.rttVariation * 1000,
      minRtt: stats.minRtt * 1000,
      timeout: stats.probeTimeout * 1000,
      window: stats.congestionWindow,
      inFlight: stats.bytesInFlight,
      lost: stats.packetsLost,
      pacingRate: stats.pacingRate * 1000,
    };
  }
}

/** For a channel whose pump starts later. It keeps the events that the pump could not read from the stream. */
export class HeldQuicSide extends QuicSide {
  private readonly missed: ((handler: ChannelHandler) => void)[] = [];

  constructor(channel: Channel) {
    super(channel);
    const { missed } = this;
    let urgent = -1;
    missed.push((handler) => urgent >= 0 && handler.onUrgent?.(urgent));
    channel.handler = {
      onUrgent(offset) {
        urgent = offset;
      },
      onDropped: () => missed.push((handler) => handler.onDropped?.()),
      onReset: (stream, code) => missed.push((handler) => handler.onReset?.(stream, code)),
      onStopSending: (stream, code) => missed.push((handler) => handler.onStopSending?.(stream, code)),
      onClose: (stream, error) => missed.push((handler) => handler.onClose?.(stream, error)),
    };
  }

  override attach(handler: FarHandler): void {
    super.attach(handler);
    for (const event of this.missed.splice(0)) event(handler);
  }
}
