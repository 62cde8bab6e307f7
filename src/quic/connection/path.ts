// One route to the peer, and its validation (RFC 9000 section 8).

import type { Route } from "../address.js";
import type { Random } from "../random.js";
import { WIDE_ZERO } from "../wide.js";
import { sameBytes, type Writer } from "../wire/codec.js";
import { Frame } from "../wire/frames.js";
import type { PeerId } from "./peer-ids.js";

export const CHALLENGE_LENGTH = 8;
const AMPLIFICATION = 3;
const MAX_RESPONSES = 4;
const MAX_CHALLENGES = 8;

export class Path {
  /** The peer has answered on this route. */
  validated = false;
  /** We moved away of our own accord. */
  left = false;
  received = WIDE_ZERO;
  sent = WIDE_ZERO;
  /** When to challenge again, and when to give up; Infinity unless a validation is under way. */
  challengeAt = Infinity;
  giveUpAt = Infinity;
  private challengeDue = false;
  private interval = 0;
  private challenges: { readonly bytes: Uint8Array; readonly fullSize: boolean }[] = [];
  private responses: Uint8Array[] = [];

  /** `addressProven` lifts the amplification limit. */
  constructor(
    public route: Route,
    public peerId: PeerId,
    public addressProven: boolean,
  ) {}

  /** How many bytes may be sent. */
  get budget(): number {
    return this.addressProven ? Infinity : AMPLIFICATION * this.received - this.sent;
  }

  get hasProbe(): boolean {
    return this.challengeDue || this.responses.length > 0;
  }

  beginValidation(now: number, interval: number, patience: number): void {
    if (this.giveUpAt < Infinity) return;
    this.challengeDue = true;
    this.interval = interval;
    this.giveUpAt = now + patience;
  }

  endValidation(): void {
    this.challengeDue = false;
    this.challengeAt = this.giveUpAt = Infinity;
    this.challenges = [];
  }

  onChallenge(bytes: Uint8Array): void {
    // This path's ID is retired, and the new one must not be seen here too (section 9.5).
    if (this.left && !this.validated) return;
    if (this.responses.push(bytes) > MAX_RESPONSES) this.responses.shift();
  }

  /** Returns whether the response answers a challenge of this path's. */
  onResponse(bytes: Uint8Array): boolean {
    const challenge = this.challenges.find((candidate) => sameBytes(candidate.bytes, bytes));
    if (!challenge) return false;
    this.validated = this.addressProven = true;
    // A challenge that the amplification limit kept small proves the address, but not the MTU.
    if (challenge.fullSize) this.endValidation();
    else this.challengeDue = true;
    return true;
  }

  onTimer(now: number): void {
    if (now < this.challengeAt) return;
    this.challengeAt = Infinity;
    this.challengeDue = true;
  }

  writeProbe(writer: Writer, random: Random, fullSize: boolean, now: number): void {
    if (this.challengeDue) {
      const bytes = random.bytes(CHALLENGE_LENGTH);
      if (this.challenges.push({ bytes, fullSize }) > MAX_CHALLENGES) this.challenges.shift();
      writer.uint8(Frame.PathChallenge).append(bytes);
      this.challengeDue = false;
      this.challengeAt = now + this.interval;
      this.interval *= 2;
    }
    while (writer.room > CHALLENGE_LENGTH) {
      const response = this.responses.shift();
      if (!response) return;
      writer.uint8(Frame.PathResponse).append(response);
    }
  }
}
