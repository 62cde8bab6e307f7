// One QUIC connection of the bridge, in either role: its channels, its notices and the end of its life.
import {
  type Address,
  type Connection,
  type ConnectionHandler,
  formatAddress,
  type QuicError,
  type Route,
  type Stream,
} from "../../src/core.js";
import { now } from "../../src/stack.js";
import type { Credential, Place } from "../trust/admission.js";
import type { Pass } from "../trust/pass.js";
import type { Distrust } from "../trust/refusals.js";
import { type Owner, StreamCode } from "./api.js";
import { type Carrier, StreamChannel } from "./channel.js";
import type { Context, KnownConnection } from "./context.js";
import { isLackOfProgress } from "./failures.js";
import { CloseCode, decodeNotice, encodeNotice, MAX_NOTICE_LENGTH, type Notice } from "./wire.js";

/** A stack may drop what its program has not read when the connection closes, so give it time. */
const LINGER = 3000;
/** The client closes first, so that no new socket of its own meets the close on the way. */
const UNUSED_LIFE = { client: 60_000, server: 120_000 };
/** Linux's TCP gives up on bytes that nobody acknowledges after this many seconds. */
const UNACKNOWLEDGED_LIFE = 924;
/** Once unread bytes take this share of a connection's buffer, new sockets are better off on another. */
const CROWDED = 1 / 2;
const MAX_WAITING_NOTICES = 65_536;

export abstract class PeerConnection implements ConnectionHandler, Carrier, KnownConnection {
  readonly channels = new Map<number, StreamChannel>();
  readonly born = now();
  /** Who the peer proved to be. Undefined until then. */
  credential: Credential | undefined;
  pass: Pass | undefined;
  /** Why the peer was turned down at the end of its handshake. */
  refusal: Distrust | undefined;
  /** New sockets should take another connection. */
  retired = false;
  /** How many channels it has had. */
  protected carried = 0;
  private unusedSince = this.born;
  /** For how many seconds a socket has waited on a silent peer. They are counted, so that our own sleep is not. */
  private unanswered = 0;
  private readonly notices: [Notice, (() => void) | undefined][] = [];

  abstract readonly connection: Connection;
  protected abstract get place(): Place;
  protected abstract onSocketStream(stream: Stream): void;

  constructor(
    protected readonly context: Context,
    readonly plain: boolean,
  ) {}

  /** Groups the connections of one peer in one role. Anonymous peers go by their address. */
  get account(): string {
    return `${this.connection.role} ${this.credential?.id ?? this.connection.route.remote.host}`;
  }

  /** A connection in plain mode is there for one socket. */
  get finished(): boolean {
    return this.plain && this.carried > 0 && this.channels.size === 0;
  }

  add(stream: Stream, local: Address, remote: Address, owner: Owner | undefined): StreamChannel {
    const channel = new StreamChannel(this, stream, local, remote, owner);
    this.channels.set(stream.id, channel);
    this.carried++;
    this.retireIfCrowded();
    return channel;
  }

  remove(channel: StreamChannel): void {
    this.channels.delete(channel.stream.id);
    if (this.channels.size > 0) return;
    this.unusedSince = now();
    this.onUnused();
  }

  notify(notice: Notice, acknowledged?: () => void): void {
    if (this.notices.length < MAX_WAITING_NOTICES) this.notices.push([notice, acknowledged]);
    this.sendNotices();
  }

  retire(): void {
    if (this.retired) return;
    this.retired = true;
    if (this.connection.role === "server" && !this.plain) this.notify({ kind: "retire" });
  }

  seal(): void {
    this.retire();
  }

  /** Called about once a second. */
  age(time: number): void {
    const { maxConnectionAge } = this.context.settings;
    if (maxConnectionAge > 0 && time - this.born >= maxConnectionAge) this.retire();
    this.retireIfCrowded();
    if (this.context.settings.idleTimeout === undefined) this.checkUnanswered();
    if (this.channels.size > 0 || this.connection.state !== "ready") return;
    const spent = this.retired || this.finished;
    if (time - this.unusedSince >= (spent ? LINGER : UNUSED_LIFE[this.connection.role])) this.close();
  }

