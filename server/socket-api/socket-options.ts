// The options of levels other than SOL_QUIC. The kernel checks each on a UDP socket of the program's, and we read
// the result from that socket, so that we lend no rights. One that could have no effect is refused.
import { canMark, type Marks } from "../../src/stack.js";
import { refuse } from "./call.js";

export const SOL_SOCKET = 1;
const IPPROTO_IP = 0;
const IPPROTO_IPV6 = 41;

const enum Scope {
  /** It bounds the connection's buffers, and is never set on a UDP socket that carries anything. */
  Connection,
  /** It can go with each datagram, and so works where the UDP socket is shared. */
  Datagram,
  /** It says how an address is bound: in `bind`, and again in a migration. */
  Binding,
  /** It works only on a UDP socket that the program's socket has to itself. */
  OwnSocket,
}

export const SOCKET_OPTIONS = {
  SO_SNDBUF: [SOL_SOCKET, 7, Scope.Connection],
  SO_RCVBUF: [SOL_SOCKET, 8, Scope.Connection],
  SO_DONTROUTE: [SOL_SOCKET, 5, Scope.OwnSocket],
  SO_PRIORITY: [SOL_SOCKET, 12, Scope.Datagram],
  SO_MARK: [SOL_SOCKET, 36, Scope.Datagram],
  SO_BINDTOIFINDEX: [SOL_SOCKET, 62, Scope.Datagram],
  IP_TOS: [IPPROTO_IP, 1, Scope.Datagram],
  IP_TTL: [IPPROTO_IP, 2, Scope.Datagram],
  IP_FREEBIND: [IPPROTO_IP, 15, Scope.Binding],
  IP_TRANSPARENT: [IPPROTO_IP, 19, Scope.Binding],
  IPV6_UNICAST_HOPS: [IPPROTO_IPV6, 16, Scope.Datagram],
  IPV6_V6ONLY: [IPPROTO_IPV6, 26, Scope.Binding],
  IPV6_TCLASS: [IPPROTO_IPV6, 67, Scope.Datagram],
  IPV6_TRANSPARENT: [IPPROTO_IPV6, 75, Scope.Binding],
  IPV6_FREEBIND: [IPPROTO_IPV6, 78, Scope.Binding],
} as const;

export type SocketOptionName = keyof typeof SOCKET_OPTIONS;
/** As getsockopt gives them. */
export type SocketValues = Readonly<Partial<Record<SocketOptionName, number>>>;

/** SO_BINDTODEVICE, SO_SNDBUFFORCE and SO_RCVBUFFORCE are other ways to set these. */
const ALIASES: Readonly<Record<number, SocketOptionName>> = {
  25: "SO_BINDTOIFINDEX",
  32: "SO_SNDBUF",
  33: "SO_RCVBUF",
};
const NAMES = Object.keys(SOCKET_OPTIONS) as SocketOptionName[];

export function socketOptionNamed(level: number, number: number): SocketOptionName {
  const alias = level === SOL_SOCKET ? ALIASES[number] : undefined;
  const found = NAMES.find((name) => SOCKET_OPTIONS[name][0] === level && SOCKET_OPTIONS[name][1] === number);
  return alias ?? found ?? refuse("ENOPROTOOPT");
}

export const isOfConnection = (name: SocketOptionName): boolean =>
  SOCKET_OPTIONS[name][2] === Scope.Connection;

let allowed: { readonly mark: boolean; readonly priority: boolean } | undefined;

function mayMark(what: "mark" | "priority", value: number): boolean {
  allowed ??= { mark: canMark({ mark: 1 }), priority: canMark({ priority: 1 }) };
  // Priorities above 6 take the same privilege as a mark.
  return allowed[what] && (value >>> 0 <= 6 || allowed.mark);
}

/** Refuses a priority that the TOS of each IPv4 datagram would replace. */
export function checkPriority(value = 0): void {
  if (value !== 0 && !mayMark("priority", value)) refuse("ENOPROTOOPT");
}

/** Refuses values that need a UDP socket of their own. `theirs` are those that the shared one has. */
export function checkSharing(values: SocketValues, theirs: SocketValues = {}): void {
  for (const name of NAMES) {
    const value = values[name] ?? 0;
    if (value === (theirs[name] ?? 0)) continue;
    if (SOCKET_OPTIONS[name][2] === Scope.OwnSocket) refuse("ENOPROTOOPT");
    const cannotClear = value === 0 && ["SO_MARK", "SO_PRIORITY", "SO_BINDTOIFINDEX"].includes(name);
    if (cannotClear || (name === "SO_MARK" && !mayMark("mark", value))) refuse("EPERM");
  }
}

/** Undefined if the program has chosen none. */
export function marksOf(values: SocketValues): Marks | undefined {
  if (!NAMES.some((name) => SOCKET_OPTIONS[name][2] === Scope.Datagram && name in values)) return undefined;
  const { SO_MARK: mark = 0 } = values;
  return {
    tos: values.IP_TOS ?? 0,
    trafficClass: values.IPV6_TCLASS ?? 0,
    ttl: values.IP_TTL ?? 0,
    hopLimit: values.IPV6_UNICAST_HOPS ?? 0,
    // Without the privilege it is on the UDP socket, or was refused.
    mark: mark !== 0 && mayMark("mark", mark) ? mark : 0,
    priority: values.SO_PRIORITY ?? 0,
    device: values.SO_BINDTOIFINDEX ?? 0,
  };
}

/** A level, a name and a value for each. With `forUdp`, only those that another UDP socket must be given. */
export function optionWords(values: SocketValues, forUdp = false): Int32Array {
  const chosen = NAMES.filter((name) => name in values && !(forUdp && isOfConnection(name)));
  return Int32Array.from(
    chosen.flatMap((name) => [SOCKET_OPTIONS[name][0], SOCKET_OPTIONS[name][1], values[name] ?? 0]),
  );
}
