// Decides what a connection sends next: a path probe, a datagram of the handshake, or a batch.
import { Level } from "../../tls/handshake.js";
import type { Keys } from "../keys.js";
import { Flag } from "../recovery/sent-packets.js";
import { Ecn, MAX_BATCH_BYTES, MAX_SEGMENTS, type Transmit } from "../transmit.js";
import { Frame } from "../wire/frames.js";
import { BASE_DATAGRAM } from "../wire/header.js";
import type { Core } from "./core.js";
import { builder, sealKeys } from "./packet-builder.js";
import type { Path } from "./path.js";
import { hasEliciting, writeAck, writeEliciting } from "./send-frames.js";
import { sendSmallProbe } from "./trouble.js";

const LEVELS = [Level.Initial, Level.EarlyData, Level.Handshake, Level.Application];
/** Room for a short header, a tag and a path frame. */
const LEAST_PROBE = 56;
/** Room for a long header, a tag and an ACK frame. */
const LEAST_PACKET = 160;
/** A packet this near to full is padded, since only the last of a batch may be short. */
const PAD_UP_TO = 32;

/** Whether the amplification limit stops all but path probes (RFC 9000 section 8). */
export function isBlocked({ paths, confirmed }: Core): boolean {
  return confirmed ? !paths.active.addressProven : paths.active.budget < BASE_DATAGRAM;
}

/** Returns whether it filled `transmit`. */
export function sendPackets(core: Core, transmit: Transmit): boolean {
  const keys = core.keys.seal;
  core.recovery.flight.pacedUntil = Infinity;
  const probed = keys && core.paths.withProbe(LEAST_PROBE);
  if (keys && probed) return sendPathProbe(core, transmit, keys, probed);
  if (isBlocked(core)) return false;
  if (!core.confirmed)
    return sendCoalesced(core, transmit) || (core.smallProbeDue && sendSmallProbe(core, transmit));
  // Updating the keys needs an ACK, which a side that sends only ACKs must ask for.
  if (!core.keys.keepFresh(core.settings.keyUpdatePackets))
    core.pingDue ||= core.application.sent.elicitingCount === 0;
  return core.keys.seal !== undefined && sendBatch(core, transmit, core.keys.seal);
}

function finish(transmit: Transmit, path: Path, segmentSize: number, ecn: Ecn): boolean {
  return transmit.describe(builder.length, Math.min(segmentSize, builder.length), path.route, ecn);
}

/** Path probes have their own timer, and stay out of the congestion window (RFC 9000 section 9.4). */
function sendPathProbe(core: Core, transmit: Transmit, keys: Keys, path: Path): boolean {
  const fullSize = path.budget >= BASE_DATAGRAM;
  builder.begin(core, transmit.buffer);
  builder.open(core, Level.Application, path, Math.min(path.budget, BASE_DATAGRAM));
  path.writeProbe(builder, core.surroundings.random, fullSize, core.now);
  if (fullSize) builder.pad();
  builder.close(core, path, 0);
  builder.sealAll(keys);
  return finish(transmit, path, BASE_DATAGRAM, Ecn.None);
}

/** One datagram with a packet of each level that has something to say (RFC 9000 section 12.2). */
function sendCoalesced(core: Core, transmit: Transmit): boolean {
  const path = core.paths.active;
  const flight = core.recovery.flight;
  const mayElicit = (level: Level): boolean => {
    if (core.space(level).sent.probes > 0) return true;
    if (!hasEliciting(core, level)) return false;
    // The handshake is short and urgent. Data may fill a whole window, and is paced.
    return level === Level.Initial || level === Level.Handshake
      ? flight.room > 0
      : flight.allowance(core.now) > 0;
  };
  const levels = LEVELS.filter((level) => {
    const urgent = level !== Level.EarlyData && core.space(level).received.urgent;
    return sealKeys(core, level) !== undefined && (urgent || mayElicit(level));
  });

  builder.begin(core, transmit.buffer);
  let padded = false;
  for (const [index, level] of levels.entries()) {
    const keys = sealKeys(core, level);
    if (!keys) continue;
    const elicit = mayElicit(level);
    builder.open(core, level, path, BASE_DATAGRAM);
    writeAck(core, level);
    const flags = elicit ? writeEliciting(core, level, true) : 0;
    const last = index === levels.length - 1 || builder.room < LEAST_PACKET;
    if (builder.isEmpty && !(padded && last)) continue;
    padded ||= level === Level.Initial && (core.isClient || flags !== 0);
    if (last && padded) builder.pad();
    builder.close(core, path, flags);
    builder.sealLast(keys);
    if (level === Level.Handshake && core.isClient) core.discard(core.initial);
    if (last) break;
  }
  if (builder.count > 0) return finish(transmit, path, BASE_DATAGRAM, Ecn.None);
  if (flight.pacedUntil === Infinity) flight.onIdle();
  return false;
}

function sendBatch(core: Core, transmit: Transmit, keys: Keys): boolean {
  const { recovery, now } = core;
  const { flight } = recovery;
  const { sent, received } = core.application;
  const path = core.paths.active;
  // A probe is small enough for any path, so that its ACK shows whether only large packets vanish.
  const probing = sent.probes > 0;
  const size = probing ? BASE_DATAGRAM : flight.datagramSize;
  let allowed = 0;
  if (probing) allowed = 1;
  else if (hasEliciting(core, Level.Application)) allowed = flight.allowance(now);
  else flight.onIdle();

  const probeSize = probing ? 0 : recovery.mtu.nextProbe(now, core.streams.hasData);
  if (probeSize > 0 && flight.room > 0) return sendMtuProbe(core, transmit, keys, probeSize);
  if (allowed === 0 && !received.urgent) return false;

  // A lost ACK goes unnoticed, so a path that drops marked packets must have none to drop.
  const marks = allowed > 0 && !probing ? recovery.ecn.allowance(now) : 0;
  const marking = marks > 0;
  const mark = marking ? Flag.EcnMarked : 0;
  const most = Math.max(
    1,
    Math.min(allowed, marks || Infinity, MAX_SEGMENTS, Math.floor(MAX_BATCH_BYTES / size)),
  );
  builder.begin(core, transmit.buffer);
  for (let full = true; ; full = false) {
    builder.open(core, Level.Application, path, builder.length + size);
    if (full) writeAck(core, Level.Application);
    const flags = allowed > 0 ? writeEliciting(core, Level.Application, full || core.streams.hasControl) : 0;
    if (builder.isEmpty) break;
    const more =
      builder.count + 1 < most &&
      builder.room <= PAD_UP_TO &&
      (core.streams.hasData || core.datagrams.pending);
    if (more && builder.room > 0) builder.pad();
    builder.close(core, path, flags | mark);
    if (!more) break;
  }
  if (builder.count === 0) return false;
  builder.sealAll(keys);
  return finish(transmit, path, size, marking ? Ecn.Ect0 : Ecn.None);
}

function sendMtuProbe(core: Core, transmit: Transmit, keys: Keys, size: number): boolean {
  const path = core.paths.active;
  builder.begin(core, transmit.buffer);
  builder.open(core, Level.Application, path, size);
  builder.uint8(core.ackFrequency.enabled ? Frame.ImmediateAck : Frame.Ping).pad();
  builder.close(core, path, Flag.Eliciting | Flag.MtuProbe);
  builder.sealAll(keys);
  core.recovery.mtu.onProbeSent(core.now);
  return finish(transmit, path, size, Ecn.None);
}
