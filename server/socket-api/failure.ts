// Why a connection ended, as a program is told.
import { constants } from "node:os";
import { type Address, type QuicError, TransportCode } from "../../src/core.js";
import { Alert, isAuthenticationAlert } from "../../src/stack.js";
import { type Diagnosis, diagnoseClose, diagnosis, isLackOfProgress } from "../peers/failures.js";
import type { Identity } from "../trust/identity.js";

const { errno } = constants;
const CHECK_PEER = "see what the peer's program reports";

/** Bytes that bypassed the hook belong to no stream. To carry on would lose them silently. */
export const STRAY_BYTES = diagnosis(
  "lost",
  "a program wrote to a QUIC socket with a call that the hook cannot see",
  "use send, sendmsg or write, and neither stdio nor splice",
);

export const BROKEN_LANE = diagnosis(
  "lost",
  "a program wrote over the memory that its QUIC socket shares with the server",
  "look for a stray pointer in the program",
);

export const CLIENT_GONE = diagnosis(
  "lost",
  "the client closed its port during the handshake",
  "accept the next connection",
);

export const OUT_OF_MEMORY = diagnosis(
  "lost",
  "the connection was ended to free memory",
  "read what arrives, or raise --max-peer-memory and --max-memory",
);

/** Undefined for an orderly end. */
export function diagnoseEnd(
  error: QuicError,
  remote: Address,
  own: Identity,
  wasEstablished: boolean,
  isServer: boolean,
): Diagnosis | undefined {
  const { kind, alert, application, code, message } = error;
  if (kind === "local") return undefined;
  if (
    kind === "peer" &&
    (application || code === TransportCode.NoError || code === TransportCode.Application)
  ) {
    return wasEstablished ? undefined : diagnosis("lost", "the peer closed during the handshake", CHECK_PEER);
  }
  if (isLackOfProgress(error))
    return diagnosis("no-answer", message, "raise the server's --progress-timeout");
  if (kind === "timeout" && wasEstablished) {
    const mend = "set keepalive_probe_interval, or a longer max_idle_timeout";
    return diagnosis("no-answer", "the connection was idle for too long", mend);
  }
  if (alert === Alert.NoApplicationProtocol) {
    return diagnosis("incompatible", message, "give both sides an ALPN name in common, or neither any");
  }
  if (kind === "version" || (!isAuthenticationAlert(alert) && (alert !== undefined || kind === "fault"))) {
    return { ...diagnosis("incompatible", message, CHECK_PEER), errno: errno.EPROTO };
  }
  const found = diagnoseClose(error, remote, own);
  if (!isServer || found.kind !== "they-distrust") return found;
  // The fix depends on the address or name that the client dialled, which only it knows.
  const mend = "`quicify status` on that host names the cause and the fix";
  return { ...found, cause: `the client at ${remote.host} does not trust this host`, mend };
}
