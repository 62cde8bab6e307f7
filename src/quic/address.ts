/** `host` is an IP address in canonical text. An IPv4 address is never written as an IPv6-mapped one. */
export interface Address {
  readonly host: string;
  readonly port: number;
}

/** The two ends of a UDP flow. A caller that reuses one object for a flow saves the engine a comparison. */
export interface Route {
  readonly local: Address;
  readonly remote: Address;
}

export function sameAddress(a: Address, b: Address): boolean {
  return a.port === b.port && a.host === b.host;
}

export function sameRoute(a: Route, b: Route): boolean {
  return a === b || (sameAddress(a.remote, b.remote) && sameAddress(a.local, b.local));
}

export function isIPv6(address: Address): boolean {
  return address.host.includes(":");
}

export function formatAddress(address: Address): string {
  return isIPv6(address) ? `[${address.host}]:${address.port}` : `${address.host}:${address.port}`;
}
