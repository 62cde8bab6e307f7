// The calls that addon/ implements. A failure returns -errno.
import { constants } from "node:os";
import { loadAddon } from "../../src/core.js";

export const { errno } = constants;

export const enum SocketType {
  Stream = 1,
  SequencedPacket = 5,
}

export const enum Shut {
  Read = 0,
  Write = 1,
}

/** Indexes into the state that `pairTake` carries from one call to the next. */
export const enum TakeState {
  /** Bytes that have been read and are still in the pair. */
  Held,
  Flags,
  Length,
}

export const enum Take {
  /** Given: a short peek would not do. */
  Long = 1,
  /** Returned: bytes remain. */
  More = 2,
  /** Returned: the next byte is urgent. */
  Urgent = 4,
}

/** What the errno in the name of a pair's end stands for. */
export const enum Outcome {
  Cut,
  Unconnected,
  /** Writes fail, but the input may yet end cleanly. */
  WritesRefused,
}

export const MAX_SPANS = 128;
export const MAX_FDS = 3;

type Bit = 0 | 1;

export const native = loadAddon<{
  localListen(name: Uint8Array): number;
  localProbe(name: Uint8Array): number;
  localAccept(listener: number, nonBlocking: Bit): number;
  localCredentials(fd: number, into: Int32Array): number;
  localSocketPair(type: SocketType, ends: Int32Array): number;
  localSend(fd: number, bytes: Uint8Array, fds: Int32Array, count: number): number;
  localReceive(fd: number, into: Uint8Array, countAndFds: Int32Array): number;
  localNeverLinger(): number;
  localClose(fd: number): number;
  localShutdown(fd: number, how: number): number;
  localSetOption(fd: number, level: number, name: number, value: number): number;
  localGetOption(fd: number, level: number, name: number): number;
  localResetOnClose(fd: number): number;
  localNeverBlock(fd: number): number;
  localQueued(fd: number, outgoing: Bit): number;
  localIsReadable(fd: number): Bit;
  localHungUp(fd: number): Bit;
  localLockedByOthers(fd: number): Bit;
  localExamine(fd: number, endpoint: Uint8Array): number;
  localConnect(fd: number, family: number, endpoint: Uint8Array): number;
  localParseIp(text: string, into: Uint8Array): Bit;
  pairTake(fd: number, memory: Uint8Array, spans: Int32Array, count: number, state: Int32Array): number;
  pairGive(fd: number, memory: Uint8Array, spans: Int32Array, count: number, urgent: Bit): number;
  pairIsClosed(fd: number): Bit;
  pairSkip(fd: number, count: number): number;
  pairSetOutcome(fd: number, id: number, errno: number, kind: Outcome): number;
  pairOpenAccepted(tag: Uint8Array, ends: Int32Array): number;
  plainRead(fd: number, memory: Uint8Array, spans: Int32Array, count: number): number;
  plainReceive(fd: number, memory: Uint8Array, spans: Int32Array, count: number): number;
  plainWrite(fd: number, memory: Uint8Array, spans: Int32Array, count: number): number;
  plainSetBlocking(fd: number, blocking: Bit): number;
  tcpOpen(family: number): number;
  tcpListen(fd: number, family: number, endpoint: Uint8Array): number;
  tcpPeerPort(fd: number): number;
  tcpAtMark(fd: number): number;
  tcpCloseCleanly(fd: number): number;
}>("server.node");

const outgoing = new Int32Array(MAX_FDS);

/** Sends without waiting. The descriptors stay ours to close. */
export function sendWithFds(fd: number, bytes: Uint8Array, fds: readonly number[] = []): number {
  outgoing.set(fds);
  return native.localSend(fd, bytes, outgoing, fds.length);
}

export function closeAll(fds: readonly number[]): void {
  for (const fd of fds) native.localClose(fd);
}
