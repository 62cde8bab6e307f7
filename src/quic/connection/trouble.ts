// What a connection makes of the network's reports. As in TCP, most end a handshake, and an established
// connection outlasts them.
import { type CloseKind, QuicError, type Report, type Trouble } from "../errors.js";
import type { Transmit } from "../transmit.js";
import { BASE_DATAGRAM, HeaderBit } from "../wire/header.js";
import type { Core } from "./core.js";

const OUTCOMES: Readonly<Record<Report, readonly [CloseKind, string]>> = {
  refused: ["refused", "nothing listens on the peer's UDP port"],
  rejected: ["blocked", "a firewall on the way refuses UDP to the peer"],
  prohibited: ["blocked", "a firewall refuses UDP to the peer"],
  dropped: ["blocked", "this host's firewall drops UDP to the peer"],
  unreachable: ["unreachable", "there is no route to the peer"],
  "too-big": [
    "mtu",
    `the path's MTU is too small for QUIC, which needs UDP payloads of ${BASE_DATAGRAM} bytes`,
  ],
};
/** One "too big" proves nothing (RFC 9000 section 14.2.1), so a handshake ends only if that goes on this long. */
const TOO_BIG_PATIENCE = 2000;
/** After this many probe timeouts in a row, the peer counts as silent. */
const SILENT_AFTER = 3;
/** Any path carries this, and it is long enough to be answered with a stateless reset. */
const SMALL_DATAGRAM = 64;

export function errorFor(report: Report): QuicError {
  return new QuicError(...OUTCOMES[report], { cause: report });
}

function note(core: Core, trouble: Trouble): void {
  if (core.liveness.trouble === trouble) return;
  core.liveness.trouble = trouble;
  core.liveness.troubleSince = core.now;
  core.emit((handler) => handler.onTrouble?.(trouble));
}

export function onReport(core: Core, report: Report): void {
  const { liveness, now } = core;
  // Probes of the MTU draw these, and their loss tells all that is needed.
  if (report === "too-big" && core.complete) return;
  note(core, report);
  let final = false;
  if (core.isClient && !core.heardPeer) {
    final = report === "too-big" ? now - liveness.troubleSince >= TOO_BIG_PATIENCE : report !== "dropped";
  } else if (report === "refused") {
    core.recovery.onSignOfLife();
    core.surroundings.wake();
    final = liveness.onRefused(now, core.probeTimeout());
  }
  if (final) core.end(errorFor(report));
}

/** An authentic packet has come. The peer may still not be hearing ours. */
export function onHeard(core: Core): void {
  core.recovery.onSignOfLife();
  if (core.recovery.backoff < SILENT_AFTER) core.liveness.trouble = undefined;
  else note(core, "silent");
}

export function onProbeTimeout(core: Core): void {
  if (core.recovery.backoff < SILENT_AFTER) return;
  if (core.liveness.trouble === undefined) note(core, "silent");
  core.smallProbeDue = core.isClient && !core.heardPeer;
}

/** A path may drop large datagrams without a word. A server answers a stray small one, which shows that. */
export function sendSmallProbe(core: Core, transmit: Transmit): boolean {
  const datagram = core.surroundings.random.bytes(SMALL_DATAGRAM);
  datagram[0] = (datagram[0] & ~HeaderBit.Long) | HeaderBit.Fixed;
  core.smallProbeDue = false;
  return transmit.hold(datagram, core.paths.active.route);
}

/** A datagram that belongs to no connection has come from the peer's address. */
export function onStray(core: Core): void {
  if (core.isClient && !core.heardPeer && core.recovery.timeouts >= SILENT_AFTER) note(core, "too-big");
}

/** The cause of a handshake's time-out, if one is known. */
export function causeOfTimeout(core: Core): Report | undefined {
  const { trouble } = core.liveness;
  if (!core.isClient || core.complete) return undefined;
  if (trouble === "dropped" || trouble === "too-big") return trouble;
  // A server's first flight fills its datagrams, and its ACKs show by their numbers that it has sent more.
  const missed = core.initial.received.largest >= core.stats.packetsReceived;
  return missed && core.largestReceived < BASE_DATAGRAM ? "too-big" : undefined;
}
