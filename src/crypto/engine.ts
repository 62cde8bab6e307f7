import type { AeadName, PacketProtection } from "./packet-protection.js";

export type EngineName = "openssl" | "ipsec-mb" | "noble";
export type HashName = "sha256" | "sha384";
export type CurveName = "x25519" | "p256" | "p384" | "p521";

export const HASH_LENGTH: Readonly<Record<HashName, number>> = { sha256: 32, sha384: 48 };

/** One side of an ephemeral Diffie-Hellman exchange. Points on the NIST curves are uncompressed. */
export interface KeyAgreement {
  readonly publicKey: Uint8Array;
  /** Throws if the peer's key is not on the curve, or gives an all-zero secret. */
  agree(peerKey: Uint8Array): Uint8Array;
}

/** All the cryptography of a connection, but for signatures and ML-KEM. */
export interface CryptoEngine extends PacketProtection {
  readonly name: EngineName;
  hash(hash: HashName, data: Uint8Array): Uint8Array;
  hmac(hash: HashName, key: Uint8Array, data: Uint8Array): Uint8Array;
  /** The ciphertext, followed by its tag. */
  seal(
    aead: AeadName,
    key: Uint8Array,
    nonce: Uint8Array,
    aad: Uint8Array,
    plaintext: Uint8Array,
  ): Uint8Array;
  /** Undefined unless `sealed` is authentic. */
  open(
    aead: AeadName,
    key: Uint8Array,
    nonce: Uint8Array,
    aad: Uint8Array,
    sealed: Uint8Array,
  ): Uint8Array | undefined;
  keyAgreement(curve: CurveName): KeyAgreement;
}
