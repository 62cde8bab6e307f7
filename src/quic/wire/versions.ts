// All that differs between QUIC version 1 (RFC 9001 section 5) and version 2 (RFC 9369 section 3).
import { VERSION_1, VERSION_2 } from "../settings.js";

export interface Version {
  readonly number: number;
  /** Added to a long packet's type on the wire, modulo four. */
  readonly typeShift: number;
  readonly labelPrefix: string;
  readonly initialSalt: Uint8Array;
  readonly retryKey: Uint8Array;
  readonly retryNonce: Uint8Array;
}

const VERSIONS: readonly Version[] = [
  {
    number: VERSION_1,
    typeShift: 0,
    labelPrefix: "quic",
    initialSalt: Buffer.from("38762cf7f55934b34d179ae6a4c80cadccbb7f0a", "hex"),
    retryKey: Buffer.from("be0c690b9f66575a1d766b54e368c84e", "hex"),
    retryNonce: Buffer.from("461599d35d632bf2239825bb", "hex"),
  },
  {
    number: VERSION_2,
    typeShift: 1,
    labelPrefix: "quicv2",
    initialSalt: Buffer.from("0dede3def700a6db819381be6e269dcbf9bd2ed9", "hex"),
    retryKey: Buffer.from("8fb4b01b56ac48e260fbcbcead7ccc92", "hex"),
    retryNonce: Buffer.from("d86969bc2d7c6d9990efb04a", "hex"),
  },
];

export function findVersion(number: number): Version | undefined {
  return VERSIONS.find((version) => version.number === number);
}

/** For a number that the settings have vouched for. */
export function versionOf(number: number): Version {
  const version = findVersion(number);
  if (!version) throw new RangeError(`there is no QUIC version 0x${number.toString(16)}`);
  return version;
}

/** A version that no one will ever speak (RFC 9000 section 15), made from any 32 bits. */
export function reservedVersion(bits: number): number {
  return ((bits & 0xf0f0f0f0) | 0x0a0a0a0a) >>> 0;
}
