// What is left of a connection after its end: its last words, and how long to stay (RFC 9000 section 10.2).
import { Level } from "../../tls/handshake.js";
import { type QuicError, TransportCode } from "../errors.js";
import type { Transmit } from "../transmit.js";
import type { Writer } from "../wire/codec.js";
import { Frame } from "../wire/frames.js";
import { BASE_DATAGRAM } from "../wire/header.js";
import type { Core } from "./core.js";
import { builder, sealKeys } from "./packet-builder.js";
import type { Path } from "./path.js";

const MAX_REASON = 512;

/** Before 1-RTT, an application's code and reason must not show (section 10.2.3). */
export function writeClose(writer: Writer, error: QuicError, level: Level): void {
  const hidden = error.application && level !== Level.Application;
  // The message of a TLS or internal error is for our log; that of a protocol fault helps the peer's author.
  const said = error.kind === "fault" && error.cause === undefined ? error.message : error.reason;
  const reason = Buffer.from(hidden ? "" : said).subarray(0, level === Level.Application ? MAX_REASON : 100);
  if (error.application && !hidden) writer.uint8(Frame.ApplicationClose).varint(error.code);
  else
    writer
      .uint8(Frame.TransportClose)
      .varint(hidden ? TransportCode.Application : error.code)
      .varint(0);
  writer.varint(reason.length).append(reason);
}

export class Closing {
  /** When the connection can be forgotten. */
  readonly deadline: number;
  private readonly path: Path;
  private readonly datagram: Uint8Array | undefined;
  private due = true;
  private arrivals = 0;

  /** `scratch` is a buffer to build in. */
  constructor(core: Core, error: QuicError, scratch: Uint8Array) {
    const speaks =
      error.kind === "local" || error.kind === "fault" || (error.kind === "timeout" && error.reason !== "");
    this.path = core.paths.active.addressProven ? core.paths.active : core.paths.settled;
    this.datagram = speaks ? this.build(core, error, scratch) : undefined;
    // An address that was never proven has no claim on our memory.
    const lingers = this.path.addressProven && (speaks || error.kind === "peer");
    this.deadline = core.now + (lingers ? 3 * core.probeTimeout() : 0);
  }

  /** The close is repeated for the first, second, fourth, eighth datagram, and so on. */
  onDatagram(): void {
    this.arrivals++;
    this.due ||= (this.arrivals & (this.arrivals - 1)) === 0;
  }

  send(transmit: Transmit): boolean {
    const { datagram, due } = this;
    this.due = false;
    return due && datagram !== undefined && transmit.hold(datagram, this.path.route);
  }

  /** We cannot know which keys the peer has, so the close goes under each that we have. */
  private build(core: Core, error: QuicError, scratch: Uint8Array): Uint8Array | undefined {
    const budget = this.path.budget;
    const levels = [Level.Initial, Level.Handshake, Level.Application].filter(
      (level) => sealKeys(core, level) !== undefined && (level !== Level.Application || core.complete),
    );
    builder.begin(core, scratch);
    for (const [index, level] of levels.entries()) {
      builder.open(core, level, this.path, builder.length + BASE_DATAGRAM);
      writeClose(builder, error, level);
      if (core.isClient && levels[0] === Level.Initial && index === levels.length - 1) {
        builder.zeros(Math.max(0, builder.room - builder.length));
      }
      builder.close(core, this.path, 0);
      const keys = sealKeys(core, level);
      if (keys) builder.sealLast(keys);
    }
    return builder.length > 0 && builder.length <= budget
      ? new Uint8Array(scratch.subarray(0, builder.length))
      : undefined;
  }
}