  close(code = CloseCode.Done, reason = ""): void {
    this.retired = true;
    const cuts = code === CloseCode.Done && this.connection.closeEndsStreams && this.channels.size > 0;
    this.connection.close(cuts ? CloseCode.Reset : code, reason);
  }

  onReady(connection: Connection): void {
    const pass = this.admit();
    if (!pass) return;
    this.context.audit.admitted(pass, connection.route.remote);
    this.context.connections.opened(this);
    this.context.tunnels.onPath(connection);
    this.sendNotices();
  }

  onPathChange(connection: Connection, previous: Route): void {
    this.context.tunnels.onPath(connection, previous);
  }

  onStream(stream: Stream): void {
    // The second bit of a stream's number marks it unidirectional (RFC 9000 section 2.1).
    if (stream.id % 4 < 2) this.onSocketStream(stream);
    else if (this.plain) stream.handler = { onReadable: () => stream.consume(stream.readable) };
    else stream.handler = { onReadable: () => this.readNotice(stream), onReset: discard, onClose: discard };
  }

  onStreamCredit(_connection: Connection, unidirectional: boolean): void {
    if (unidirectional) this.sendNotices();
  }

  onClose(error: QuicError): void {
    if (isLackOfProgress(error)) {
      const remote = formatAddress(this.connection.route.remote);
      this.context.log.info("cut a connection for --progress-timeout", { remote, cause: error.message });
    }
    this.retired = true;
    this.context.connections.closed(this);
  }

  protected onUnused(): void {}

  protected identify(): Pass {
    const { security } = this.context;
    this.credential ??= security.credentialOf(this.connection.handshake.summary);
    this.pass ??= security.passFor(this.credential, this.place);
    return this.pass;
  }

  /** Trust may have changed during the handshake, and a ticket may stand for a key that is gone. */
  private admit(): Pass | undefined {
    this.refusal = this.identify().refusal();
    if (!this.refusal) return this.pass;
    this.seal();
    this.close(CloseCode.Distrusted, this.refusal.reason);
    // An answer to 0-RTT may have come with the end of the handshake.
    for (const channel of this.channels.values()) channel.abort();
    return undefined;
  }

  private retireIfCrowded(): void {
    if (this.connection.bufferFill >= CROWDED) this.retire();
  }

  /** With no idle timeout, an idle socket lasts for ever, and one with bytes to deliver as long as in TCP. */
  private checkUnanswered(): void {
    const silent = this.connection.trouble !== undefined;
    const waiting = silent ? [...this.channels.values()].filter((channel) => channel.waitsForPeer) : [];
    this.unanswered = waiting.length > 0 ? this.unanswered + 1 : 0;
    if (this.unanswered < UNACKNOWLEDGED_LIFE) return;
    this.unanswered = 0;
    for (const channel of waiting) channel.timeOut(`the peer was silent for ${UNACKNOWLEDGED_LIFE} s`);
  }

  private sendNotices(): void {
    while (this.notices.length > 0) {
      const stream = this.connection.openStream(true);
      if (!stream) return;
      const [[notice, acknowledged]] = this.notices.splice(0, 1);
      let rest = encodeNotice(notice);
      const write = (): void => {
        rest = rest.subarray(stream.write(rest));
        if (rest.length === 0) stream.end();
      };
      stream.priority = 0;
      stream.handler = { onWritable: write, onClose: (_, error) => error ?? acknowledged?.() };
      write();
    }
  }

  private readNotice(stream: Stream): void {
    if (stream.readable > MAX_NOTICE_LENGTH) {
      discard(stream);
    } else if (stream.complete) {
      const bytes = new Uint8Array(MAX_NOTICE_LENGTH);
      const notice = decodeNotice(bytes.subarray(0, stream.read(bytes)));
      if (notice?.kind === "urgent") this.channels.get(notice.streamId)?.onUrgent(notice.offset);
      else if (notice && this.connection.role === "client") this.retire();
    }
  }
}

function discard(stream: Stream): void {
  stream.stopSending(StreamCode.Unsupported);
}
