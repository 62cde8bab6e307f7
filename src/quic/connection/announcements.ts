// What a server must tell its client once the handshake is over: HANDSHAKE_DONE and NEW_TOKEN.
import { EMPTY, type Writer } from "../wire/codec.js";
import { Frame, type FrameLog, type FrameOwner, SMALL_FRAME } from "../wire/frames.js";

export class Announcements implements FrameOwner {
  handshakeDone = false;
  private token = EMPTY;
  private tokenCount = 0;
  private tokenDue = false;

  get pending(): boolean {
    return this.handshakeDone || this.tokenDue;
  }

  giveToken(token: Uint8Array): void {
    this.token = token;
    this.tokenCount++;
    this.tokenDue = true;
  }

  write(writer: Writer, log: FrameLog): void {
    if (writer.room < SMALL_FRAME + this.token.length) return;
    if (this.handshakeDone) {
      writer.uint8(Frame.HandshakeDone);
      log.record(this, Frame.HandshakeDone, 0, 0);
    }
    if (this.tokenDue) {
      writer.uint8(Frame.NewToken).varint(this.token.length).append(this.token);
      log.record(this, Frame.NewToken, this.tokenCount, 0);
    }
    this.handshakeDone = this.tokenDue = false;
  }

  settle(type: Frame, count: number, _b: number, acked: boolean): void {
    if (acked) return;
    if (type === Frame.HandshakeDone) this.handshakeDone = true;
    else if (count === this.tokenCount) this.tokenDue = true;
  }
}
