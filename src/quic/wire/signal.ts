import { WIDE_ZERO } from "../wide.js";
import type { Writer } from "./codec.js";
import { type Frame, type FrameLog, type FrameOwner, SMALL_FRAME } from "./frames.js";

/** A frame of one number, such as MAX_DATA, whose latest value must reach the peer. */
export class Signal implements FrameOwner {
  pending = false;
  private value = WIDE_ZERO - 1;

  constructor(private readonly type: Frame) {}

  /** The same value is not sent twice, unless it was lost. */
  set(value: number): void {
    this.pending ||= value !== this.value;
    this.value = value;
  }

  write(writer: Writer, log: FrameLog): void {
    if (!this.pending || writer.room < SMALL_FRAME) return;
    this.pending = false;
    writer.uint8(this.type).varint(this.value);
    log.record(this, this.type, this.value, 0);
  }

  settle(_type: Frame, value: number, _b: number, acked: boolean): void {
    if (!acked && value === this.value) this.pending = true;
  }
}
