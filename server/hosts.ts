import { networkInterfaces } from "node:os";

/** The addresses that a UDP socket is bound to. */
export interface Binding {
  readonly host: string;
  readonly v6Only: boolean;
}

export function isOwnAddress(host: string): boolean {
  const assigned = (): boolean =>
    Object.values(networkInterfaces()).some((list) => list?.some(({ address }) => address === host));
  return host.startsWith("127.") || host === "::1" || assigned();
}

/** Does `outer` receive everything that `inner` would? */
export function covers(outer: Binding, inner: Binding): boolean {
  const innerHasIPv6 = inner.host.includes(":");
  const innerHasIPv4 = !innerHasIPv6 || (inner.host === "::" && !inner.v6Only);
  if (outer.host === "::") return !(outer.v6Only && innerHasIPv4);
  return outer.host === "0.0.0.0" ? !innerHasIPv6 : outer.host === inner.host;
}

export function overlap(a: Binding, b: Binding): boolean {
  return covers(a, b) || covers(b, a);
}
