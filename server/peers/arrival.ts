// A peer's socket, from its header until the listener answers. A full backlog can make that long.
import type { Address, QuicError, Stream } from "../../src/core.js";
import { reactor } from "../../src/stack.js";
import { type Channel, type ChannelHandler, type Incoming, StreamCode } from "./api.js";
import { refuseStream, type StreamChannel } from "./channel.js";
import type { PeerConnection } from "./peer-connection.js";
import { ACCEPT, CloseCode } from "./wire.js";

export class Arrival implements Incoming, ChannelHandler {
  readonly local: Address;
  readonly remote: Address;
  private waiting = true;
  /**
   * A client that did not wait for the answer may have sent everything and left. Its bytes are still due, and
   * the listener then hears of these events too.
   */
  private missed: ((handler: ChannelHandler) => void)[] | undefined;

  constructor(
    private readonly peer: PeerConnection,
    private readonly channel: StreamChannel,
    private readonly totals: { accepted: number },
  ) {
    this.local = channel.local;
    this.remote = channel.remote;
    channel.handler = this;
  }

  accept(): Channel | undefined {
    const { channel, missed } = this;
    if (!this.waiting) return undefined;
    this.waiting = false;
    if (missed) {
      for (const event of missed) reactor.defer(() => event(channel.handler));
    } else if (!this.peer.plain && channel.stream.write(ACCEPT) === 0) {
      refuseStream(channel.stream, StreamCode.Elsewhere);
      return undefined;
    }
    channel.handler = {};
    this.totals.accepted++;
    return channel;
  }

  refuse(overloaded = false): void {
    if (!this.waiting) return;
    this.waiting = false;
    if (this.peer.plain) this.peer.close(overloaded ? CloseCode.Overloaded : CloseCode.Refused);
    refuseStream(this.channel.stream, overloaded ? StreamCode.Overloaded : StreamCode.Refused);
  }

  onReset(): void {
    this.waiting = false;
    this.channel.abort();
  }

  onStopSending(stream: Stream, code: number): void {
    this.missed = [(handler) => handler.onStopSending?.(stream, code)];
  }

  onClose(stream: Stream, error: QuicError | undefined): void {
    if (!this.waiting || !stream.complete) this.onReset();
    else this.missed = [...(this.missed ?? []), (handler) => handler.onClose?.(stream, error)];
  }
}
