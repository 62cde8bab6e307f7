// A connection on a socket that others share: what its own datagrams carry, and how they are routed.
import { loadAddon } from "../addon/load.js";
import { type Address, isIPv6 } from "../quic/address.js";
import type { Connection } from "../quic/api.js";
import { drivers } from "./migration.js";

const addon = loadAddon<{ udpAllows(marks: Int32Array): number }>();

/** Each is named after its socket option. Zero leaves the choice to the socket, but for the first two. */
export interface Marks {
  readonly tos: number;
  readonly trafficClass: number;
  readonly ttl: number;
  readonly hopLimit: number;
  readonly mark: number;
  readonly priority: number;
  /** The index of the interface to send by. */
  readonly device: number;
}

/** As marks_t in src/addon/udp.c. */
function marksToWords(marks: Partial<Marks>): Int32Array {
  const { tos = 0, trafficClass = 0, ttl = 0, hopLimit = 0, mark = 0, priority = 0, device = 0 } = marks;
  return Int32Array.of(tos, trafficClass, ttl, hopLimit, mark, priority, device);
}

/** Whether this process may send such datagrams. A mark takes a privilege, and a priority Linux 6.14. */
export function canMark(marks: Partial<Marks>): boolean {
  return addon.udpAllows(marksToWords(marks)) === 1;
}

export function setMarks(connection: Connection, marks: Marks): void {
  const driver = drivers.get(connection);
  if (!driver) return;
  driver.marks ??= new WeakMap();
  driver.marks.set(connection, marksToWords(marks));
}

/** Whether the connection's endpoint has a socket for that address already. */
export function isServedAt(connection: Connection, address: Address): boolean {
  const own = drivers.get(connection)?.socketAt(address)?.address;
  return own !== undefined && (own.host === "::" || isIPv6(own) === isIPv6(address));
}
