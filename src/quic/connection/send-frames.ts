// What goes into a packet, in order of urgency.
import { Level } from "../../tls/handshake.js";
import { Flag } from "../recovery/sent-packets.js";
import { Frame } from "../wire/frames.js";
import type { Core } from "./core.js";
import { builder } from "./packet-builder.js";

function hasControl(core: Core): boolean {
  return (
    core.pingDue ||
    core.announcements.pending ||
    core.localIds.pending ||
    core.peerIds.pending ||
    core.ackFrequency.pending ||
    core.application.crypto.hasData
  );
}

/** Whether there are frames that ask for an ACK, and so need room in the window. */
export function hasEliciting(core: Core, level: Level): boolean {
  if (level === Level.Initial || level === Level.Handshake) return core.space(level).crypto.hasData;
  const { streams } = core;
  return (
    streams.hasData ||
    streams.hasControl ||
    core.datagrams.pending ||
    (level === Level.Application && hasControl(core))
  );
}

export function writeAck(core: Core, level: Level): void {
  const { received, sent } = core.space(level);
  if (level === Level.EarlyData || !(received.hasNews || received.urgent)) return;
  received.write(
    builder,
    sent,
    core.now,
    level === Level.Application ? (core.local?.ackDelayExponent ?? 3) : 3,
  );
}

function writeControl(core: Core): void {
  const { sent, crypto } = core.application;
  if (core.announcements.pending) core.announcements.write(builder, sent);
  if (core.localIds.pending) core.localIds.write(builder, sent);
  if (core.peerIds.pending) core.peerIds.write(builder, sent);
  core.ackFrequency.write(builder, sent);
  crypto.write(builder, sent);
}

/**
 * Writes frames that ask for an ACK, and returns Flag.Eliciting if there were any. With `full` false, only
 * STREAM frames are considered, which is all that the later packets of a bulk batch have.
 */
export function writeEliciting(core: Core, level: Level, full: boolean): number {
  const { sent, crypto } = core.space(level);
  const { streams, datagrams } = core;
  const { flight } = core.recovery;
  const start = builder.at;
  if (builder.room < 2) return 0;
  if (level === Level.Initial || level === Level.Handshake) {
    // Both probes carry the flight, because either may be lost.
    if (sent.probes > 0 && !crypto.hasData) core.recovery.resend(sent, Infinity);
    if (sent.probes > 0 && !crypto.hasData) builder.uint8(Frame.Ping);
    crypto.write(builder, sent);
    return builder.at > start ? Flag.Eliciting : 0;
  }
  const early = level === Level.EarlyData;
  if (full) {
    if (!early && (sent.probes > 0 || core.pingDue)) {
      builder.uint8(core.ackFrequency.enabled ? Frame.ImmediateAck : Frame.Ping);
      core.pingDue = false;
    }
    if (!early) writeControl(core);
    if (streams.hasControl) streams.writeControl(builder, sent, core.now, flight.rtt.forCredit);
  }
  if (datagrams.pending) {
    datagrams.write(builder, datagrams.maxSize(flight.datagramSize, early));
    if (!datagrams.pending) core.emit((handler) => handler.onDatagramsSent?.());
  }
  // Streams would fill every packet, and a datagram that needs a whole one would never go.
  if (!datagrams.pending) {
    const before = streams.flow.sent;
    streams.writeData(builder, builder.shift, sent);
    if (early) core.stats.earlyBytes += streams.flow.sent - before;
  }
  return builder.at > start ? Flag.Eliciting : 0;
}
