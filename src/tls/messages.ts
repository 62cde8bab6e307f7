// The handshake messages (RFC 8446 section 4). A parser checks form; what the values mean is for the states.
import { Alert } from "./alert.js";
import { concat, integer, Reader, same, toText, vector } from "./codec.js";
import {
  checkAnswer,
  compressionsIn,
  Extension,
  type Extensions,
  flag,
  type KeyShareEntry,
  offerCompressions,
  optional,
  readCode,
  readCodes,
  readExtensions,
  readKeyShare,
  readProtocols,
  required,
  writeCodes,
  writeExtensions,
} from "./extensions.js";
import { MAX_CHAIN_LENGTH, QuicRuleError, TlsError } from "./handshake.js";
import type { ClientOffer } from "./options.js";

export enum MessageType {
  ClientHello = 1,
  ServerHello = 2,
  NewSessionTicket = 4,
  EndOfEarlyData = 5,
  EncryptedExtensions = 8,
  Certificate = 11,
  CertificateRequest = 13,
  CertificateVerify = 15,
  Finished = 20,
  KeyUpdate = 24,
  CompressedCertificate = 25,
  MessageHash = 254,
}

export const HEADER_LENGTH = 4;
export const RANDOM_LENGTH = 32;
export const TLS_1_3 = 0x0304;
export const PSK_WITH_KEY_EXCHANGE = 1;
const LEGACY_VERSION = 0x0303;
/** The only max_early_data_size that QUIC allows (RFC 9001 section 4.6.1). */
const QUIC_EARLY_DATA = 0xffffffff;
/** The random of a ServerHello that is a HelloRetryRequest. */
export const RETRY_RANDOM: Uint8Array = Buffer.from(
  "cf21ad74e59a6111be1d8c021e65b891c2a211167abb8c5e079e09e2c8a8339c",
  "hex",
);
export const HOST_NAME = /^[\x21-\x7e]{1,255}$/;

export const MAX_MESSAGE_LENGTH = 65536;

export function writeMessage(type: MessageType, ...parts: readonly Uint8Array[]): Uint8Array {
  return concat(integer(1, type), vector(3, ...parts));
}

/** The length, header included, of the message at the start of `bytes`; undefined until it is all there. */
export function wholeMessageLength(bytes: Uint8Array): number | undefined {
  if (bytes.length < HEADER_LENGTH) return undefined;
  const length = HEADER_LENGTH + ((bytes[1] << 16) | (bytes[2] << 8) | bytes[3]);
  if (length > MAX_MESSAGE_LENGTH) {
    throw new TlsError(Alert.DecodeError, `a TLS message of ${length} bytes is over ${MAX_MESSAGE_LENGTH}`);
  }
  return length <= bytes.length ? length : undefined;
}

function parse<T>(message: Uint8Array, body: (reader: Reader) => T): T {
  return Reader.whole(message.subarray(HEADER_LENGTH), `the ${MessageType[message[0]]} message`, body);
}

export interface OfferedPsk {
  readonly identity: Uint8Array;
  readonly obfuscatedAge: number;
  readonly binder: Uint8Array;
}

export interface ClientHello extends ClientOffer {
  readonly random: Uint8Array;
  readonly suites: readonly number[];
  readonly groups: readonly number[];
  readonly shares: readonly KeyShareEntry[];
  readonly schemes: readonly number[] | undefined;
  readonly compressions: readonly number[];
  readonly transportParameters: Uint8Array;
  readonly earlyData: boolean;
  /** The client can use a PSK together with a key exchange, the only way that we do. */
  readonly takesPsk: boolean;
  readonly psks: readonly OfferedPsk[];
  /** The part of the message that the binders cover. */
  readonly beforeBinders: Uint8Array;
}

