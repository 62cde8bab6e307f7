import { createCipheriv, createHash } from "node:crypto";

const POOL = 4096;

/** Repeatable randomness: the AES key stream under a hash of the seed. */
export class Random {
  #stream;
  #pool = Buffer.alloc(0);
  #used = 0;

  constructor(seed) {
    const key = createHash("sha256").update(String(seed)).digest();
    this.#stream = createCipheriv("aes-256-ctr", key, Buffer.alloc(16));
  }

  bytes(length) {
    return this.#stream.update(Buffer.alloc(length));
  }

  /** Uniform in [0, 1). */
  next() {
    if (this.#used === this.#pool.length) {
      this.#pool = this.bytes(POOL);
      this.#used = 0;
    }
    this.#used += 4;
    return this.#pool.readUInt32LE(this.#used - 4) / 2 ** 32;
  }

  below(limit) {
    return Math.floor(this.next() * limit);
  }

  chance(probability) {
    return probability > 0 && this.next() < probability;
  }
}
