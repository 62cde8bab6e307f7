// A public key as one word: a prefix with the format's version, the key's SHA-256 and three check digits.
import { createHash, type KeyObject } from "node:crypto";
import { quoted, USAGE, UserError } from "../errors.js";

const PREFIX = "quic1";
const DIGITS = 53;
/** The largest prime of three digits in base 36, so that any one mistyped or swapped digit shows. */
const CHECK = 46_649n;

export function idOfKey(publicKey: KeyObject): string {
  const hash = createHash("sha256").update(publicKey.export({ type: "spki", format: "der" }));
  const multiple = BigInt(`0x${hash.digest("hex")}`) * CHECK;
  return PREFIX + multiple.toString(36).padStart(DIGITS, "0");
}

function remainderOf(digits: string): number {
  let rest = 0;
  // Seven digits at a time stay below 2^53.
  for (let at = 0; at < digits.length; at += 7) {
    const part = digits.slice(at, at + 7);
    rest = (rest * 36 ** part.length + Number.parseInt(part, 36)) % Number(CHECK);
  }
  return rest;
}

export function parseId(text: string): string {
  const id = text.trim().toLowerCase();
  if (!id.startsWith(PREFIX)) {
    throw new UserError(`${quoted(text)} is not an identity; \`quicify id\` on that host prints one`, USAGE);
  }
  const digits = id.slice(PREFIX.length);
  if (digits.length !== DIGITS || /[^0-9a-z]/.test(digits) || remainderOf(digits) !== 0) {
    throw new UserError(`the identity ${quoted(text)} is cut short or mistyped; copy it again`, USAGE);
  }
  return id;
}
