// How the rest of the server dials and listens. No callback runs before the call that set it has returned.
import type { Address, HandshakeFactory, Route, Stream, StreamHandler } from "../../src/core.js";
import type { HttpProxy } from "../../src/stack.js";

/** The application codes of RESET_STREAM and STOP_SENDING. */
export const enum StreamCode {
  /** The TCP connection was reset, or its dial was given up. */
  Abort = 0,
  /** The stream's header is malformed. */
  Malformed = 1,
  /** No program listens, or it would not take the connection. */
  Refused = 2,
  /** The header is of a version or kind that the listener does not know. */
  Unsupported = 3,
  /** No program has seen this stream: try it on a new connection. */
  Elsewhere = 4,
  /** A reset that dropped bytes for which the peer had no room. It need not wait behind unread bytes. */
  Truncated = 5,
  /** A closed socket has stopped waiting for the peer's end. The peer's next write still succeeds. */
  Forgotten = 6,
  /** A program listens, but its host lacks the means to take the connection. No reason to fall back. */
  Overloaded = 7,
}

/** Who holds a socket or a listener, for `status`. */
export interface Owner {
  readonly pid: number;
}

/** TCP's options for one socket. Times are in milliseconds. One that is 0 or left out is off. */
export interface ChannelOptions {
  /** After `idle` of silence the peer is asked `count` times, `interval` apart, before the socket times out. */
  readonly keepAlive?:
    | { readonly idle: number; readonly interval: number; readonly count: number }
    | undefined;
  /** How long written bytes may make no progress. It also takes the place of keep-alive's `count`. */
  readonly userTimeout?: number | undefined;
  /** The most bytes that the stream takes ahead of the wire. */
  readonly sendBuffer?: number | undefined;
  /** A fixed receive window, in bytes. */
  readonly receiveBuffer?: number | undefined;
}

export interface ChannelHandler extends StreamHandler {
  /** The byte at this value of `stream.bytesRead` is urgent. Called before that byte is readable. */
  onUrgent?(offset: number): void;
  /** The stream is `complete`, but we are about to drop its unread bytes. `onReset` follows. */
  onDropped?(): void;
}

/**
 * One TCP connection: a stream whose header has been dealt with. Set `handler` as soon as you hold the
 * channel, and leave `stream.handler` alone. Bytes, or the end, may be readable already, with no `onReadable`
 * to come. The channel lasts until the stream's `onClose`, so end or reset both directions.
 */
export interface Channel {
  readonly stream: Stream;
  /** The TCP addresses. A client's host is that of the validated path, whatever the peer claims. */
  readonly local: Address;
  readonly remote: Address;
  handler: ChannelHandler;
  /**
   * True after a fast open, until the listener has answered: write, but do not read. `onReadable` follows an
   * acceptance, and `onReset` a refusal.
   */
  readonly unanswered: boolean;
  /** The round trip is under a millisecond. */
  readonly isNear: boolean;
  /** Plain mode: the peer may be any QUIC program, and knows none of our codes. */
  readonly plain: boolean;
  /**
   * Replaces all options. A socket that times out is reset, and its handler's last call is `onClose` with an
   * error of the kind "timeout". Unread bytes then stay until `abort`.
   */
  configure(options: ChannelOptions): void;
  /** For an accepted channel: calls back once, perhaps at once, when the client is known to have the answer. */
  whenEstablished(callback: () => void): void;
  /** Declares the next byte to be written urgent. Write nothing until `ready`, which a close may preempt. */
  markUrgent(ready: () => void): void;
  /** Resets both directions. */
  abort(code?: StreamCode): void;
}

export interface TunnelRequest {
  /** The TCP port that takes tunnels, on the peer's host. */
  readonly port: number;
  readonly proxy?: HttpProxy | undefined;
}

export interface DialRequest {
  readonly remote: Address;
  /** The program's TCP address. A wildcard host lets the kernel choose the source. */
  readonly local: Address;
  /** The program chose `local.host` itself, so nothing is ever sent from another address. */
  readonly bound?: boolean | undefined;
  /** In force from the first packet. */
  readonly options?: ChannelOptions | undefined;
  /** Plain mode with this ALPN, or with none for "none". Undefined is bridge mode. */
  readonly alpn?: string | undefined;
  readonly serverName?: string | undefined;
  /** Connect without waiting for the listener's answer, if the peer is a known one. */
  readonly fastOpen?: boolean | undefined;
  /** The caller will use TCP if a failure permits it. A silent peer is then given up sooner. */
  readonly fallback?: boolean | undefined;
  /** Use this tunnel whenever UDP does not work. */
  readonly tunnel?: TunnelRequest | undefined;
  /** Only ask whether a program listens. It sees nothing, and the channel carries nothing. */
  readonly probe?: boolean | undefined;
  readonly owner?: Owner | undefined;
}

