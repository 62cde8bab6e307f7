import { randomFillSync } from "node:crypto";
import { uint32At } from "./wire/codec.js";

/** Random bytes, drawn in bulk from a source that a simulation may replace. */
export class Random {
  private readonly pool = new Uint8Array(512);
  private used = this.pool.length;

  constructor(private readonly fill: (bytes: Uint8Array) => void = randomFillSync) {}

  /** At most 512. */
  bytes(length: number): Uint8Array {
    return this.pool.slice(this.draw(length), this.used);
  }

  uint32(): number {
    return uint32At(this.pool, this.draw(4));
  }

  /** Uniform in [0, 1). */
  readonly fraction = (): number => this.uint32() / 2 ** 32;

  private draw(length: number): number {
    if (this.used + length > this.pool.length) {
      this.fill(this.pool);
      this.used = 0;
    }
    this.used += length;
    return this.used - length;
  }
}
