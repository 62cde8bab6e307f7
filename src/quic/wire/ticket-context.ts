// What a TLS ticket remembers for QUIC: the version, and the server's limits (RFC 9000 section 7.4.1).
// Layout: the format's version in one byte, the QUIC version in four, then transport parameters.
import type { PeerLimits } from "../api.js";
import { uint32At, Writer } from "./codec.js";
import { DEFAULT_PARAMETERS, decodeParameters, encodeParameters, type Parameters } from "./parameters.js";

const FORMAT = 1;
const REMEMBERED = [
  "activeConnectionIdLimit",
  "initialMaxData",
  "initialMaxStreamDataBidiLocal",
  "initialMaxStreamDataBidiRemote",
  "initialMaxStreamDataUni",
  "initialMaxStreamsBidi",
  "initialMaxStreamsUni",
  "maxDatagramFrameSize",
] as const;

export function ticketContextFor(limits: Partial<PeerLimits>, version: number): Uint8Array {
  const kept = Object.fromEntries(REMEMBERED.map((name) => [name, limits[name] ?? DEFAULT_PARAMETERS[name]]));
  const encoded = encodeParameters({ ...DEFAULT_PARAMETERS, ...kept });
  return new Writer(new Uint8Array(5 + encoded.length))
    .uint8(FORMAT)
    .uint32(version)
    .append(encoded)
    .written();
}

export function versionOfTicket(context: Uint8Array): number | undefined {
  return context.length >= 5 && context[0] === FORMAT ? uint32At(context, 1) : undefined;
}

/** Undefined if the context is damaged, or from another QUIC version (RFC 9369 section 5). */
export function rememberedLimits(context: Uint8Array, version: number): Parameters | undefined {
  if (versionOfTicket(context) !== version) return undefined;
  try {
    return decodeParameters(context.subarray(5), "server");
  } catch {
    return undefined;
  }
}

/** Whether 0-RTT data that kept within `remembered` also keeps within `current`. */
export function coversLimits(current: PeerLimits, remembered: PeerLimits): boolean {
  return REMEMBERED.every((name) => current[name] >= remembered[name]);
}