export function parseClientHello(message: Uint8Array): ClientHello {
  const { random, sessionId, suites, compression, extensions } = parse(message, (reader) => ({
    legacyVersion: reader.integer(2),
    random: reader.bytes(RANDOM_LENGTH),
    sessionId: reader.vector(1),
    suites: readCodes(reader),
    compression: reader.vector(1, 1),
    extensions: readExtensions(reader),
  }));
  const versions = optional(extensions, Extension.SupportedVersions, (reader) => reader.list(1, 2, readCode));
  if (!versions?.includes(TLS_1_3)) throw new TlsError(Alert.ProtocolVersion, "the client lacks TLS 1.3");
  if (compression.length !== 1 || compression[0] !== 0) {
    throw new TlsError(Alert.IllegalParameter, "the client offers compression");
  }
  if (sessionId.length > 0) {
    throw new QuicRuleError(Alert.IllegalParameter, "the client asks for middlebox compatibility");
  }

  const modes = optional(extensions, Extension.PskKeyExchangeModes, (reader) => reader.vector(1, 1));
  const psks = optional(extensions, Extension.PreSharedKey, readOfferedPsks) ?? [];
  if (psks.length > 0) {
    required(modes, Extension.PskKeyExchangeModes);
    if ([...extensions.keys()].at(-1) !== Extension.PreSharedKey) {
      throw new TlsError(Alert.IllegalParameter, "the pre-shared keys are not the last extension");
    }
  }
  const bindersLength = psks.reduce((sum, psk) => sum + 1 + psk.binder.length, 2);
  const shares = optional(extensions, Extension.KeyShare, (reader) => reader.list(2, 0, readKeyShare));
  return {
    random,
    suites,
    groups: required(optional(extensions, Extension.SupportedGroups, readCodes), Extension.SupportedGroups),
    shares: required(shares, Extension.KeyShare),
    schemes: optional(extensions, Extension.SignatureAlgorithms, readCodes),
    compressions: compressionsIn(extensions),
    alpn: optional(extensions, Extension.Alpn, readProtocols) ?? [],
    serverName: optional(extensions, Extension.ServerName, readServerName),
    transportParameters: required(
      extensions.get(Extension.TransportParameters),
      Extension.TransportParameters,
    ),
    earlyData: flag(extensions, Extension.EarlyData),
    takesPsk: modes?.includes(PSK_WITH_KEY_EXCHANGE) ?? false,
    psks,
    beforeBinders: message.subarray(0, -bindersLength),
  };
}

function readOfferedPsks(reader: Reader): OfferedPsk[] {
  const names = reader.list(2, 7, (item) => ({
    identity: item.vector(2, 1),
    obfuscatedAge: item.integer(4),
  }));
  const binders = reader.list(2, 33, (item) => item.vector(1, 32));
  if (names.length !== binders.length) {
    throw new TlsError(Alert.IllegalParameter, "the pre-shared keys and their binders differ in number");
  }
  return names.map((name, index) => ({ ...name, binder: binders[index] }));
}

function readServerName(reader: Reader): string {
  const names = reader.list(2, 1, (item) => ({ type: item.integer(1), name: toText(item.vector(2, 1)) }));
  if (names.length !== 1 || names[0].type !== 0 || !HOST_NAME.test(names[0].name)) {
    throw new TlsError(Alert.IllegalParameter, "the server name is not one host name");
  }
  return names[0].name;
}

/** What a client asks for, from its first CRYPTO bytes. Undefined until the ClientHello is whole. */
export function readOffer(bytes: Uint8Array): ClientOffer | undefined {
  const length = wholeMessageLength(bytes);
  if (length === undefined) return undefined;
  if (bytes[0] !== MessageType.ClientHello) {
    throw new TlsError(Alert.UnexpectedMessage, "the first message is not a ClientHello");
  }
  const { alpn, serverName } = parseClientHello(bytes.subarray(0, length));
  return { alpn, serverName };
}

export function writeClientHello(
  random: Uint8Array,
  suites: readonly number[],
  extensions: Extensions,
): Uint8Array {
  const start = concat(integer(2, LEGACY_VERSION), random, vector(1), writeCodes(suites));
  return writeMessage(MessageType.ClientHello, start, vector(1, integer(1, 0)), writeExtensions(extensions));
}

export interface ServerHello {
  readonly isRetry: boolean;
  readonly suite: number;
  readonly extensions: Extensions;
}

export function parseServerHello(message: Uint8Array): ServerHello {
  const { legacyVersion, random, sessionId, suite, compression, extensions } = parse(message, (reader) => ({
    legacyVersion: reader.integer(2),
    random: reader.bytes(RANDOM_LENGTH),
    sessionId: reader.vector(1),
    suite: reader.integer(2),
    compression: reader.integer(1),
    extensions: readExtensions(reader),
  }));
  if (optional(extensions, Extension.SupportedVersions, readCode) !== TLS_1_3) {
    throw new TlsError(Alert.ProtocolVersion, "the server did not choose TLS 1.3");
  }
  if (legacyVersion !== LEGACY_VERSION || sessionId.length > 0 || compression !== 0) {
    throw new TlsError(Alert.IllegalParameter, "the ServerHello has a wrong legacy field");
  }
  return { isRetry: same(random, RETRY_RANDOM), suite, extensions };
}

