import type { Stream } from "../../src/core.js";
import type { PathInfo } from "./protocol.js";

export interface FarHandler {
  onReadable(): void;
  onWritable(): void;
  onReset(stream: unknown, code: number): void;
  onStopSending(): void;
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
  | "sendLimit"
  | "peek"
  | "consume"
  | "readable"
  | "bytesRead"
  | "complete"
>;

/** The far side of a bridged socket: a QUIC stream, or a TCP connection after a fallback. */
export interface FarSide {
  readonly stream: FarStream;
  /** What the stream's spans point into. */
  readonly memory: Uint8Array;
  /** As in `Channel`. */
  readonly unanswered: boolean;
  attach(handler: FarHandler): void;
  markUrgent(ready: () => void): void;
  /** Asks the peer not to delay its acknowledgement. */
  hurry(): void;
  /** Resets both directions, and drops what is unread. */
  abort(): void;
  path(): PathInfo;
}
