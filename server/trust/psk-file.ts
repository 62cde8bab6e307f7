// Pre-shared keys, one a line: NAME KEY [ADDRESS, CIDR or HOSTNAME]... Its holders may connect to us, and may
// answer for those addresses. No message quotes a line, which may hold a key in any position.
import { type ExternalPsk, printable } from "../../src/core.js";
import { UserError, within } from "../errors.js";
import { AddressIndex, asHostName, asNetwork, isHostName } from "./addresses.js";
import { isVersionLine, notInVersion1, peerName, versionOf } from "./entry.js";

export interface SharedKey extends ExternalPsk {
  readonly name: string;
  readonly hostNames: readonly string[];
}

const keysByIdentity = new WeakMap<Uint8Array, SharedKey>();

/** The key that a handshake's summary names. The file may have another under that name by now. */
export const sharedKeyOf = (identity: Uint8Array): SharedKey | undefined => keysByIdentity.get(identity);

export class SharedKeys {
  readonly addresses = new AddressIndex<SharedKey>();
  readonly byName = new Map<string, SharedKey>();
  readonly all: readonly SharedKey[];

  constructor(file = "", text = "") {
    const lines = text.split("\n");
    const version = versionOf(file, lines);
    lines.forEach((line, index) => {
      const words = line.replace(/#.*/s, "").trim().split(/\s+/);
      if (words[0] && !isVersionLine(line))
        within(`${printable(file)}:${index + 1}`, () => this.add(words, version));
    });
    this.all = Object.freeze([...this.byName.values()]);
  }

  private add([first = "", digits = "", ...words]: readonly string[], version: number): void {
    if (!/^(?:[0-9a-f]{2}){32,64}$/i.test(digits)) {
      throw new UserError("expected a name, then 64 to 128 hex digits; `openssl rand -hex 32` makes a key");
    }
    // A name travels in the clear.
    if (/[0-9a-f]{64}/i.test(first))
      throw new UserError("the name looks like a key; give a name, then one key");
    const name = nameIn(first);
    if (this.byName.has(name)) throw new UserError(`an earlier line has the name ${name}`);
    const addresses = words.map((word, index) => {
      const address = asNetwork(word) ?? asHostName(word);
      if (address) return address;
      throw new UserError(
        `word ${index + 3} is no address, CIDR or host name; a second key needs a line and a name of its own`,
      );
    });
    const hostNames = addresses.filter(isHostName);
    if (version < 2 && hostNames.length > 0) throw notInVersion1("a host name");
    const key = { name, identity: Buffer.from(name), key: Buffer.from(digits, "hex"), hostNames };
    keysByIdentity.set(key.identity, key);
    this.byName.set(name, key);
    for (const address of addresses) this.addresses.add(address, key);
  }
}

function nameIn(word: string): string {
  try {
    return peerName.parse(word);
  } catch {
    throw new UserError("a name has only letters, digits and _ . @ : -");
  }
}
