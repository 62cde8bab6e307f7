// Packet protection (RFC 9001 section 5) for a batch of packets that lie in one buffer, in place.

export type AeadName = "aes-128-gcm" | "aes-256-gcm" | "chacha20-poly1305";

export const TAG_LENGTH = 16;

/** A batch is a Float64Array with one row of these columns for each packet. */
export const enum Column {
  /** Offset of the packet's first byte, whose low two bits give the length of the packet number. */
  Start,
  /** Offset of the packet number field. */
  NumberOffset,
  /** Offset just past the tag. At least 20 past NumberOffset, so that there is a sample. */
  End,
  /** The full packet number. `open` replaces it with -1 where the packet is not authentic. */
  Number,
  Count,
}

export interface HeaderKey {
  /** Removes header protection from the first `count` rows. Column.Number is not read. */
  unmask(buffer: Uint8Array, rows: Float64Array, count: number): void;
  /** Frees native memory now rather than at collection. The key must not be used again. */
  dispose(): void;
}

export interface PacketKey {
  /** Encrypts the first `count` rows, writes their tags, and masks their headers with `header`. */
  seal(header: HeaderKey, buffer: Uint8Array, rows: Float64Array, count: number): void;
  /** Decrypts the unmasked rows from `first` up to `last`, exclusive. Tags are left as they are. */
  open(buffer: Uint8Array, rows: Float64Array, first: number, last: number): void;
  dispose(): void;
}

export interface PacketProtection {
  headerKey(aead: AeadName, key: Uint8Array): HeaderKey;
  /** A key is used in one direction only: for `seal` or for `open`. */
  packetKey(aead: AeadName, key: Uint8Array, iv: Uint8Array, use: "seal" | "open"): PacketKey;
}
