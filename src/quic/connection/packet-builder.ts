// Lays packets into a transmit buffer, one after another, and protects them.
import { Column, TAG_LENGTH } from "../../crypto/packet-protection.js";
import { Level } from "../../tls/handshake.js";
import { arenaOffset } from "../arena.js";
import { type Keys, newRows } from "../keys.js";
import { Flag } from "../recovery/sent-packets.js";
import { Writer } from "../wire/codec.js";
import { HeaderBit, MIN_PROTECTED, type PacketType, writeLongHeader } from "../wire/header.js";
import type { Core } from "./core.js";
import type { Path } from "./path.js";

/** The longest gap between skipped packet numbers. */
const MAX_SKIP_GAP = 1 << 16;

export function sealKeys(core: Core, level: Level): Keys | undefined {
  return level === Level.Application ? core.keys.seal : core.space(level).seal;
}

/** Frames are written to the builder itself, between `open` and `close`. One is reused for all. */
class PacketBuilder extends Writer {
  /** The `arenaOffset` of the buffer. */
  shift = -1;
  /** The packets closed so far, and where they end. */
  count = 0;
  length = 0;
  /** Where the open packet's frames start. */
  payloadStart = 0;
  private readonly rows = newRows();
  private level = Level.Initial;
  private numberOffset = 0;
  private fixedBit: number = HeaderBit.Fixed;

  begin(core: Core, buffer: Uint8Array): void {
    if (buffer !== this.bytes) {
      this.bytes = buffer;
      this.shift = arenaOffset(buffer);
    }
    this.count = this.length = 0;
    // RFC 9287. Until it is confirmed, the peer may not have its own parameters in force.
    const greased = core.confirmed && core.settings.grease && core.peer?.greaseQuicBit === true;
    this.fixedBit = greased ? core.surroundings.random.uint32() & HeaderBit.Fixed : HeaderBit.Fixed;
  }

  /** Writes the header of a packet that will end by `limit`. Opening another instead drops it. */
  open(core: Core, level: Level, path: Path, limit: number): void {
    const sent = core.space(level).sent;
    if (level === Level.Application && sent.next >= core.skipAt) {
      sent.skip(core.now);
      const gap = Math.min(4 * sent.next, MAX_SKIP_GAP);
      core.skipAt = sent.next + gap + (core.surroundings.random.uint32() % gap);
    }
    // RFC 9000 appendix A.2, but never one byte, which a little reordering would defeat.
    const unacknowledged = sent.next - sent.largestAcked;
    const numberLength = unacknowledged < 1 << 14 ? 2 : unacknowledged < 1 << 22 ? 3 : 4;
    const { bytes } = this;
    const id = path.peerId.bytes;
    this.level = level;
    this.at = this.length;
    this.end = limit - TAG_LENGTH;
    if (level === Level.Application) {
      let at = this.at;
      bytes[at++] =
        this.fixedBit | (core.spin ? HeaderBit.Spin : 0) | (core.keys.sealPhase << 2) | (numberLength - 1);
      for (let i = 0; i < id.length; i++) bytes[at++] = id[i];
      this.at = at;
    } else {
      const version = level === Level.EarlyData ? core.firstVersion : core.version;
      writeLongHeader(
        this,
        version,
        level as number as PacketType,
        numberLength - 1,
        id,
        core.localIds.first,
      );
      if (level === Level.Initial) this.varint(core.token.length).append(core.token);
      this.at += 2;
    }
    this.numberOffset = this.at;
    for (let i = numberLength - 1; i >= 0; i--) bytes[this.at++] = sent.next >>> (8 * i);
    this.payloadStart = this.at;
  }

  get isEmpty(): boolean {
    return this.at === this.payloadStart;
  }

  /** Fills the rest of the open packet with PADDING. */
  pad(): void {
    this.zeros(this.room);
  }

  /** Ends the open packet, and counts it as sent. */
  close(core: Core, path: Path, flags: number): void {
    const { level, numberOffset, rows, length: start } = this;
    const sent = core.space(level).sent;
    while (this.at + TAG_LENGTH - numberOffset < MIN_PROTECTED) this.uint8(0);
    const end = this.at + TAG_LENGTH;
    if (level !== Level.Application) {
      this.bytes[numberOffset - 2] = 0x40 | ((end - numberOffset) >> 8);
      this.bytes[numberOffset - 1] = end - numberOffset;
    }
    const row = this.count++ * Column.Count;
    rows[row + Column.Start] = start;
    rows[row + Column.NumberOffset] = numberOffset;
    rows[row + Column.End] = end;
    rows[row + Column.Number] = sent.next;
    this.length = end;

    const size = end - start;
    core.surroundings.qlog?.packet(
      core.now,
      "sent",
      sent.next,
      this.bytes.subarray(start, end),
      numberOffset - start,
    );
    core.recovery.onSent(sent, flags, size, core.now);
    if (flags & Flag.Eliciting) core.liveness.onElicitingSent(core.now);
    core.stats.packetsSent++;
    core.stats.bytesSent += size;
    path.sent += size;
  }

  /** Protects the packet that was last closed. */
  sealLast(keys: Keys): void {
    keys.sealOne(this.bytes, this.rows, this.count - 1);
  }

  sealAll(keys: Keys): void {
    keys.packet.seal(keys.header, this.bytes, this.rows, this.count);
  }
}

export const builder = new PacketBuilder();
