// A connection for Node programs: events, promises and Node streams.
import { EventEmitter } from "node:events";
import type { Address } from "../quic/address.js";
import type { Connection, Stream } from "../quic/api.js";
import type { QuicError } from "../quic/errors.js";
import type { HandshakeSummary } from "../tls/handshake.js";
import { QuicDuplex } from "./duplex.js";

export interface SessionEvents {
  /** The peer opened a stream. Those that come before the first listener wait for it. */
  stream: [stream: QuicDuplex];
  datagram: [bytes: Uint8Array];
  /** An address token, for the `token` option of a later `connect`. */
  token: [token: Uint8Array];
  /** The connection has moved to another validated route. */
  path: [];
  close: [reason: QuicError];
}

interface Opening {
  readonly unidirectional: boolean;
  resolve(stream: QuicDuplex): void;
  reject(error: Error): void;
}

function bytesOf(data: string | ArrayBuffer | ArrayBufferView): Uint8Array {
  if (data instanceof Uint8Array) return data;
  if (typeof data === "string") return Buffer.from(data);
  if (ArrayBuffer.isView(data)) return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  if (data instanceof ArrayBuffer) return new Uint8Array(data);
  throw new TypeError("a datagram must be text or bytes");
}

export class Session extends EventEmitter<SessionEvents> {
  /** Resolves with the reason when the connection has ended, for whatever reason. */
  readonly closed: Promise<QuicError>;
  private openings: Opening[] = [];
  private readonly unclaimed: QuicDuplex[] = [];
  private readonly streams = new Set<QuicDuplex>();
  private ending: { readonly code: number; readonly reason: string } | undefined;
  private error: QuicError | undefined;

  /** `onUsable` is called once: when streams can be opened, or with the reason if that time never comes. */
  constructor(
    readonly connection: Connection,
    onUsable: (error?: QuicError) => void,
  ) {
    super();
    let settle: typeof onUsable | undefined = onUsable;
    const usable = (error?: QuicError): void => {
      const first = settle;
      settle = undefined;
      first?.(error);
      this.openWaiting();
    };
    this.closed = new Promise((resolve) => this.once("close", resolve));
    (this as EventEmitter).on(
      "newListener",
      (name) => name === "stream" && process.nextTick(() => this.handOver()),
    );
    connection.handler = {
      onEarlyData: () => usable(),
      // A client knows that its certificate was accepted only once the server confirms the handshake.
      onConfirmed: () => usable(),
      onStreamCredit: () => this.openWaiting(),
      onStream: (stream) => {
        // An error before anyone could listen is reported by "close".
        this.unclaimed.push(this.track(stream).on("error", () => undefined));
        this.handOver();
      },
      // Later, so that the code which awaits `connect` can listen first.
      onDatagram: (bytes) => setImmediate(() => this.emit("datagram", bytes)),
      onDatagramsSent: () => this.closeIfIdle(),
      onToken: (token) => setImmediate(() => this.emit("token", token)),
      onPathChange: () => this.emit("path"),
      onClose: (error) => {
        this.error = error;
        usable(error);
        setImmediate(() => this.emit("close", error));
      },
    };
  }

  get localAddress(): Address {
    return this.connection.route.local;
  }

  get remoteAddress(): Address {
    return this.connection.route.remote;
  }

  get tls(): HandshakeSummary {
    return this.connection.handshake.summary;
  }

  /** Waits while the peer allows no more streams. */
  openStream({ unidirectional = false } = {}): Promise<QuicDuplex> {
    return new Promise((resolve, reject) => {
      this.openings.push({ unidirectional, resolve, reject });
      this.openWaiting();
    });
  }

  /** Text goes as UTF-8. False if the queue is full. Throws a RangeError above `connection.maxDatagramSize`. */
  sendDatagram(data: string | ArrayBuffer | ArrayBufferView): boolean {
    return this.connection.sendDatagram(bytesOf(data));
  }

  /** Closes once each datagram has left, and each stream has arrived whole. What has arrived can still be read. */
  close(code = 0, reason = ""): Promise<QuicError> {
    this.ending = { code, reason };
    this.closeIfIdle();
    return this.closed;
  }

  /** Closes at once. Open streams fail. */
  destroy(code = 0, reason = ""): void {
    this.connection.close(code, reason);
  }

  private track(stream: Stream): QuicDuplex {
    const duplex = new QuicDuplex(stream, () => {
      this.streams.delete(duplex);
      this.closeIfIdle();
    });
    this.streams.add(duplex);
    return duplex;
  }

  private closeIfIdle(): void {
    const { ending } = this;
    if (!ending || this.error || this.openings.length > 0 || this.connection.hasQueuedDatagrams) return;
    // Nobody could end a stream that nobody is given.
    const unwanted = this.listenerCount("stream") > 0 ? [] : this.unclaimed;
    if (this.streams.size > unwanted.filter((stream) => this.streams.has(stream)).length) return;
    // The ping carries our last ACK, without which the peer's streams would fail rather than finish.
    this.connection.ping();
    setImmediate(() => this.destroy(ending.code, ending.reason));
  }

  private handOver(): void {
    if (this.listenerCount("stream") === 0) return;
    for (const stream of this.unclaimed.splice(0)) if (!stream.destroyed) this.emit("stream", stream);
  }

  private openWaiting(): void {
    this.openings = this.openings.filter(({ unidirectional, resolve, reject }) => {
      const stream = this.connection.openStream(unidirectional);
      stream?.announce();
      if (stream) resolve(this.track(stream));
      else if (this.error) reject(this.error);
      return !stream && !this.error;
    });
  }
}
