// Where a peer may answer: addresses, CIDRs and host names.
import net from "node:net";
import { domainToASCII } from "node:url";
import { expected } from "../config/flags.js";

const withoutZone = (host: string): string => host.replace(/%[^/]*/, "");

/** An address or CIDR in canonical text, or undefined. */
export function asNetwork(text: string): string | undefined {
  const [, host = "", length] = /^\[?([^\]/]*)\]?(?:\/(\d{1,3}))?$/.exec(withoutZone(text)) ?? [];
  const family = net.isIP(host);
  if (!family || Number(length) > (family === 4 ? 32 : 128)) return undefined;
  const address = family === 4 ? host : new net.SocketAddress({ address: host, family: "ipv6" }).address;
  const mapped = /^::ffff:(\d+\..*)/.exec(address)?.[1];
  if (mapped && length === undefined) return mapped;
  if (mapped && Number(length) >= 96) return `${mapped}/${Number(length) - 96}`;
  return length === undefined ? address : `${address}/${Number(length)}`;
}

/** A DNS name in lower-case ASCII, or undefined. A resolver would take a number for an address, so that is none. */
export function asDnsName(text: string): string | undefined {
  if (text.length > 254 || !/^[\p{L}\p{M}\p{N}_.-]+$/u.test(text)) return undefined;
  const name = domainToASCII(text).replace(/\.$/, "");
  const wellFormed = name.split(".").every((label) => /^\w(?:[\w-]{0,61}\w)?$/.test(label));
  return wellFormed && name.length <= 253 && !/^[\d.]+(?:-[\d.]+)?$|^\d+\.\d+\.\d+\.[^.]*$/.test(name)
    ? name
    : undefined;
}

/** What is more likely a slip than a host: a setting without its "=", an identity, or a key, which DNS must not see. */
const NO_HOST = /^(?:any|all|none|names?|ports?|quic1\w{20,}|[0-9a-f]{24,})$/;

export function asHostName(text: string): string | undefined {
  const name = asDnsName(text);
  return name === undefined || NO_HOST.test(name) ? undefined : name;
}

/** An address, CIDR or host name, in canonical text. */
export function parseAddress(text: string): string {
  const found = asNetwork(text) ?? asHostName(text);
  if (found) return found;
  throw expected("an address, CIDR or host name, such as 192.0.2.7, 2001:db8::/32 or db.example", text);
}

/** For canonical text. */
export const isHostName = (address: string): boolean => !/[:/]|^[\d.]+$/.test(address);

/** An address as ones and zeros, behind a letter for its family, so that ::/0 covers no IPv4 address. */
function bitsOf(host: string): string {
  const binary = (parts: string[], radix: number, width: number): string =>
    parts.map((part) => Number.parseInt(part, radix).toString(2).padStart(width, "0")).join("");
  if (!host.includes(":")) return `a${binary(host.split("."), 10, 8)}`;
  const [head = "", tail = ""] = host.split("::").map((half) =>
    half
      .split(":")
      .filter(Boolean)
      .map((group) => (group.includes(".") ? binary(group.split("."), 10, 8) : binary([group], 16, 16)))
      .join(""),
  );
  return `b${head}${tail.padStart(128 - head.length, "0")}`;
}

/** Finds the owners of an address, in a time that does not depend on how many there are. */
export class AddressIndex<Owner> {
  readonly byHostName = new Map<string, Set<Owner>>();
  private readonly byPrefix = new Map<string, Set<Owner>>();
  /** Of the prefixes, the longest first. */
  private readonly lengths: number[] = [];

  add(address: string, owner: Owner): void {
    const [host = "", length = 128] = address.split("/");
    const [map, key] = isHostName(address)
      ? [this.byHostName, address]
      : [this.byPrefix, bitsOf(host).slice(0, 1 + Number(length))];
    map.set(key, (map.get(key) ?? new Set()).add(owner));
    if (map === this.byHostName || this.lengths.includes(key.length)) return;
    this.lengths.push(key.length);
    this.lengths.sort((a, b) => b - a);
  }

  /** The owners of each address or CIDR that covers `host`, the narrowest first. Host names are left out. */
  covering(host: string): ReadonlySet<Owner>[] {
    if (this.lengths.length === 0) return [];
    const bits = bitsOf(withoutZone(host));
    return this.lengths.flatMap(
      (length) => (length <= bits.length && this.byPrefix.get(bits.slice(0, length))) || [],
    );
  }
}
