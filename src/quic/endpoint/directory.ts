// Finds the connection that a datagram belongs to (RFC 9000 section 5.2).
import { type Address, formatAddress } from "../address.js";
import type { Random } from "../random.js";
import { uint32At } from "../wire/codec.js";
import { ID_LENGTH } from "../wire/header.js";

export interface Listing<Item> {
  readonly item: Item;
  readonly sequence: number;
  readonly tail: number;
}

/** Thirty bits make a key that needs no allocation. Our IDs are chosen to differ in them. */
function keyAt(bytes: Uint8Array, at: number): number {
  return (bytes[at] << 22) | (bytes[at + 1] << 14) | (bytes[at + 2] << 6) | (bytes[at + 3] >> 2);
}

function tailAt(bytes: Uint8Array, at: number): number {
  return (bytes[at + 3] & 3) * 2 ** 32 + uint32At(bytes, at + 4);
}

export class Directory<Item> {
  /** By the keyed index of the ID that a client chose for its first packets. */
  readonly byInitialId = new Map<string, Item>();
  private readonly byId = new Map<number, Listing<Item>>();
  private readonly byRemote = new Map<string, Set<Item>>();

  constructor(private readonly random: Random) {}

  issue(item: Item, sequence: number): Uint8Array {
    for (;;) {
      const id = this.random.bytes(ID_LENGTH);
      if (this.byId.has(keyAt(id, 0))) continue;
      this.byId.set(keyAt(id, 0), { item, sequence, tail: tailAt(id, 0) });
      return id;
    }
  }

  withdraw(id: Uint8Array): void {
    this.byId.delete(keyAt(id, 0));
  }

  /** Looks up the ID_LENGTH bytes at `at`. */
  find(bytes: Uint8Array, at: number): Listing<Item> | undefined {
    const listing = this.byId.get(keyAt(bytes, at));
    return listing !== undefined && listing.tail === tailAt(bytes, at) ? listing : undefined;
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
