// A connection that a peer dialled: from each of its streams to a listener's `Incoming`.
import type { Connection, QuicError, Route, Stream } from "../../src/core.js";
import type { Place } from "../trust/admission.js";
import { type Incoming, type Owner, StreamCode } from "./api.js";
import { Arrival } from "./arrival.js";
import { refuseStream } from "./channel.js";
import type { Context } from "./context.js";
import { distrustOf, ourDistrust, ourFault } from "./failures.js";
import { followPoem, NO_ALPN } from "./no-alpn.js";
import { PeerConnection } from "./peer-connection.js";
import { ACCEPT, CloseCode, decodeHeader, HEADER_LENGTH } from "./wire.js";

export interface Acceptor {
  readonly owner: Owner | undefined;
  readonly port: number | undefined;
  onIncoming(incoming: Incoming): void;
}

/** What a connection needs of its UDP port. */
export interface Door {
  /** The listener whose turn it is. */
  acceptorFor(route: Route, alpn: string): Acceptor | undefined;
  /** The connection has ended, or has no socket left. */
  slackened(peer: InboundConnection): void;
}

const header = new Uint8Array(HEADER_LENGTH);

export class InboundConnection extends PeerConnection {
  private sealed = false;
  /** Streams of 0-RTT from an address that the peer has not yet proved to be its own, or from one to be refused. */
  private readonly early = new Set<Stream>();
  private readonly headerReader = {
    onReadable: (stream: Stream) => this.readHeader(stream),
    onReset: (stream: Stream) => refuseStream(stream, StreamCode.Abort),
    onClose: (stream: Stream) => stream.stopSending(StreamCode.Abort),
  };
  private readonly earlyHolder = { onReset: this.dropEarly.bind(this), onClose: this.dropEarly.bind(this) };

  constructor(
    context: Context,
    private readonly door: Door,
    readonly connection: Connection,
    private readonly alpn: string,
    plain: boolean,
    /** The port that trust goes by: the listening program's own. */
    private readonly port: number,
  ) {
    super(context, plain);
    connection.handler = this;
    if (alpn === NO_ALPN) followPoem(connection);
    context.connections.add(this);
  }

  override seal(): void {
    this.sealed = true;
    super.seal();
  }

  onEarlyData(): void {
    // A close would hide its cause from the client now, so a refusal waits for the end of the handshake.
    this.identify();
  }

  override onReady(connection: Connection): void {
    super.onReady(connection);
    for (const stream of this.early) {
      this.early.delete(stream);
      this.onSocketStream(stream);
      if (!this.plain) this.readHeader(stream);
    }
  }

  override onClose(error: QuicError): void {
    super.onClose(error);
    const failure = this.refusal ? distrustOf(this.refusal) : (ourDistrust(error) ?? ourFault(error));
    if (failure) this.context.failures.record("in", this.connection.route.remote.host, failure);
    this.door.slackened(this);
  }

  protected get place(): Place {
    const { remote, conduit } = this.connection.route;
    return { peer: "client", port: this.port, host: remote.host, tunnelled: conduit !== undefined };
  }

  protected override onUnused(): void {
    this.door.slackened(this);
  }

  protected onSocketStream(stream: Stream): void {
    const { addressValidated, state } = this.connection;
    if (!addressValidated || (state === "handshaking" && this.pass?.refusal())) {
      stream.handler = this.earlyHolder;
      this.early.add(stream);
    } else if (!this.plain) {
      stream.handler = this.headerReader;
    } else if (stream.id === 0) {
      this.offer(stream, this.connection.route.remote.port, false);
    } else {
      refuseStream(stream, StreamCode.Unsupported);
    }
  }

  private dropEarly(stream: Stream): void {
    this.early.delete(stream);
    refuseStream(stream, StreamCode.Abort);
  }

  /** Asked for each socket. A client that is sent elsewhere dials again, and that handshake tells it why. */
  private mayOpen({ port = this.connection.route.local.port }: Acceptor): boolean {
    if (this.sealed) return false;
    const refusal = this.pass?.refusal();
    if (refusal) this.context.audit.refused(refusal, this.connection.route.remote);
    // 0-RTT reaches a program even if the handshake never ends.
    if (this.pass && !refusal && this.connection.state === "handshaking") {
      this.context.audit.admitted(this.pass, this.connection.route.remote);
    }
    // In plain mode only a close can say why.
    if (refusal && this.plain) this.close(CloseCode.Distrusted, refusal.reason);
    // The UDP port may have passed to a program with another port of its own.
    if (refusal || !this.pass || port !== this.port) this.seal();
    return !this.sealed;
  }

  private readHeader(stream: Stream): void {
    if (stream.readable < HEADER_LENGTH && !stream.complete) return;
    const found = decodeHeader(header.subarray(0, stream.read(header)));
    if (typeof found === "number") this.turnDown(stream, found);
    else this.offer(stream, found.port, found.probe);
  }

  private turnDown(stream: Stream, code: StreamCode): void {
    stream.handler = {};
    if (this.plain) this.close(CloseCode.Refused);
    refuseStream(stream, code);
  }

  private offer(stream: Stream, port: number, probe: boolean): void {
    const { local, remote } = this.connection.route;
    const acceptor = this.door.acceptorFor(this.connection.route, this.alpn);
    if (!acceptor || !this.mayOpen(acceptor)) {
      this.turnDown(stream, this.sealed ? StreamCode.Elsewhere : StreamCode.Refused);
    } else if (probe) {
      stream.handler = {};
      stream.write(ACCEPT);
      stream.end();
      stream.stopSending(StreamCode.Abort);
    } else {
      const channel = this.add(stream, local, { host: remote.host, port }, acceptor.owner);
      acceptor.onIncoming(new Arrival(this, channel, this.context.connections.sockets));
    }
  }
}
