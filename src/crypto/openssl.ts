// The engine that is always there: Node's own OpenSSL, through the addon for packets and HMAC, and node:crypto for the rest.
import crypto from "node:crypto";
import { loadAddon } from "../addon/load.js";
import { type CryptoEngine, HASH_LENGTH, type KeyAgreement } from "./engine.js";
import { type AeadName, type HeaderKey, type PacketKey, TAG_LENGTH } from "./packet-protection.js";

const FAMILY: Readonly<Record<AeadName, number>> = {
  "aes-128-gcm": 0,
  "aes-256-gcm": 1,
  "chacha20-poly1305": 2,
};
const USE = { seal: 0, open: 1, header: 2 } as const;
const DISPOSED = -1;

const addon = loadAddon<{
  createKey(family: number, use: number, key: Uint8Array, iv: Uint8Array, ipsecMb: number): number;
  destroyKey(key: number): void;
  sealPackets(key: number, header: number, buffer: Uint8Array, rows: Float64Array, count: number): void;
  unmaskPackets(header: number, buffer: Uint8Array, rows: Float64Array, count: number): void;
  openPackets(key: number, buffer: Uint8Array, rows: Float64Array, first: number, last: number): void;
  hmac(key: Uint8Array, data: Uint8Array, output: Uint8Array): void;
}>();

const forgotten = new FinalizationRegistry<number>(addon.destroyKey);

/** One class for both kinds of key keeps the call sites monomorphic; the addon checks each key's use. */
export class NativeKey implements HeaderKey, PacketKey {
  private handle: number;

  constructor(aead: AeadName, use: keyof typeof USE, key: Uint8Array, iv: Uint8Array, ipsecMb = false) {
    this.handle = addon.createKey(FAMILY[aead], USE[use], key, iv, Number(ipsecMb));
    forgotten.register(this, this.handle, this);
  }

  seal(header: HeaderKey, buffer: Uint8Array, rows: Float64Array, count: number): void {
    addon.sealPackets(this.handle, (header as NativeKey).handle, buffer, rows, count);
  }

  unmask(buffer: Uint8Array, rows: Float64Array, count: number): void {
    addon.unmaskPackets(this.handle, buffer, rows, count);
  }

  open(buffer: Uint8Array, rows: Float64Array, first: number, last: number): void {
    addon.openPackets(this.handle, buffer, rows, first, last);
  }

  dispose(): void {
    if (this.handle === DISPOSED) return;
    forgotten.unregister(this);
    addon.destroyKey(this.handle);
    this.handle = DISPOSED;
  }
}

/** Keys cross as JWK, because OpenSSL 3 takes ten times as long over DER. */
function x25519Agreement(): KeyAgreement {
  // Exporting a key that generateKeyPairSync returned can deadlock with the collector, so the generator
  // encodes the public half itself. Node's types lack this form.
  const generate = crypto.generateKeyPairSync as (type: string, options: object) => unknown;
  const { publicKey, privateKey } = generate("x25519", { publicKeyEncoding: { format: "jwk" } }) as {
    publicKey: { x: string };
    privateKey: crypto.KeyObject;
  };
  return {
    publicKey: Buffer.from(publicKey.x, "base64url"),
    agree(peerKey) {
      const key = { kty: "OKP", crv: "X25519", x: Buffer.from(peerKey).toString("base64url") };
      return crypto.diffieHellman({ privateKey, publicKey: crypto.createPublicKey({ key, format: "jwk" }) });
    },
  };
}

const NIST_CURVES = { p256: "prime256v1", p384: "secp384r1", p521: "secp521r1" };

function nistAgreement(curve: string): KeyAgreement {
  const ecdh = crypto.createECDH(curve);
  return { publicKey: ecdh.generateKeys(), agree: (peerKey) => ecdh.computeSecret(peerKey) };
}

const DIGESTS = { sha256: new Uint8Array(HASH_LENGTH.sha256), sha384: new Uint8Array(HASH_LENGTH.sha384) };
const TAGGED = { authTagLength: TAG_LENGTH };

export const opensslEngine: CryptoEngine = {
  name: "openssl",
  headerKey: (aead, key) => new NativeKey(aead, "header", key, new Uint8Array(0)),
  packetKey: (aead, key, iv, use) => new NativeKey(aead, use, key, iv),
  hash: (hash, data) => crypto.hash(hash, data, "buffer"),

  hmac(hash, key, data) {
    addon.hmac(key, data, DIGESTS[hash]);
    return DIGESTS[hash].slice();
  },

  seal(aead, key, nonce, aad, plaintext) {
    const cipher = crypto.createCipheriv(aead as crypto.CipherGCMTypes, key, nonce, TAGGED).setAAD(aad);
    return Buffer.concat([cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
  },

  open(aead, key, nonce, aad, sealed) {
    if (sealed.length < TAG_LENGTH) return undefined;
    const cipher = crypto.createDecipheriv(aead as crypto.CipherGCMTypes, key, nonce, TAGGED).setAAD(aad);
    cipher.setAuthTag(sealed.subarray(-TAG_LENGTH));
    const plaintext = cipher.update(sealed.subarray(0, -TAG_LENGTH));
    try {
      cipher.final();
      return plaintext;
    } catch {
      return undefined;
    }
  },

  keyAgreement: (curve) => (curve === "x25519" ? x25519Agreement() : nistAgreement(NIST_CURVES[curve])),
};
