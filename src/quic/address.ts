import { SocketAddress } from "node:net";

/** `host` is an IP address in canonical text. An IPv4 address is never written as an IPv6-mapped one. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

/** What carries a route's datagrams in place of UDP: in order, without loss, and at a pace of its own. */
export interface Conduit {
  /** How many bytes it would take now. When that rises from zero, it calls `wake`. */
  readonly room: number;
  /** The round trip that it has measured, with no queue of ours, in milliseconds. */
  readonly rtt: number;
  /** Set by the engine, for the connection that last took the conduit. */
  wake: (() => void) | undefined;
  /** The engine names here that connection, once its handshake is confirmed. */
  user: { readonly state: string; readonly route: { readonly conduit?: unknown } } | undefined;
}

/** The two ends of a UDP flow. A caller that reuses one object for a flow saves the engine a comparison. */
export interface Route {
  readonly local: Address;
  readonly remote: Address;
  readonly conduit?: Conduit | undefined;
}

export function sameAddress(a: Address, b: Address): boolean {
  return a.port === b.port && a.host === b.host;
}

export function sameRoute(a: Route, b: Route): boolean {
  return (
    a === b || (a.conduit === b.conduit && sameAddress(a.remote, b.remote) && sameAddress(a.local, b.local))
  );
}

export function isIPv6(address: Address): boolean {
  return address.host.includes(":");
}

export function isWildcard(host: string): boolean {
  return host === "0.0.0.0" || host === "::";
}

export function formatAddress(address: Address): string {
  return isIPv6(address) ? `[${address.host}]:${address.port}` : `${address.host}:${address.port}`;
}

/** Four or sixteen bytes, without any zone. */
export function hostBytes(host: string): Uint8Array {
  if (!host.includes(":")) return Uint8Array.from(host.split("."), Number);
  const [left, right = []] = host
    .replace(/%.*/, "")
    .split("::")
    .map((half) => (half === "" ? [] : half.split(":").flatMap(groupBytes)));
  const bytes = new Uint8Array(16);
  bytes.set(left);
  bytes.set(right, 16 - right.length);
  return bytes;
}

function groupBytes(group: string): number[] {
  if (group.includes(".")) return [...hostBytes(group)];
  const value = Number.parseInt(group, 16);
  return [value >> 8, value & 0xff];
}

/** The canonical text of four or sixteen bytes. */
export function hostFromBytes(bytes: Uint8Array): string {
  if (bytes.length === 4) return bytes.join(".");
  const address = Buffer.from(bytes)
    .toString("hex")
    .replace(/.{4}(?!$)/g, "$&:");
  return new SocketAddress({ address, family: "ipv6" }).address.replace(/^::ffff:(?=\d+\.)/, "");
}
