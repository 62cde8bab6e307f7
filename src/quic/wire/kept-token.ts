// An address token as the application keeps it: with the QUIC version that it belongs to (RFC 9369 section 5).
// Layout: a mark of four bytes, whose last is the format's version; the QUIC version; the server's bytes.
import { EMPTY, sameBytes, uint32At, Writer } from "./codec.js";

/** A longer token would leave an Initial packet no room for the ClientHello. */
export const MAX_TOKEN = 768;
const MARK = Uint8Array.of(0x71, 0x74, 0x6b, 1);
const LABEL_LENGTH = MARK.length + 4;

export function keepToken(token: Uint8Array, version: number): Uint8Array {
  return new Writer(new Uint8Array(LABEL_LENGTH + token.length))
    .append(MARK)
    .uint32(version)
    .append(token)
    .written();
}

/** Undefined for the server's bytes alone. */
export function versionOfToken(kept: Uint8Array = EMPTY): number | undefined {
  const labelled = kept.length > LABEL_LENGTH && sameBytes(MARK, kept.subarray(0, MARK.length));
  return labelled ? uint32At(kept, MARK.length) : undefined;
}

/** What an Initial packet of `version` carries. A token without a label is taken to fit. */
export function tokenFor(version: number, kept: Uint8Array = EMPTY): Uint8Array {
  const own = versionOfToken(kept);
  const token = own === undefined ? kept : kept.subarray(LABEL_LENGTH);
  return (own ?? version) === version && token.length <= MAX_TOKEN ? token : EMPTY;
}
