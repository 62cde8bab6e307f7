// Addresses as the addon reads and writes them: 32-bit words, with IPv4 written as IPv6-mapped.
import { isIP } from "node:net";
import { networkInterfaces } from "node:os";
import { type Address, hostBytes, hostFromBytes } from "../quic/address.js";
import { printable } from "../text.js";

/** The words of one message. The first six alone are an address. */
export const enum Word {
  Host = 0,
  Port = 4,
  Zone = 5,
  LocalHost = 6,
  Length = 10,
  Segment = 11,
  /** The ECN bits, or in an error its errno. */
  Mark = 12,
  Count = 13,
}

function zoneIndex(zone: string): number {
  return Number(zone) || (networkInterfaces()[zone]?.find((found) => found.scopeid)?.scopeid ?? 0);
}

function writeHost(words: Int32Array, at: number, host: string): void {
  if (isIP(host) === 0) throw new RangeError(`${printable(host)} is not an IP address`);
  const bytes = hostBytes(host);
  const view = new Uint8Array(words.buffer, words.byteOffset + 4 * at, 16).fill(0xff, 10, 12);
  view.set(bytes, 16 - bytes.length);
}

export function toWords({ host, port }: Address, localHost?: string): Int32Array {
  if (!Number.isInteger(port) || port < 0 || port > 65_535) throw new RangeError(`${port} is not a port`);
  const words = new Int32Array(Word.Count);
  writeHost(words, Word.Host, host);
  words[Word.Port] = port;
  if (host.includes("%")) words[Word.Zone] = zoneIndex(host.slice(host.indexOf("%") + 1));
  if (localHost !== undefined) writeHost(words, Word.LocalHost, localHost);
  return words;
}

export function hostAt(words: Int32Array, at: number): string {
  return hostFromBytes(new Uint8Array(words.buffer, words.byteOffset + 4 * at, 16));
}

export function fromWords(words: Int32Array): Address {
  const zone = words[Word.Zone] === 0 ? "" : `%${words[Word.Zone]}`;
  return { host: hostAt(words, Word.Host) + zone, port: words[Word.Port] };
}

/** The same address, in the text that the engine will see on packets from it. */
export function canonical(address: Address): Address {
  return fromWords(toWords(address));
}
