// The calls of addon/tunnel.c. A failure returns -errno.
import { loadAddon } from "../../addon/load.js";
import type { Address } from "../../quic/address.js";
import { fromWords, Word } from "../route-words.js";

export const native = loadAddon<{
  tunnelCopy(fd: number): number;
  tunnelAddress(fd: number, peer: number, words: Int32Array): number;
  tunnelPrepare(fd: number): number;
  tunnelResetOnClose(fd: number): number;
  tunnelLimitQueue(fd: number, bytes: number): number;
  tunnelQueued(fd: number): number;
  tunnelRtt(fd: number): number;
  tunnelRead(fd: number, buffer: Uint8Array, start: number, end: number, peek: number): number;
  tunnelWrite(fd: number, buffer: Uint8Array, start: number, end: number): number;
}>();

/** Undefined if the connection has been reset already. */
export function addressOf(fd: number, side: "local" | "peer"): Address | undefined {
  const words = new Int32Array(Word.Count);
  return native.tunnelAddress(fd, Number(side === "peer"), words) < 0 ? undefined : fromWords(words);
}
