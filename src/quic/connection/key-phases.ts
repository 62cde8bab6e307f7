// The 1-RTT keys and their updates (RFC 9001 section 6).
import { fault, TransportCode } from "../errors.js";
import type { Keys } from "../keys.js";
import type { SentPackets } from "../recovery/sent-packets.js";

/** Section 6.6: the packets that one key may seal, and the forgeries that a connection may see. */
const GCM_SEAL_LIMIT = 2 ** 23;
const GCM_FORGERY_LIMIT = 2 ** 52;
const CHACHA_FORGERY_LIMIT = 2 ** 36;

export function checkForgeries(keys: Keys, failed: number): void {
  if (failed >= (keys.suite.aead === "chacha20-poly1305" ? CHACHA_FORGERY_LIMIT : GCM_FORGERY_LIMIT)) {
    throw fault(TransportCode.AeadLimitReached, "too many packets were not authentic");
  }
}

export class KeyPhases {
  seal: Keys | undefined;
  open: Keys | undefined;
  sealPhase = 0;
  openPhase = 0;
  /** When the previous keys are dropped. */
  deadline = Infinity;
  private previous: Keys | undefined;
  /** Made ahead of need, so that the time taken does not show whether a packet's phase bit was right. */
  private next: Keys | undefined;
  /** The first numbers of the current phase; -1 before any update. */
  private firstSealed = -1;
  private firstOpened = -1;
  private sealLimit = Infinity;

  constructor(private readonly sent: SentPackets) {}

  installSeal(keys: Keys): void {
    this.seal = keys;
    if (keys.suite.aead !== "chacha20-poly1305") this.sealLimit = GCM_SEAL_LIMIT;
  }

  installOpen(keys: Keys): void {
    this.open = keys;
    this.next = keys.next();
  }

  /** The keys that a packet must have been sealed with. */
  select(phase: number, number: number): Keys | undefined {
    if (phase === this.openPhase) return this.open;
    return this.previous !== undefined && number < this.firstOpened ? this.previous : this.next;
  }

  /** Call for the first authentic packet under `keys`. Returns whether it began a new phase. */
  onOpened(keys: Keys, number: number, dropOldAt: number): boolean {
    if (keys !== this.next) return false;
    if (this.sealPhase === this.openPhase) {
      if (this.sent.next === this.firstSealed) {
        throw fault(TransportCode.KeyUpdate, "the peer updated its keys again before we had answered");
      }
      this.advanceSeal();
    }
    this.previous?.packet.dispose();
    this.previous = this.open;
    this.installOpen(keys);
    this.openPhase ^= 1;
    this.firstOpened = number;
    this.deadline = dropOldAt;
    return true;
  }

  /** False if the previous update is not yet acknowledged. */
  update(): boolean {
    if (this.sealPhase !== this.openPhase || this.sent.largestAcked < this.firstSealed) return false;
    this.advanceSeal();
    return true;
  }

  /** Updates after `wanted` packets, or half the cipher's limit. False if that must wait for an ACK. */
  keepFresh(wanted: number): boolean {
    const sealed = this.sent.next - this.firstSealed;
    if (sealed < wanted && sealed < this.sealLimit / 2) return true;
    // The peer may need as long to prepare the next keys as we keep the old ones.
    if ((this.previous !== undefined && sealed < this.sealLimit / 2) || this.update()) return true;
    if (sealed > this.sealLimit - 1024)
      throw fault(TransportCode.AeadLimitReached, "the peer held up a key update");
    return false;
  }

  onTimer(now: number): void {
    if (now < this.deadline) return;
    this.previous?.packet.dispose();
    this.previous = undefined;
    this.deadline = Infinity;
  }

  dispose(): void {
    this.onTimer(Infinity);
    this.next?.packet.dispose();
    this.open?.dispose();
    this.seal?.dispose();
    this.seal = this.open = this.next = undefined;
  }

  private advanceSeal(): void {
    const old = this.seal;
    this.seal = old?.next();
    old?.packet.dispose();
    this.sealPhase ^= 1;
    this.firstSealed = this.sent.next;
  }
}
