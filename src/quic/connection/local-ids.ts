// The connection IDs that we issue (RFC 9000 section 5.1.1).
import type { ConnectionIdState } from "../api.js";
import { fault, TransportCode } from "../errors.js";
import type { Writer } from "../wire/codec.js";
import { Frame, type FrameLog, type FrameOwner, SMALL_FRAME } from "../wire/frames.js";
import { RESET_TOKEN_LENGTH } from "../wire/header.js";

/** The endpoint's index of connection IDs, as one connection sees it. */
export interface IdRegistry {
  issue(sequence: number): Uint8Array;
  withdraw(id: Uint8Array): void;
  resetToken(id: Uint8Array): Uint8Array;
}

const MAX_ISSUED = 8;
/** With those that we have asked the peer to retire. */
const MAX_KEPT = 64;

export class LocalIds implements FrameOwner {
  /** The ID of our long headers. */
  readonly first: Uint8Array;
  /** The highest sequence number that the peer has sent to. */
  active = 0;
  private readonly ids = new Map<number, Uint8Array>();
  private readonly unsent = new Set<number>();
  private nextSequence = 0;
  private retireBefore = 0;
  private wanted = 1;

  constructor(readonly registry: IdRegistry) {
    this.first = this.issue();
  }

  get pending(): boolean {
    return this.unsent.size > 0;
  }

  get state(): ConnectionIdState {
    return { active: this.active, first: Math.min(...this.ids.keys()), last: this.nextSequence - 1 };
  }

  /** One that reaches the peer in the transport parameters rather than in a frame. */
  issue(): Uint8Array {
    const id = this.registry.issue(this.nextSequence);
    this.ids.set(this.nextSequence++, id);
    return id;
  }

  /** Keeps the peer supplied from now on. */
  supply(peerLimit: number): void {
    if (this.first.length > 0) this.wanted = Math.min(peerLimit, MAX_ISSUED);
    this.replenish();
  }

  askToRetire(before: number): boolean {
    const valid = before > this.retireBefore && before < this.nextSequence && this.ids.size < MAX_KEPT;
    if (!valid || this.wanted === 1) return false;
    this.retireBefore = before;
    this.replenish();
    return true;
  }

  /** `carrier` is the ID of the packet that held the frame. Returns whether anything changed. */
  onRetire(sequence: number, carrier: number): boolean {
    if (sequence >= this.nextSequence || sequence === carrier) {
      throw fault(TransportCode.ProtocolViolation, "the peer retired a connection ID that it may not");
    }
    const id = this.ids.get(sequence);
    if (!id) return false;
    this.registry.withdraw(id);
    this.ids.delete(sequence);
    this.unsent.delete(sequence);
    this.replenish();
    return true;
  }

  write(writer: Writer, log: FrameLog): void {
    for (const [sequence, id] of this.ids) {
      if (writer.room < SMALL_FRAME + id.length + RESET_TOKEN_LENGTH) return;
      if (!this.unsent.delete(sequence)) continue;
      writer.uint8(Frame.NewConnectionId).varint(sequence).varint(Math.min(this.retireBefore, sequence));
      writer.uint8(id.length).append(id).append(this.registry.resetToken(id));
      log.record(this, Frame.NewConnectionId, sequence, 0);
    }
  }

  settle(_type: Frame, sequence: number, _b: number, acked: boolean): void {
    if (!acked && this.ids.has(sequence)) this.unsent.add(sequence);
  }

  withdrawAll(): void {
    for (const id of this.ids.values()) this.registry.withdraw(id);
  }

  private replenish(): void {
    const usable = [...this.ids.keys()].filter((sequence) => sequence >= this.retireBefore).length;
    for (let count = usable; count < this.wanted; count++) {
      this.unsent.add(this.nextSequence);
      this.issue();
    }
  }
}
