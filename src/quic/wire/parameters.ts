// Transport parameters (RFC 9000 section 18, RFC 9221, RFC 9287, RFC 9368, and ACK frequency).
import { type Address, hostBytes, hostFromBytes, isIPv6 } from "../address.js";
import type { PeerLimits } from "../api.js";
import { fault, type QuicError, TransportCode } from "../errors.js";
import { EMPTY, Reader, varintLength, Writer } from "./codec.js";
import { MAX_ID_LENGTH, RESET_TOKEN_LENGTH } from "./header.js";

export interface PreferredAddress {
  /** At most one of each family. */
  readonly addresses: readonly Address[];
  readonly id: Uint8Array;
  readonly resetToken: Uint8Array;
}

export interface Parameters extends PeerLimits {
  readonly originalDestinationId?: Uint8Array;
  readonly initialSourceId?: Uint8Array;
  readonly retrySourceId?: Uint8Array;
  readonly resetToken?: Uint8Array;
  readonly preferredAddress?: PreferredAddress;
  /** The chosen version, then the available ones. */
  readonly versions?: readonly number[];
  /** In microseconds. Its presence offers the ACK frequency extension. */
  readonly minAckDelay?: number;
}

export const DEFAULT_PARAMETERS: Parameters = {
  maxIdleTimeout: 0,
  maxUdpPayloadSize: 65_527,
  initialMaxData: 0,
  initialMaxStreamDataBidiLocal: 0,
  initialMaxStreamDataBidiRemote: 0,
  initialMaxStreamDataUni: 0,
  initialMaxStreamsBidi: 0,
  initialMaxStreamsUni: 0,
  ackDelayExponent: 3,
  maxAckDelay: 25,
  disableActiveMigration: false,
  activeConnectionIdLimit: 2,
  maxDatagramFrameSize: 0,
  greaseQuicBit: false,
};

export const MAX_STREAM_COUNT = 2 ** 60;

interface Field {
  readonly id: number;
  readonly name: keyof Parameters;
  readonly serverOnly?: boolean;
  /** Undefined for a value that is not allowed. */
  read(reader: Reader): unknown;
  write(writer: Writer, value: never): unknown;
}

function number(id: number, name: keyof Parameters, low = 0, high = Infinity): Field {
  const read = (reader: Reader): number | undefined => {
    const value = reader.varint();
    return value >= low && value <= high ? value : undefined;
  };
  return { id, name, read, write: (writer: Writer, value: number) => writer.varint(value) };
}

function flag(id: number, name: keyof Parameters): Field {
  return { id, name, read: () => true, write: () => undefined };
}

function bytes(
  id: number,
  name: keyof Parameters,
  serverOnly: boolean,
  low = 0,
  high = MAX_ID_LENGTH,
): Field {
  const read = (reader: Reader): Uint8Array | undefined => {
    const length = reader.end - reader.at;
    return length >= low && length <= high ? reader.copy(length) : undefined;
  };
  return { id, name, serverOnly, read, write: (writer: Writer, value: Uint8Array) => writer.append(value) };
}

function readPreferredAddress(reader: Reader): PreferredAddress | undefined {
  const addresses = [4, 16]
    .map((length) => ({ host: hostFromBytes(reader.copy(length)), port: reader.uint16() }))
    .filter((address) => address.port !== 0);
  const id = reader.copy(reader.uint8());
  const resetToken = reader.copy(RESET_TOKEN_LENGTH);
  return id.length > 0 && id.length <= MAX_ID_LENGTH ? { addresses, id, resetToken } : undefined;
}

function writePreferredAddress(writer: Writer, { addresses, id, resetToken }: PreferredAddress): void {
  for (const length of [4, 16]) {
    const address = addresses.find((candidate) => isIPv6(candidate) === (length === 16));
    if (address) writer.append(hostBytes(address.host)).uint16(address.port);
    else writer.zeros(length + 2);
  }
  writer.uint8(id.length).append(id).append(resetToken);
}

