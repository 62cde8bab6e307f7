// What the kernel's errors say of a datagram.
import { constants } from "node:os";
import type { Report } from "../quic/errors.js";

const { EACCES, ECONNREFUSED, EHOSTUNREACH, EMSGSIZE, ENETUNREACH, ENOBUFS, ENOMEM, ENOPROTOOPT, EPERM } =
  constants.errno;
/** ICMP's codes for a network, a host and a packet that are "administratively prohibited". */
const PROHIBITED = [9, 10, 13];

/** For an ICMP error, which the peer's own host may have sent. */
export function reportOfIcmp(errno: number, code: number, fromPeer: boolean): Report | undefined {
  if (errno === ECONNREFUSED) return fromPeer ? "refused" : "rejected";
  if (errno === EMSGSIZE) return "too-big";
  // IPv6's prohibitions arrive as EACCES.
  if (errno === EACCES || errno === ENOPROTOOPT) return "prohibited";
  if (errno !== EHOSTUNREACH && errno !== ENETUNREACH) return undefined;
  return PROHIBITED.includes(code) ? "prohibited" : "unreachable";
}

/** For a send that failed. A full queue is only loss, and a refusal is about some earlier datagram. */
export function reportOfSend(errno: number): Report | undefined {
  if (errno === ENOBUFS || errno === ENOMEM || errno === ECONNREFUSED) return undefined;
  if (errno === EPERM) return "dropped";
  return errno === EMSGSIZE ? "too-big" : "unreachable";
}
