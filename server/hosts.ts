import { networkInterfaces } from "node:os";

/** The addresses that a UDP socket is bound to. */
export interface Binding {
  readonly host: string;
  readonly v6Only: boolean;
}

let assigned = new Set<string>();

export function isOwnAddress(host: string): boolean {
  if (host.startsWith("127.") || host === "::1") return true;
  try {
    assigned = new Set(
      Object.values(networkInterfaces()).flatMap((list = []) => list.map(({ address }) => address)),
    );
  } catch {
    // Asking takes a descriptor. Without one, the last answer stands.
  }
  return assigned.has(host.replace(/%.*/, ""));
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
