// Extension blocks (RFC 8446 section 4.2), and the extensions that more than one message carries.
import { Alert } from "./alert.js";
import { fromText, integer, Reader, toText, vector } from "./codec.js";
import { TlsError } from "./handshake.js";

export enum Extension {
  ServerName = 0,
  SupportedGroups = 10,
  SignatureAlgorithms = 13,
  Alpn = 16,
  CompressCertificate = 27,
  PreSharedKey = 41,
  EarlyData = 42,
  SupportedVersions = 43,
  Cookie = 44,
  PskKeyExchangeModes = 45,
  KeyShare = 51,
  TransportParameters = 57,
}

/** Bodies by type, in the order of the wire. */
export type Extensions = Map<number, Uint8Array>;

export interface KeyShareEntry {
  readonly group: number;
  readonly key: Uint8Array;
}

const describe = (type: number): string => `the extension ${Extension[type] ?? type}`;

export function readExtensions(reader: Reader): Extensions {
  const extensions: Extensions = new Map();
  for (const [type, body] of reader.list(2, 0, (item) => [item.integer(2), item.vector(2)] as const)) {
    if (extensions.has(type)) throw new TlsError(Alert.IllegalParameter, `${describe(type)} appears twice`);
    extensions.set(type, body);
  }
  return extensions;
}

export function writeExtensions(extensions: Extensions): Uint8Array {
  return vector(2, ...[...extensions].flatMap(([type, body]) => [integer(2, type), vector(2, body)]));
}

export function optional<T>(
  extensions: Extensions,
  type: Extension,
  parse: (reader: Reader) => T,
): T | undefined {
  const body = extensions.get(type);
  return body && Reader.whole(body, describe(type), parse);
}

export function required<T>(value: T | undefined, type: Extension): T {
  if (value === undefined) throw new TlsError(Alert.MissingExtension, `${describe(type)} is missing`);
  return value;
}

/** An extension that says all by being there. */
export function flag(extensions: Extensions, type: Extension): boolean {
  return optional(extensions, type, () => true) ?? false;
}

/** An answer may hold only extensions that were asked for and that belong in its kind of message. */
export function checkAnswer(answer: Extensions, asked: Iterable<number>, belong: readonly Extension[]): void {
  const requested = new Set(asked);
  for (const type of answer.keys()) {
    if (!requested.has(type)) {
      throw new TlsError(Alert.UnsupportedExtension, `${describe(type)} was not asked for`);
    }
    if (!belong.includes(type)) {
      throw new TlsError(Alert.IllegalParameter, `${describe(type)} is in the wrong message`);
    }
  }
}

export const readCode = (reader: Reader): number => reader.integer(2);

export function readCodes(reader: Reader): number[] {
  return reader.list(2, 2, readCode);
}

export function writeCodes(codes: readonly number[]): Uint8Array {
  return vector(2, ...codes.map((code) => integer(2, code)));
}

/** The ways in which the sender takes a certificate compressed (RFC 8879 section 3). */
export function compressionsIn(extensions: Extensions): number[] {
  return optional(extensions, Extension.CompressCertificate, (reader) => reader.list(1, 2, readCode)) ?? [];
}

export function offerCompressions(extensions: Extensions, methods: readonly { readonly id: number }[]): void {
  if (methods.length > 0)
    extensions.set(Extension.CompressCertificate, vector(1, ...methods.map(({ id }) => integer(2, id))));
}

export function readProtocols(reader: Reader): string[] {
  return reader.list(2, 2, (item) => toText(item.vector(1, 1)));
}

export function writeProtocols(names: readonly string[]): Uint8Array {
  return vector(2, ...names.map((name) => vector(1, fromText(name))));
}

export function readKeyShare(reader: Reader): KeyShareEntry {
  return { group: reader.integer(2), key: reader.vector(2, 1) };
}

export function writeKeyShare(group: number, key: Uint8Array): Uint8Array {
  return Buffer.concat([integer(2, group), vector(2, key)]);
}
