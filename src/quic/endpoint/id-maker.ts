// The length and content of an endpoint's own connection IDs (RFC 9000 section 5.1).
import type { Random } from "../random.js";
import { ID_LENGTH, MAX_ID_LENGTH } from "../wire/header.js";

export interface ConnectionIdOptions {
  /** In bytes; 8 by default. A server needs at least 4. With 0, an endpoint has one connection to each peer. */
  readonly length?: number | undefined;
  /**
   * Gets each new ID as random bytes, and writes into it what a balancer routes by. Leave enough of them random:
   * whoever has seen an ID that is given out again can reset that connection. An exception closes the connection.
   */
  fill?(id: Uint8Array): void;
}

const LEAST_OF_SERVER = 4;

export class IdMaker {
  readonly length: number;

  /** Throws a RangeError or TypeError for options that cannot work. */
  constructor(
    private readonly random: Random,
    private readonly options: ConnectionIdOptions,
    serves: boolean,
  ) {
    const { length = ID_LENGTH, fill, ...others } = options;
    const least = serves ? LEAST_OF_SERVER : 0;
    const [stray] = Object.keys(others);
    if (stray !== undefined) throw new RangeError(`connectionIds has no option named ${stray}`);
    if (!Number.isInteger(length) || length < least || length > MAX_ID_LENGTH) {
      throw new RangeError(`connectionIds.length must be from ${least} to ${MAX_ID_LENGTH}, not ${length}`);
    }
    if (fill !== undefined && typeof fill !== "function")
      throw new TypeError("connectionIds.fill must be a function");
    this.length = length;
  }

  make(): Uint8Array {
    const id = this.random.bytes(this.length);
    this.options.fill?.(id);
    return id;
  }
}