export function writeServerHello(random: Uint8Array, suite: number, extensions: Extensions): Uint8Array {
  const all = new Map([[Extension.SupportedVersions, integer(2, TLS_1_3)], ...extensions]);
  const start = concat(integer(2, LEGACY_VERSION), random, vector(1), integer(2, suite), integer(1, 0));
  return writeMessage(MessageType.ServerHello, start, writeExtensions(all));
}

export function parseEncryptedExtensions(message: Uint8Array): Extensions {
  return parse(message, readExtensions);
}

/** Only authentication after the handshake has a context, and QUIC has none of that. */
function readEmptyContext(reader: Reader): void {
  if (reader.vector(1).length > 0) {
    throw new TlsError(Alert.IllegalParameter, "a certificate request context is not empty");
  }
}

/** What a peer accepts of our certificate. */
export interface CertificateRequest {
  readonly schemes: readonly number[];
  readonly compressions: readonly number[];
}

export function parseCertificateRequest(message: Uint8Array): CertificateRequest {
  return parse(message, (reader) => {
    readEmptyContext(reader);
    const extensions = readExtensions(reader);
    const schemes = optional(extensions, Extension.SignatureAlgorithms, readCodes);
    return {
      schemes: required(schemes, Extension.SignatureAlgorithms),
      compressions: compressionsIn(extensions),
    };
  });
}

export function writeCertificateRequest(
  schemes: readonly number[],
  compressions: readonly { readonly id: number }[] = [],
): Uint8Array {
  const extensions = new Map([[Extension.SignatureAlgorithms, writeCodes(schemes)]]);
  offerCompressions(extensions, compressions);
  return writeMessage(MessageType.CertificateRequest, vector(1), writeExtensions(extensions));
}

export function parseCertificate(message: Uint8Array): Uint8Array[] {
  const chain = parse(message, (reader) => {
    readEmptyContext(reader);
    return reader.list(3, 0, (entry) => {
      const certificate = entry.vector(3, 1);
      checkAnswer(readExtensions(entry), [], []);
      return certificate;
    });
  });
  if (chain.length > MAX_CHAIN_LENGTH) {
    throw new TlsError(Alert.BadCertificate, `the peer sent over ${MAX_CHAIN_LENGTH} certificates`);
  }
  return chain;
}

export function writeCertificate(chain: readonly Uint8Array[]): Uint8Array {
  const entries = chain.flatMap((certificate) => [vector(3, certificate), vector(2)]);
  return writeMessage(MessageType.Certificate, vector(1), vector(3, ...entries));
}

export function parseCompressedCertificate(message: Uint8Array): {
  id: number;
  length: number;
  compressed: Uint8Array;
} {
  return parse(message, (reader) => ({
    id: reader.integer(2),
    length: reader.integer(3),
    compressed: reader.vector(3, 1),
  }));
}

export function parseCertificateVerify(message: Uint8Array): { scheme: number; signature: Uint8Array } {
  return parse(message, (reader) => ({ scheme: reader.integer(2), signature: reader.vector(2) }));
}

export interface NewSessionTicket {
  readonly lifetimeSeconds: number;
  readonly ageAdd: number;
  readonly nonce: Uint8Array;
  readonly ticket: Uint8Array;
  readonly earlyData: boolean;
}

export function parseNewSessionTicket(message: Uint8Array): NewSessionTicket {
  const { extensions, ...fields } = parse(message, (reader) => ({
    lifetimeSeconds: reader.integer(4),
    ageAdd: reader.integer(4),
    nonce: reader.vector(1),
    ticket: reader.vector(2, 1),
    extensions: readExtensions(reader),
  }));
  const earlyLimit = optional(extensions, Extension.EarlyData, (reader) => reader.integer(4));
  if (earlyLimit !== undefined && earlyLimit !== QUIC_EARLY_DATA) {
    throw new QuicRuleError(Alert.IllegalParameter, "a ticket sets its own limit on early data");
  }
  return { ...fields, earlyData: earlyLimit !== undefined };
}

export function writeNewSessionTicket(fields: NewSessionTicket): Uint8Array {
  const extensions: Extensions = new Map();
  if (fields.earlyData) extensions.set(Extension.EarlyData, integer(4, QUIC_EARLY_DATA));
  return writeMessage(
    MessageType.NewSessionTicket,
    integer(4, fields.lifetimeSeconds),
    integer(4, fields.ageAdd),
    vector(1, fields.nonce),
    vector(2, fields.ticket),
    writeExtensions(extensions),
  );
}