export type FailureKind =
  /** The host says that nothing has the UDP port. */
  | "port-closed"
  /** A quicify server answered, but no program listens there. */
  | "no-listener"
  | "no-route"
  | "no-answer"
  /** A firewall refuses UDP. */
  | "blocked"
  /** The path carries no datagram as large as QUIC needs. */
  | "small-mtu"
  | "we-distrust"
  | "they-distrust"
  /** The peer speaks QUIC, but not our version, ALPN or header. */
  | "incompatible"
  /** The connection broke before the listener answered. */
  | "lost"
  /** We are out of descriptors or memory, or shutting down. */
  | "local";

/** It has been logged already. `cause` and `mend` are safe to print. */
export interface DialFailure {
  readonly kind: FailureKind;
  /** What `connect` reports; positive. */
  readonly errno: number;
  readonly cause: string;
  readonly mend: string;
  /** The request asked for fallback, and it is permitted: connect over TCP now. */
  readonly useTcp: boolean;
}

/** Exactly one method is called, unless the dial is cancelled first. */
export interface DialHandler {
  onConnected(channel: Channel): void;
  onFailed(failure: DialFailure): void;
}

export interface Dial {
  /** Does nothing once the handler has been called. */
  cancel(): void;
}

/** An authenticated peer's request to connect. It may wait for its answer, as in a full backlog. */
export interface Incoming {
  readonly local: Address;
  readonly remote: Address;
  /** Undefined if the peer has given up meanwhile. */
  accept(): Channel | undefined;
  /** `overloaded` says that the fault is this host's, and not that no program listens. */
  refuse(overloaded?: boolean): void;
}

export interface PortRequest {
  /** With its real port, or with 0 and no `fd` for any. */
  readonly address: Address;
  /** For the host "::": IPv4 peers are not served. */
  readonly v6Only?: boolean | undefined;
  /**
   * A UDP socket bound to `address`, which becomes ours even if the call throws. Leave it out if binding gave
   * EADDRINUSE: we may hold the port for another listener or for connections that outlived theirs. With no
   * such port we bind one, but not for a `guest`.
   */
  readonly fd?: number | undefined;
  /** Listeners of different users never share a port. */
  readonly uid?: number | undefined;
  /** The caller by the kernel's word, if it lacks our rights. Without `fd` it joins only a port that it has had. */
  readonly guest?: number | undefined;
  /** The caller has bound the TCP port of this number, which takes the same rights. */
  readonly proven?: boolean | undefined;
  readonly owner?: Owner | undefined;
}

export interface ListenRequest extends PortRequest {
  /** As in `DialRequest`. */
  readonly alpn?: string | undefined;
  /** Share the address with other listeners that say so too. They take connections in turn. */
  readonly reusePort?: boolean | undefined;
  /** The program's TCP port, if it may differ from the UDP port. Trust goes by it. */
  readonly programPort?: number | undefined;
  readonly tunnel?: TunnelOffer | undefined;
}

/** Where a listener takes tunnels: a TCP port at its own address. */
export interface TunnelOffer {
  readonly port: number;
  /** The caller listens there itself, and calls `takeTunnel`. */
  readonly held: boolean;
  /** The index of the only interface to serve. */
  readonly device?: number | undefined;
}

export type RouteRequest = PortRequest & Pick<ListenRequest, "reusePort">;

export interface Listening {
  readonly address: Address;
  /** Takes no more connections. Those that were accepted live on, and keep the UDP port. */
  close(): void;
  /** Has the whole port send Retry for as long as this listener lives. */
  demandRetry(): void;
  /** Takes a TCP connection that does not block. `other` gets it instead, unread, if it starts as no tunnel does. */
  takeTunnel(fd: number, other?: (fd: number) => void): void;
}

/** `listen` and `route` throw an Error whose `code` is an errno name, such as EADDRINUSE. */
export interface Peers {
  dial(request: DialRequest, handler: DialHandler): Dial;
  listen(request: ListenRequest, onIncoming: (incoming: Incoming) => void): Listening;
  /** A program wants this TCP port, which we may still hold for the tunnels of a listener that has closed. */
  releaseTcp(port: number): void;
  /**
   * Hands over whole connections whose ClientHello offers one of `alpns`; an empty list takes those that
   * nobody else wants. `handshake` is called once the ClientHello is whole, sets `connection.handler`, may
   * configure the connection, and makes its own trust decisions. Its result is then given the ClientHello.
   */
  route(request: RouteRequest, alpns: readonly string[], handshake: HandshakeFactory): Listening;
}

export function pathOf({ conduit }: Route): "udp" | "tunnel" {
  return conduit ? "tunnel" : "udp";
}
