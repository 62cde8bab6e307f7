// The second engine, in pure TypeScript: the plain twin that the native one is tested against.
import { ecb, gcm } from "@noble/ciphers/aes.js";
import { chacha20poly1305, hchacha } from "@noble/ciphers/chacha.js";
import { x25519 } from "@noble/curves/ed25519.js";
import { p256, p384, p521 } from "@noble/curves/nist.js";
import { hmac } from "@noble/hashes/hmac.js";
import { sha256, sha384 } from "@noble/hashes/sha2.js";
import type { CryptoEngine } from "./engine.js";
import { type AeadName, Column, type HeaderKey, type PacketKey, TAG_LENGTH } from "./packet-protection.js";

const HASHES = { sha256, sha384 };
const NIST_CURVES = { p256, p384, p521 };
const AEADS = { "aes-128-gcm": gcm, "aes-256-gcm": gcm, "chacha20-poly1305": chacha20poly1305 };

const SIGMA = new Uint32Array(new TextEncoder().encode("expand 32-byte k").buffer);

const numberLength = (firstByte: number): number => (firstByte & 3) + 1;

class NobleHeaderKey implements HeaderKey {
  constructor(
    private readonly aead: AeadName,
    private readonly key: Uint8Array,
  ) {}

  unmask(buffer: Uint8Array, rows: Float64Array, count: number): void {
    for (let row = 0; row < count; row++) this.flip(buffer, rows, row, true);
  }

  /** RFC 9001 section 5.4.1. */
  flip(buffer: Uint8Array, rows: Float64Array, row: number, masked: boolean): void {
    const start = rows[row * Column.Count + Column.Start];
    const number = rows[row * Column.Count + Column.NumberOffset];
    const mask = this.mask(new Uint8Array(buffer.subarray(number + 4, number + 20)));
    const before = buffer[start];
    buffer[start] ^= mask[0] & (before & 0x80 ? 0x0f : 0x1f);
    const length = numberLength(masked ? buffer[start] : before);
    for (let at = 0; at < length; at++) buffer[number + at] ^= mask[at + 1];
  }

  private mask(sample: Uint8Array): Uint8Array {
    if (this.aead !== "chacha20-poly1305") return ecb(this.key, { disablePadding: true }).encrypt(sample);
    // noble's chacha20 throws on the last block counter, which a peer can put in a sample. HChaCha20 takes any,
    // and its first words are those of the ChaCha20 block before the constants are added back.
    const words = new Uint32Array(8);
    hchacha(SIGMA, new Uint32Array(this.key.buffer), new Uint32Array(sample.buffer), words);
    return new Uint8Array(SIGMA.map((constant, at) => constant + words[at]).buffer);
  }

  dispose(): void {
    this.key.fill(0);
  }
}

class NoblePacketKey implements PacketKey {
  constructor(
    private readonly aead: AeadName,
    private readonly key: Uint8Array,
    private readonly iv: Uint8Array,
  ) {}

  seal(header: HeaderKey, buffer: Uint8Array, rows: Float64Array, count: number): void {
    for (let row = 0; row < count; row++) {
      const { nonce, aad, body } = this.parts(buffer, rows, row);
      body.set(nobleEngine.seal(this.aead, this.key, nonce, aad, body.subarray(0, -TAG_LENGTH)));
      (header as NobleHeaderKey).flip(buffer, rows, row, false);
    }
  }

  open(buffer: Uint8Array, rows: Float64Array, first: number, last: number): void {
    for (let row = first; row < last; row++) {
      const { nonce, aad, body } = this.parts(buffer, rows, row);
      const plaintext = nobleEngine.open(this.aead, this.key, nonce, aad, body);
      if (plaintext) body.set(plaintext);
      else rows[row * Column.Count + Column.Number] = -1;
    }
  }

  /** RFC 9001 section 5.3. */
  private parts(
    buffer: Uint8Array,
    rows: Float64Array,
    row: number,
  ): Record<"nonce" | "aad" | "body", Uint8Array> {
    const [start, numberOffset, end, number] = rows.subarray(row * Column.Count);
    const payload = numberOffset + numberLength(buffer[start]);
    const nonce = new Uint8Array(this.iv);
    for (let rest = number, at = nonce.length - 1; rest > 0; rest = Math.floor(rest / 256)) {
      nonce[at--] ^= rest % 256;
    }
    return { nonce, aad: buffer.subarray(start, payload), body: buffer.subarray(payload, end) };
  }

  dispose(): void {
    this.key.fill(0);
  }
}

export const nobleEngine: CryptoEngine = {
  name: "noble",
  headerKey: (aead, key) => new NobleHeaderKey(aead, new Uint8Array(key)),
  packetKey: (aead, key, iv) => new NoblePacketKey(aead, new Uint8Array(key), new Uint8Array(iv)),
  hash: (hash, data) => HASHES[hash](data),
  hmac: (hash, key, data) => hmac(HASHES[hash], key, data),
  seal: (aead, key, nonce, aad, plaintext) => AEADS[aead](key, nonce, aad).encrypt(plaintext),

  open(aead, key, nonce, aad, sealed) {
    const cipher = AEADS[aead](key, nonce, aad);
    try {
      return cipher.decrypt(sealed);
    } catch {
      return undefined;
    }
  },

  keyAgreement(curve) {
    if (curve === "x25519") {
      const { secretKey, publicKey } = x25519.keygen();
      return { publicKey, agree: (peerKey) => x25519.getSharedSecret(secretKey, peerKey) };
    }
    const nist = NIST_CURVES[curve];
    const secretKey = nist.utils.randomSecretKey();
    return {
      publicKey: nist.getPublicKey(secretKey, false),
      agree: (peerKey) => nist.getSharedSecret(secretKey, peerKey).subarray(1),
    };
  },
};
