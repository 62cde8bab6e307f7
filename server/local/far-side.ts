import type { Address, Stream } from "../../src/core.js";
import type { ChannelOptions, StreamCode } from "../peers/api.js";
import type { PathInfo } from "./protocol.js";

export interface FarHandler {
  onReadable(): void;
  onWritable(): void;
  /** Unread bytes stay readable until `abort`. */
  onReset(stream: unknown, code: number): void;
  onStopSending(stream: unknown, code: number): void;
  onDrained(): void;
  onUrgent(offset: number): void;
  /** The last call. With an error, unread bytes stay readable until `abort`. */
  onClose(stream: unknown, error: { readonly kind: string } | undefined): void;
}

export type FarStream = Pick<
  Stream,
  | "reserve"
  | "commit"
  | "end"
  | "unacknowledged"
  | "bytesWritten"
  | "bytesAcknowledged"
  | "sendLimit"
  | "peek"
  | "consume"
  | "readable"
  | "bytesRead"
  | "complete"
>;

/** The side of a pump that faces the network: a QUIC stream, or a TCP connection after a fallback. */
export interface FarSide {
  readonly stream: FarStream;
  /** What the stream's spans point into. */
  readonly memory: Uint8Array;
  /** As in `Channel`. */
  readonly unanswered: boolean;
  /** The peer hears of an end only when the connection closes, so a closed socket must not wait for it. */
  readonly endsByClosing?: boolean;
  /** As in `Channel`. */
  readonly isNear?: boolean;
  attach(handler: FarHandler): void;
  /** As in `Channel`. Without it, an accepted side is established at once. */
  whenEstablished?(callback: () => void): void;
  /** Absent where the options act by other means. */
  configure?(options: ChannelOptions): void;
  markUrgent(ready: () => void): void;
  /** The pump waits for `onDrained`, so the peer should not delay its acknowledgement. */
  hurry(): void;
  /** Tells the peer that its writes are in vain. Ours go on. */
  refuseInput(): void;
  /** Resets both directions, and drops what is unread. */
  abort(code?: StreamCode): void;
  path(): PathInfo;
}

/** A client's wish for a connection to a program. It may wait for its answer, as in a full backlog. */
export interface Call {
  readonly local: Address;
  readonly remote: Address;
  /** Undefined if it is no longer wanted. */
  accept(): FarSide | undefined;
  refuse(overloaded?: boolean): void;
}
