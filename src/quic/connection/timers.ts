// Every deadline of an open connection, and what happens at each.
import { QuicError } from "../errors.js";
import type { Core } from "./core.js";
import { isBlocked } from "./send-packets.js";
import { causeOfTimeout, errorFor, onProbeTimeout } from "./trouble.js";

function handshakeDeadline(core: Core): number {
  return core.confirmed ? Infinity : core.liveness.started + core.settings.handshakeTimeout;
}

/** While a packet is in flight, the probe timeout does the job. */
function keepAliveDeadline(core: Core): number {
  const inUse = core.streams.count > 0 || core.settings.keepAliveWhenUnused;
  const quiet = core.confirmed && !core.pingDue && core.application.sent.elicitingCount === 0;
  return inUse && quiet ? core.liveness.keepAliveDeadline(core.settings) : Infinity;
}

function idleDeadline(core: Core): number {
  return core.liveness.idleDeadline(core.settings, core.probeTimeout());
}

/** The 0-RTT keys have served any late packet by then (RFC 9001 section 4.9.3). */
function earlyKeysDeadline(core: Core): number {
  return core.application.open === undefined ? Infinity : core.confirmedAt + 3 * core.probeTimeout();
}

/** Takes note of any progress. */
function progressDeadline(core: Core): number {
  const { progressTimeout } = core.settings;
  if (progressTimeout === 0 || !core.confirmed) return Infinity;
  const { sent, consumed } = core.streams.flow;
  return core.liveness.progress.look(sent + consumed + core.datagrams.count, core.now, progressTimeout);
}

export function nextDeadline(core: Core): number {
  const { recovery } = core;
  return Math.min(
    recovery.deadline(isBlocked(core)),
    recovery.flight.pacedUntil,
    core.application.received.deadline,
    core.keys.deadline,
    core.paths.deadline,
    core.streams.deadline,
    handshakeDeadline(core),
    keepAliveDeadline(core),
    idleDeadline(core),
    earlyKeysDeadline(core),
    progressDeadline(core),
  );
}

export function runTimers(core: Core): void {
  const { now, recovery } = core;
  const seconds = (since: number): string => `${((now - since) / 1000).toFixed(1)} s`;
  if (now >= handshakeDeadline(core)) {
    const what = core.heardPeer ? "the handshake did not finish" : "the peer did not answer";
    const cause = causeOfTimeout(core);
    core.end(
      cause ? errorFor(cause) : new QuicError("timeout", `${what} in ${seconds(core.liveness.started)}`),
    );
  } else if (now >= idleDeadline(core)) {
    core.end(new QuicError("timeout", `the peer was silent for ${seconds(core.liveness.lastReceived)}`));
  } else if (now >= progressDeadline(core)) {
    const message = `nothing was sent or read for ${seconds(core.liveness.progress.since)}`;
    core.end(new QuicError("timeout", message, { reason: "no progress" }));
  }
  if (now >= keepAliveDeadline(core)) {
    core.pingDue = true;
    recovery.application.shrink();
  }
  if (now >= recovery.deadline(isBlocked(core))) {
    if (recovery.onTimer(now, core.handshakeSpace.seal ? recovery.handshake : recovery.initial)) {
      core.stats.repeated ||= core.isClient && !core.heardPeer;
      // A server that has finished reads no Handshake packet, so only this can show it that a NAT has moved us.
      if (core.complete && !core.confirmed) recovery.application.probes = 1;
      onProbeTimeout(core);
    }
  }
  core.application.received.onTimer(now);
  core.keys.onTimer(now);
  core.paths.onTimer(now);
  if (now >= earlyKeysDeadline(core)) core.application.dropKeys();
}
