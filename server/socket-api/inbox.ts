// What a program has yet to receive. Handshake bytes go first, then events, then streams and datagrams in
// their order of arrival, and the event of the peer's close last, so that it hides no data.
import type { Stream } from "../../src/core.js";
import { arena } from "../../src/stack.js";
import { type CryptoLevel, EventType, Flag } from "./abi.js";
import { type Answer, type Call, InfoKind, MAX_PAYLOAD, refuse } from "./call.js";

/** Beyond these, what arrives is dropped. Stream bytes stay in their stream, under its flow control. */
const MAX_EVENTS = 65_536;
const MAX_DATAGRAMS = 4096;
const MAX_MESSAGE_BYTES = 4 << 20;

const spans = new Int32Array(64);
const scratch = new Uint8Array(MAX_PAYLOAD);

export class Message {
  constructor(
    public unread: Uint8Array,
    readonly flags: number,
    readonly level?: CryptoLevel,
  ) {}
}

const first = <Item>(items: Set<Item>): Item | undefined => items.values().next().value;

export class Inbox {
  /** Until the handshake is over only its bytes show, so that a TLS library meets no 0-RTT data or event. */
  handshaking = true;
  discarding = false;
  private readonly handshake = new Set<Message>();
  private readonly events = new Set<Message>();
  private readonly data = new Set<Message | Stream>();
  private readonly farewell = new Set<Message>();
  /** The queue whose first message has been read in part. Nothing may come between the parts. */
  private unfinished: Set<Message | Stream> | undefined;
  private datagrams = 0;
  private messageBytes = 0;

  get isEmpty(): boolean {
    return this.nextQueue() === undefined;
  }

  get bytes(): number {
    let total = this.messageBytes;
    for (const item of this.data) if (!(item instanceof Message)) total += item.readable;
    return total;
  }

  addHandshake(level: CryptoLevel, bytes: Uint8Array): void {
    this.add(this.handshake, new Message(bytes, 0, level));
  }

  /** Empties the handshake's queue, for a TLS stack other than the program's. */
  takeHandshake(): Message[] {
    const taken = [...this.handshake];
    for (const message of taken) this.messageBytes -= message.unread.length;
    this.handshake.clear();
    return taken;
  }

  addEvent(type: EventType, payload: Uint8Array): void {
    const message = new Message(Buffer.concat([Uint8Array.of(type), payload]), Flag.Notification);
    if (type === EventType.ConnectionClose) this.add(this.farewell, message);
    else if (this.events.size < MAX_EVENTS && this.hasRoom) this.add(this.events, message);
  }

  addDatagram(bytes: Uint8Array): void {
    if (this.datagrams >= MAX_DATAGRAMS || !this.hasRoom) return;
    this.datagrams++;
    this.add(this.data, new Message(bytes, Flag.Datagram));
  }

  /** The stream has bytes or its end to be read. */
  addStream(stream: Stream): void {
    if (this.discarding) stream.consume(stream.readable);
    else if (stream.readable > 0 || stream.complete) this.data.add(stream);
  }

  /** Drops a stream's unread bytes. */
  dropStream(stream: Stream): void {
    this.data.delete(stream);
    stream.consume(stream.readable);
  }

  /** Drops all that is unread. */
  dropData(): void {
    for (const item of this.data) if (!(item instanceof Message)) this.dropStream(item);
    for (const queue of [this.handshake, this.events, this.data, this.farewell]) queue.clear();
    this.unfinished = undefined;
    this.messageBytes = 0;
  }

  /** Drops what comes later too. Streams are still read, so that a peer that is also closing can finish. */
  discard(): void {
    this.discarding = true;
    this.dropData();
  }

  /** The payload is good until the next call. */
  receive(call: Call): Answer | undefined {
    const queue = this.nextQueue();
    const item = queue && first(queue);
    if (!queue || !item) return undefined;
    return item instanceof Message ? this.readMessage(queue, item, call) : this.readStream(item, call);
  }

  private get hasRoom(): boolean {
    return this.messageBytes < MAX_MESSAGE_BYTES;
  }

  private add(queue: Set<Message | Stream>, message: Message): void {
    if (this.discarding) return;
    queue.add(message);
    this.messageBytes += message.unread.length;
  }

  private nextQueue(): Set<Message | Stream> | undefined {
    if (this.handshaking) return this.handshake.size > 0 ? this.handshake : undefined;
    return (
      this.unfinished ?? [this.handshake, this.events, this.data, this.farewell].find(({ size }) => size > 0)
    );
  }

  private readMessage(queue: Set<Message | Stream>, message: Message, call: Call): Answer {
    const isHandshake = message.level !== undefined;
    if (isHandshake && call.infoKind !== InfoKind.Handshake) refuse("EINVAL");
    const payload = message.unread.subarray(0, call.room);
    const whole = payload.length === message.unread.length;
    if (!(call.flags & Flag.Peek)) {
      message.unread = message.unread.subarray(payload.length);
      this.messageBytes -= payload.length;
      this.unfinished = whole || isHandshake ? undefined : queue;
      if (whole) queue.delete(message);
      if (whole && message.flags === Flag.Datagram) this.datagrams--;
    }
    return {
      payload,
      flags: message.flags | (whole ? Flag.EndOfRecord : 0),
      infoKind: isHandshake ? InfoKind.Handshake : InfoKind.None,
      subject: message.level ?? 0,
    };
  }

  private readStream(stream: Stream, call: Call): Answer {
    let length = 0;
    for (let i = 0, count = stream.peek(spans, call.room); i < count; i++) {
      scratch.set(arena.subarray(spans[2 * i], spans[2 * i] + spans[2 * i + 1]), length);
      length += spans[2 * i + 1];
    }
    const fin = stream.complete && length === stream.readable;
    if (!(call.flags & Flag.Peek) && (length > 0 || fin)) {
      // What is left goes to the back, so that one busy stream cannot starve the others.
      this.data.delete(stream);
      stream.consume(length);
      if (stream.readable > 0) this.data.add(stream);
    }
    return {
      payload: scratch.subarray(0, length),
      flags: fin ? Flag.StreamFin : 0,
      infoKind: InfoKind.Stream,
      subject: stream.id,
    };
  }
}
