// The connection IDs that the peer gives us to send to (RFC 9000 section 5.1.2).
import { timingSafeEqual } from "node:crypto";
import { fault, TransportCode } from "../errors.js";
import { Ranges } from "../ranges.js";
import { type Reader, sameBytes, type Writer } from "../wire/codec.js";
import { Frame, type FrameLog, type FrameOwner, SMALL_FRAME } from "../wire/frames.js";
import { MAX_ID_LENGTH, RESET_TOKEN_LENGTH } from "../wire/header.js";

export interface PeerId {
  readonly sequence: number;
  /** Only the first changes, during the handshake. */
  bytes: Uint8Array;
  resetToken: Uint8Array | undefined;
  used: boolean;
  retired: boolean;
}

/** Retirements that the peer has yet to acknowledge, and gaps among all that were retired. */
const MAX_RETIRING = 64;

export class PeerIds implements FrameOwner {
  readonly first: PeerId;
  /** Those not retired, in order. */
  ids: PeerId[];
  private readonly retired = new Ranges();
  private readonly unacknowledged = new Set<number>();
  private readonly unsent = new Set<number>();
  private retireBefore = 0;

  constructor(bytes: Uint8Array) {
    this.first = { sequence: 0, bytes, resetToken: undefined, used: true, retired: false };
    this.ids = [this.first];
  }

  get pending(): boolean {
    return this.unsent.size > 0;
  }

  /** An ID that no path has used. A peer that goes without IDs has the same empty one for all. */
  take(sequence?: number): PeerId | undefined {
    if (this.first.bytes.length === 0) return this.first;
    const id = this.ids.find((found) => (sequence === undefined ? !found.used : found.sequence === sequence));
    if (id) id.used = true;
    return id;
  }

  add(sequence: number, bytes: Uint8Array, resetToken: Uint8Array): void {
    const known = this.ids.find((id) => id.sequence === sequence || sameBytes(id.bytes, bytes));
    if (known && (known.sequence !== sequence || !sameBytes(known.bytes, bytes))) {
      throw fault(
        TransportCode.ProtocolViolation,
        "the peer issued a connection ID twice, in different ways",
      );
    }
    if (known || this.retired.has(sequence)) return;
    this.ids.push({ sequence, bytes, resetToken, used: false, retired: false });
    this.ids.sort((a, b) => a.sequence - b.sequence);
  }

  /** Reads NEW_CONNECTION_ID. `limit` is how many we said that we would keep. */
  read(reader: Reader, limit: number): void {
    const sequence = reader.varint();
    const retireBefore = reader.varint();
    const bytes = reader.copy(reader.uint8());
    const resetToken = reader.copy(RESET_TOKEN_LENGTH);
    if (bytes.length === 0 || bytes.length > MAX_ID_LENGTH || retireBefore > sequence) {
      throw fault(TransportCode.FrameEncoding, "a NEW_CONNECTION_ID frame is not valid");
    }
    if (this.first.bytes.length === 0 || !Number.isSafeInteger(sequence + 1)) {
      throw fault(TransportCode.ProtocolViolation, "the peer issued a connection ID that it may not");
    }
    this.add(sequence, bytes, resetToken);
    this.retireAllBefore(retireBefore);
    if (this.ids.length > limit || Math.max(this.unacknowledged.size, this.retired.count) > MAX_RETIRING) {
      throw fault(TransportCode.ConnectionIdLimit, "the peer issued too many connection IDs");
    }
    if (this.ids.length === 0)
      throw fault(TransportCode.ProtocolViolation, "the peer left us no connection ID");
  }

  retireAllBefore(sequence: number): void {
    this.retireBefore = Math.max(this.retireBefore, sequence);
    for (const id of this.ids) if (id.sequence < this.retireBefore) this.retire(id);
  }

  retire(id: PeerId): void {
    if (id.retired || id.bytes.length === 0) return;
    id.retired = true;
    this.ids = this.ids.filter((other) => other !== id);
    this.retired.add(id.sequence, id.sequence + 1);
    this.unacknowledged.add(id.sequence);
    this.unsent.add(id.sequence);
  }

  /** Whether these sixteen bytes make a stateless reset (RFC 9000 section 10.3.1). */
  isResetToken(bytes: Uint8Array): boolean {
    return this.ids.some(
      (id) => id.used && id.resetToken !== undefined && timingSafeEqual(id.resetToken, bytes),
    );
  }

  write(writer: Writer, log: FrameLog): void {
    for (const sequence of this.unsent) {
      if (writer.room < SMALL_FRAME) return;
      this.unsent.delete(sequence);
      writer.uint8(Frame.RetireConnectionId).varint(sequence);
      log.record(this, Frame.RetireConnectionId, sequence, 0);
    }
  }

  settle(_type: Frame, sequence: number, _b: number, acked: boolean): void {
    if (acked) this.unacknowledged.delete(sequence);
    else if (this.unacknowledged.has(sequence)) this.unsent.add(sequence);
  }
}
