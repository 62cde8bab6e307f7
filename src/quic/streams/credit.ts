// How many streams of one kind each side may open (RFC 9000 section 4.6).
import { RateLimit } from "../rate-limit.js";
import { Frame } from "../wire/frames.js";
import { Signal } from "../wire/signal.js";

/** Credit for streams returns at this pace, so that opening and resetting them in a loop is not free. */
const STREAMS_PER_SECOND = 50_000;
const BURST = 4096;
/** Above this many streams at once, credit returns a sixteenth of them at a time. */
const EXACT_UP_TO = 4096;

export class StreamCredit {
  readonly maxStreams: Signal;
  readonly blocked: Signal;
  /** How many we have opened, and may. */
  opened = 0;
  limit = 0;
  /** How many the peer has opened, and may. */
  peerOpened = 0;
  peerLimit = 0;
  /** When to call `renew` again. */
  deadline = Infinity;
  private concurrent = 0;
  private owed = 0;
  private readonly pace = new RateLimit(STREAMS_PER_SECOND, BURST);

  constructor(unidirectional: boolean) {
    this.maxStreams = new Signal(unidirectional ? Frame.MaxStreamsUni : Frame.MaxStreamsBidi);
    this.blocked = new Signal(unidirectional ? Frame.StreamsBlockedUni : Frame.StreamsBlockedBidi);
  }

  allow(concurrent: number): void {
    this.concurrent = this.peerLimit = concurrent;
  }

  onPeerStreamClosed(): void {
    this.owed++;
  }

  renew(now: number): void {
    this.deadline = Infinity;
    if (this.owed === 0) return;
    const step = this.concurrent > EXACT_UP_TO ? this.concurrent / 16 : 1;
    if (this.owed < step && this.peerLimit - this.peerOpened > step) return;
    const granted = this.pace.take(now, this.owed);
    this.owed -= granted;
    this.peerLimit += granted;
    if (granted > 0) this.maxStreams.set(this.peerLimit);
    if (this.owed > 0) this.deadline = now + 1;
  }
}
