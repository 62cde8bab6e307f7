// `--alpn none` follows poem-quicly, where a socket lasts exactly as long as its connection. That peer sends no
// FIN and ignores ours, ignores RESET_STREAM, and dies of STOP_SENDING.
import type { Connection, GroupName } from "../../src/core.js";
import { StreamCode } from "./api.js";
import { CloseCode } from "./wire.js";

/** Stands for clients that offer no ALPN. No protocol can have an empty name (RFC 7301 section 3.1). */
export const NO_ALPN = "";

/**
 * poem-quicly accepts at a client's first packet, and dies if its program writes before the ClientHello has been
 * answered. So the hello must fit in one packet, with a share in the one group that it has.
 */
export const NO_ALPN_GROUPS: readonly GroupName[] = ["p256", "x25519mlkem768", "x25519", "p384", "p521"];

export function followPoem(connection: Connection): void {
  connection.closeEndsStreams = connection.presumesStream = true;
}

/** Ends a socket whose stream would be reset with `code`. Only one that was closed and delivered ends cleanly. */
export function endByClosing(connection: Connection, code: StreamCode): void {
  connection.close(code === StreamCode.Forgotten ? CloseCode.Done : CloseCode.Reset);
}
