// The streams of a measurement. The exchange is qperf's: a client sends a short request and FIN, and the
// server then sends until the connection closes. An upload is a request that never ends.
import type { Stream } from "../../src/core.js";
import { sum } from "../statistics.js";

const REQUEST = new TextEncoder().encode("qperf start sending");
const FILLER = new Uint8Array(256 * 1024).fill("X".charCodeAt(0));

export class Traffic {
  bytesReceived = 0;
  /** For each stream that we fill, how much of it the peer has acknowledged. */
  private readonly delivered = new Map<Stream, number>();
  private deliveredOnClosed = 0;

  /** `onPayload` is called whenever payload has arrived or been acknowledged. */
  constructor(private readonly onPayload: () => void = () => {}) {}

  get bytesSent(): number {
    for (const stream of this.delivered.keys()) this.noteDelivery(stream);
    return this.deliveredOnClosed + sum([...this.delivered.values()]);
  }

  download(stream: Stream): void {
    stream.handler = { onReadable: () => this.discard(stream) };
    stream.write(REQUEST);
    stream.end();
  }

  /** The request goes alone, so that its acknowledgement marks the first byte. */
  upload(stream: Stream): void {
    stream.handler = {
      onDrained: () => {
        this.onPayload();
        this.fillForever(stream);
      },
    };
    stream.write(REQUEST);
  }

  answer(stream: Stream): void {
    stream.handler = {
      onReadable: () => {
        this.discard(stream);
        if (stream.complete) this.fillForever(stream);
      },
    };
  }

  private discard(stream: Stream): void {
    const length = stream.readable;
    stream.consume(length);
    this.bytesReceived += length;
    if (length > 0) this.onPayload();
  }

  private fillForever(stream: Stream): void {
    const fill = (): void => {
      this.noteDelivery(stream);
      while (stream.write(FILLER) === FILLER.length);
    };
    const retire = (): void => {
      this.deliveredOnClosed += this.delivered.get(stream) ?? 0;
      this.delivered.delete(stream);
    };
    stream.handler = { onWritable: fill, onStopSending: retire, onClose: retire };
    fill();
  }

  private noteDelivery(stream: Stream): void {
    if (stream.connection.state === "closed") return;
    this.delivered.set(stream, stream.bytesWritten - stream.unacknowledged);
  }
}
