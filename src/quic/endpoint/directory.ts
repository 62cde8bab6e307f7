// Finds the connection that a datagram belongs to (RFC 9000 section 5.2).
import { type Address, formatAddress } from "../address.js";
import type { IdMaker } from "./id-maker.js";

export interface Listing<Item> {
  readonly item: Item;
  readonly sequence: number;
  readonly id: Uint8Array;
}

const MAX_TRIES = 64;

/** Thirty bits make a key that needs no allocation. Our IDs are chosen to differ in them. */
function keyAt(bytes: Uint8Array, at: number, length: number): number {
  let hash = 0;
  for (let i = 0; i < length; i++) hash = Math.imul((hash ^ (hash >>> 15)) + bytes[at + i], 0x2c1b3c6d);
  return hash >>> 2;
}

export class Directory<Item> {
  /** By the keyed index of the ID that a client chose for its first packets. */
  readonly byInitialId = new Map<string, Item>();
  readonly idLength: number;
  private readonly byId = new Map<number, Listing<Item>>();
  private readonly byRemote = new Map<string, Set<Item>>();

  constructor(private readonly maker: IdMaker) {
    this.idLength = maker.length;
  }

  /** An ID that no connection has. Throws what the application's `fill` throws, or if it gives none. */
  unusedId(): Uint8Array {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const id = this.maker.make();
      if (!this.byId.has(keyAt(id, 0, id.length))) return id;
    }
    throw new RangeError("connectionIds gives only IDs that are in use: leave more of their bytes random");
  }

  issue(item: Item, sequence: number): Uint8Array {
    const id = this.unusedId();
    if (id.length > 0) this.byId.set(keyAt(id, 0, id.length), { item, sequence, id });
    return id;
  }

  withdraw(id: Uint8Array): void {
    if (this.find(id, 0)) this.byId.delete(keyAt(id, 0, id.length));
  }

  /** Looks up the `idLength` bytes at `at`. */
  find(bytes: Uint8Array, at: number): Listing<Item> | undefined {
    const length = this.idLength;
    const listing = this.byId.get(keyAt(bytes, at, length));
    if (listing === undefined) return undefined;
    for (let i = 0; i < length; i++) if (listing.id[i] !== bytes[at + i]) return undefined;
    return listing;
  }

  /** Without IDs, the peer's address names the connection. */
  findByRemote(remote: Address): Item | undefined {
    return [...this.sendingTo(remote)].at(-1);
  }

  /** Those that send to an address, for a stateless reset or an ICMP error, which name no ID of ours. */
  sendingTo(remote: Address): Iterable<Item> {
    return this.byRemote.get(formatAddress(remote)) ?? [];
  }

  move(item: Item, from: Address | undefined, to: Address | undefined): void {
    const old = from && this.byRemote.get(formatAddress(from));
    old?.delete(item);
    if (from && old?.size === 0) this.byRemote.delete(formatAddress(from));
    if (to)
      this.byRemote.set(
        formatAddress(to),
        (this.byRemote.get(formatAddress(to)) ?? new Set<Item>()).add(item),
      );
  }
}
