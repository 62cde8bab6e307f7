// Pre-shared keys, one a line: NAME KEY [ADDRESS or CIDR]... Its holders may connect to us, and may answer
// for those addresses.
import { type ExternalPsk, printable } from "../../src/core.js";
import { UserError, within } from "../errors.js";
import { checkVersion, parseNetwork, peerName, Trust } from "./trust.js";

export interface SharedKey extends ExternalPsk {
  readonly name: string;
  /** Whether its holder may answer for this address. */
  covers(host: string): boolean;
}

function parseLine(line: string): SharedKey[] {
  const [first, digits = "", ...networks] = line.replace(/#.*/s, "").trim().split(/\s+/);
  if (!first || first.toLowerCase() === "version") return [];
  // No message quotes the line, which may hold a key in any position.
  if (!/^(?:[0-9a-f]{2}){32,64}$/i.test(digits)) {
    throw new UserError("expected a name, then 64 to 128 hex digits; `openssl rand -hex 32` makes a key");
  }
  const name = peerName.parse(first);
  const scope = new Trust([{ id: name, name, ports: undefined, addresses: networks.map(parseNetwork) }]);
  const covers = (host: string): boolean => scope.names(host);
  return [{ name, identity: Buffer.from(name), key: Buffer.from(digits, "hex"), covers }];
}

export function parseSharedKeys(file: string, text: string): SharedKey[] {
  const lines = text.split("\n");
  checkVersion(file, lines);
  const names = new Set<string>();
  return lines.flatMap((line, index) =>
    within(`${printable(file)}:${index + 1}`, () => {
      const keys = parseLine(line);
      for (const { name } of keys) {
        if (names.has(name)) throw new UserError(`an earlier line has the name ${name}`);
        names.add(name);
      }
      return keys;
    }),
  );
}
