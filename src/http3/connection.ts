// An HTTP/3 connection, as far as both roles are alike. It is the handler of its QUIC connection.
import type { Connection, ConnectionHandler, Stream } from "../quic/api.js";
import type { QuicError } from "../quic/errors.js";
import { Control, type ControlHost } from "./control.js";
import { Http3Code, Http3Error } from "./errors.js";
import type { Exchange, ExchangeHost } from "./exchange.js";

export const HTTP3_ALPN = "h3";

export abstract class Http3Connection<Kind extends Exchange>
  implements ConnectionHandler, ControlHost, ExchangeHost
{
  readonly control: Control;
  /** By stream ID. One stays until the peer has acknowledged all of it. */
  readonly exchanges = new Map<number, Kind>();
  /** Why it ended: the peer's breach of the protocol, or else what QUIC says. */
  error: Http3Error | QuicError | undefined;
  /** No new request is made or taken, and the connection closes after the last. */
  protected draining = false;

  constructor(readonly quic: Connection) {
    this.control = new Control(this);
    quic.handler = this;
  }

  fail(error: unknown): void {
    if (!(error instanceof Http3Error)) throw error;
    this.error ??= error;
    this.quic.close(error.code, error.message);
  }

  onStream(stream: Stream): void {
    if (stream.id & 2) this.control.adopt(stream);
    else this.onBidirectional(stream);
  }

  onUnblocked(ids: readonly number[]): void {
    for (const id of ids) this.exchanges.get(id)?.onUnblocked();
  }

  onExchangeClosed({ stream }: Exchange): void {
    this.exchanges.delete(stream.id);
    this.closeIfDrained();
  }

  onControlDelivered(): void {
    this.closeIfDrained();
  }

  onClose(error: QuicError): void {
    this.error ??= error;
    for (const exchange of this.exchanges.values()) exchange.onConnectionEnd(error);
  }

  abstract onGoAway(id: number): void;
  abstract onPriorityUpdate(id: number, value: string): void;
  abstract onWasted(): void;
  protected abstract onBidirectional(stream: Stream): void;

  protected start(): void {
    try {
      this.control.start();
    } catch (error) {
      this.fail(error);
    }
  }

  protected closeIfDrained(): void {
    if (this.draining && this.exchanges.size === 0 && this.control.isDelivered)
      this.quic.close(Http3Code.NoError);
  }
}
