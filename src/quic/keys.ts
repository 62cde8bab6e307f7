// Packet protection keys, from their secrets (RFC 9001 sections 5.1, 5.2 and 6.1).
import type { CryptoEngine } from "../crypto/engine.js";
import { hkdfExpandLabel, hkdfExtract } from "../crypto/hkdf.js";
import { Column, type HeaderKey, type PacketKey } from "../crypto/packet-protection.js";
import type { CipherSuite } from "../tls/handshake.js";
import { MAX_SEGMENTS } from "./transmit.js";
import { expandNumber } from "./wire/header.js";
import type { Version } from "./wire/versions.js";

export type KeyUse = "seal" | "open";

const INITIAL_SUITE: CipherSuite = { id: 0x1301, aead: "aes-128-gcm", hash: "sha256", keyLength: 16 };

export function newRows(count = MAX_SEGMENTS): Float64Array {
  return new Float64Array(count * Column.Count);
}

const oneRow = newRows(1);

/** The full number of an unmasked packet. */
export function readNumber(bytes: Uint8Array, start: number, numberOffset: number, largest: number): number {
  const length = (bytes[start] & 3) + 1;
  let truncated = 0;
  for (let i = 0; i < length; i++) truncated = truncated * 256 + bytes[numberOffset + i];
  return expandNumber(truncated, length, largest);
}

/** The keys of one direction, at one level and in one key phase. */
export class Keys {
  readonly packet: PacketKey;
  readonly header: HeaderKey;

  constructor(
    private readonly crypto: CryptoEngine,
    readonly version: Version,
    readonly suite: CipherSuite,
    private readonly secret: Uint8Array,
    private readonly use: KeyUse,
    header?: HeaderKey,
  ) {
    this.packet = crypto.packetKey(
      suite.aead,
      this.expand("key", suite.keyLength),
      this.expand("iv", 12),
      use,
    );
    this.header = header ?? crypto.headerKey(suite.aead, this.expand("hp", suite.keyLength));
  }

  /** The next key phase, which shares the header key. */
  next(): Keys {
    const secret = this.expand("ku", this.secret.length);
    return new Keys(this.crypto, this.version, this.suite, secret, this.use, this.header);
  }

  /** Unmasks and decrypts one packet in place. Returns its number, or -1 if it is not authentic. */
  openOne(bytes: Uint8Array, start: number, numberOffset: number, end: number, largest: number): number {
    oneRow[Column.Start] = start;
    oneRow[Column.NumberOffset] = numberOffset;
    oneRow[Column.End] = end;
    this.header.unmask(bytes, oneRow, 1);
    oneRow[Column.Number] = readNumber(bytes, start, numberOffset, largest);
    this.packet.open(bytes, oneRow, 0, 1);
    return oneRow[Column.Number];
  }

  /** Protects the packet in row `index` of `rows`. */
  sealOne(bytes: Uint8Array, rows: Float64Array, index: number): void {
    for (let column = 0; column < Column.Count; column++)
      oneRow[column] = rows[index * Column.Count + column];
    this.packet.seal(this.header, bytes, oneRow, 1);
  }

  dispose(): void {
    this.packet.dispose();
    this.header.dispose();
  }

  private expand(label: string, length: number): Uint8Array {
    return hkdfExpandLabel(
      this.crypto,
      this.suite.hash,
      this.secret,
      `${this.version.labelPrefix} ${label}`,
      length,
    );
  }
}

/** The keys for the Initial packets of `sender`, given the connection ID that the client first sent to. */
export function initialKeys(
  crypto: CryptoEngine,
  version: Version,
  id: Uint8Array,
  sender: "client" | "server",
  use: KeyUse,
): Keys {
  const shared = hkdfExtract(crypto, "sha256", version.initialSalt, id);
  const secret = hkdfExpandLabel(crypto, "sha256", shared, `${sender} in`, 32);
  return new Keys(crypto, version, INITIAL_SUITE, secret, use);
}
