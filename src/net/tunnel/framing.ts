// What a tunnel's TCP connection carries: a greeting each way, and then datagrams, each after its length.

export const TUNNEL_VERSION = 1;
/**
 * Neither TLS nor HTTP starts with a zero byte, and a server that reads lines answers the greeting's at once.
 * The two differ, so that a program which echoes does not pass for a listener.
 */
const MAGIC = { client: Buffer.from("\0quicify", "latin1"), listener: Buffer.from("\0tunnels", "latin1") };
const MAGIC_LENGTH = MAGIC.client.length;
const NEWLINE = 0x0a;
export const GREETING_LENGTH = MAGIC_LENGTH + 2;
export const MAX_DATAGRAM = 16_384;
const PREFIX = 2;

type Side = keyof typeof MAGIC;

export function greeting(from: Side, version: number): Uint8Array {
  return Uint8Array.of(...MAGIC[from], version, NEWLINE);
}

/** The version that a connection's first bytes name, or whether they may yet become a greeting. */
export function readGreeting(from: Side, bytes: Uint8Array): number | "incomplete" | "foreign" {
  if (MAGIC[from].some((byte, at) => at < bytes.length && bytes[at] !== byte)) return "foreign";
  if (bytes.length < GREETING_LENGTH) return "incomplete";
  const version = bytes[MAGIC_LENGTH];
  return version > 0 && bytes[MAGIC_LENGTH + 1] === NEWLINE ? version : "foreign";
}

/** Frames the datagrams of `size` bytes that fill `buffer` up to `length`, further on at `to`. Returns their end. */
export function writeFrames(buffer: Uint8Array, length: number, size: number, to: number): number {
  let at = to;
  for (let start = 0; start < length; start += size) {
    const count = Math.min(size, length - start);
    buffer[at] = count >> 8;
    buffer[at + 1] = count;
    buffer.copyWithin(at + PREFIX, start, start + count);
    at += PREFIX + count;
  }
  return at;
}

export interface DatagramTaker {
  onDatagram(start: number, end: number): void;
}

/** Passes on the whole frames from `start` to `end`. Returns where the rest begins, or -1 at an invalid length. */
export function readFrames(buffer: Uint8Array, start: number, end: number, taker: DatagramTaker): number {
  let at = start;
  while (end - at >= PREFIX) {
    const length = (buffer[at] << 8) | buffer[at + 1];
    if (length === 0 || length > MAX_DATAGRAM) return -1;
    if (end - at < PREFIX + length) break;
    at += PREFIX + length;
    taker.onDatagram(at - length, at);
  }
  return at;
}