function readVersions(reader: Reader): number[] | undefined {
  const versions = [reader.uint32()];
  while (reader.at < reader.end) versions.push(reader.uint32());
  return versions.includes(0) ? undefined : versions;
}

function writeVersions(writer: Writer, versions: readonly number[]): void {
  for (const version of versions) writer.uint32(version);
}

const FIELDS: readonly Field[] = [
  bytes(0x00, "originalDestinationId", true),
  number(0x01, "maxIdleTimeout"),
  bytes(0x02, "resetToken", true, RESET_TOKEN_LENGTH, RESET_TOKEN_LENGTH),
  number(0x03, "maxUdpPayloadSize", 1200),
  number(0x04, "initialMaxData"),
  number(0x05, "initialMaxStreamDataBidiLocal"),
  number(0x06, "initialMaxStreamDataBidiRemote"),
  number(0x07, "initialMaxStreamDataUni"),
  number(0x08, "initialMaxStreamsBidi", 0, MAX_STREAM_COUNT),
  number(0x09, "initialMaxStreamsUni", 0, MAX_STREAM_COUNT),
  number(0x0a, "ackDelayExponent", 0, 20),
  number(0x0b, "maxAckDelay", 0, 2 ** 14 - 1),
  flag(0x0c, "disableActiveMigration"),
  {
    id: 0x0d,
    name: "preferredAddress",
    serverOnly: true,
    read: readPreferredAddress,
    write: writePreferredAddress,
  },
  number(0x0e, "activeConnectionIdLimit", 2),
  bytes(0x0f, "initialSourceId", false),
  bytes(0x10, "retrySourceId", true),
  { id: 0x11, name: "versions", read: readVersions, write: writeVersions },
  number(0x20, "maxDatagramFrameSize"),
  flag(0x2ab2, "greaseQuicBit"),
  number(0xff04de1b, "minAckDelay"),
];

/** `grease`, any whole number below 2^30, adds a reserved parameter that the peer must ignore. */
export function encodeParameters(parameters: Parameters, grease?: number): Uint8Array {
  const writer = new Writer(new Uint8Array(512));
  const value = new Writer(new Uint8Array(128));
  if (grease !== undefined)
    writer
      .varint(31 * grease + 27)
      .varint(varintLength(grease))
      .varint(grease);
  for (const { id, name, write } of FIELDS) {
    if (parameters[name] === undefined || parameters[name] === DEFAULT_PARAMETERS[name]) continue;
    value.at = 0;
    write(value, parameters[name] as never);
    writer.varint(id).varint(value.at).append(value.written());
  }
  return writer.written();
}

export function badParameter(message: string): QuicError {
  return fault(TransportCode.TransportParameter, `transport parameters: ${message}`);
}

export function decodeParameters(encoded: Uint8Array, sender: "client" | "server"): Parameters {
  const reader = new Reader(encoded, 0, encoded.length, TransportCode.TransportParameter);
  const value = new Reader(EMPTY, 0, 0, TransportCode.TransportParameter);
  const parameters: Parameters = { ...DEFAULT_PARAMETERS };
  const seen = new Set<number>();
  value.bytes = encoded;
  while (reader.at < reader.end) {
    const id = reader.varint();
    value.at = reader.skip(reader.varint());
    value.end = reader.at;
    if (seen.has(id) && Number.isSafeInteger(id)) throw badParameter(`number ${id} appears twice`);
    seen.add(id);
    const field = FIELDS.find((candidate) => candidate.id === id);
    if (!field) continue;
    if (field.serverOnly && sender === "client") throw badParameter(`a client may not send ${field.name}`);
    const read = field.read(value);
    if (read === undefined || value.at !== value.end) throw badParameter(`${field.name} is not valid`);
    Object.assign(parameters, { [field.name]: read });
  }
  if ((parameters.minAckDelay ?? 0) > parameters.maxAckDelay * 1000) {
    throw badParameter("minAckDelay is above maxAckDelay");
  }
  return parameters;
}
