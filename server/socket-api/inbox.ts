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
    readonly queue: Queue,
    readonly level?: CryptoLevel,
  ) {}
}

type Queue = Set<Message | Stream>;

export class Inbox {
  /** Until the handshake is over only its bytes show, so that a TLS library meets no 0-RTT data or event. */
  handshaking = true;
  discarding = false;
  /** Called before anything but a receive changes what comes next. */
  beforeReordering: (() => void) | undefined;
  messageBytes = 0;
  private readonly handshake = new Set<Message>();
  private readonly events = new Set<Message>();
  private readonly data = new Set<Message | Stream>();
  private readonly farewell = new Set<Message>();
  /** A message that has been read in part. Nothing may come between the parts. */
  private unfinished: Message | undefined;
  private datagrams = 0;

  constructor(private readonly onEndRead: (stream: Stream) => void) {}

  get isEmpty(): boolean {
    return this.next === undefined;
  }

  get bytes(): number {
    let total = this.messageBytes;
    for (const item of this.data) if (!(item instanceof Message)) total += item.readable;
    return total;
  }

  addHandshake(level: CryptoLevel, bytes: Uint8Array): void {
    this.add(new Message(bytes, 0, this.handshake, level));
  }

  /** Empties the handshake's queue, for a TLS stack other than the program's. */
  takeHandshake(): Message[] {
    const taken = [...this.handshake];
    for (const message of taken) this.messageBytes -= message.unread.length;
    this.handshake.clear();
    return taken;
  }

  addEvent(type: EventType, payload: Uint8Array): void {
    const isLast = type === EventType.ConnectionClose;
    if (!isLast && (this.events.size >= MAX_EVENTS || !this.hasRoom)) return;
    if (this.data.size > 0) this.beforeReordering?.();
    const bytes = Buffer.concat([Uint8Array.of(type), payload]);
    this.add(new Message(bytes, Flag.Notification, isLast ? this.farewell : this.events));
  }

  addDatagram(bytes: Uint8Array): void {
    if (this.datagrams >= MAX_DATAGRAMS || !this.hasRoom) return;
    this.datagrams++;
    this.add(new Message(bytes, Flag.Datagram, this.data));
  }

  /** The stream has bytes or its end to be read. */
  addStream(stream: Stream): void {
    if (this.discarding) stream.consume(stream.readable);
    else if (stream.readable > 0 || stream.complete) this.data.add(stream);
  }

  /** Drops a stream's unread bytes. */
  dropStream(stream: Stream): void {
    this.beforeReordering?.();
    this.data.delete(stream);
    stream.consume(stream.readable);
  }

  /** Drops all that is unread. */
  dropData(): void {
    this.beforeReordering?.();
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
    const item = this.next;
    if (!item) return undefined;
    const answer = item instanceof Message ? readMessage(item, call) : readStream(item, call);
    if (!(call.flags & Flag.Peek)) this.take(item, answer.payload.length, answer.flags === Flag.StreamFin);
    return answer;
  }

  /** What receives would give, if each took an item whole. An item may come twice. */
  *inOrder(): Generator<Message | Stream> {
    if (this.unfinished && !this.handshaking) yield this.unfinished;
    yield* this.handshake;
    if (this.handshaking) return;
    yield* this.events;
    yield* this.data;
    yield* this.farewell;
  }

  /** The program has read this much of an item, and with `fin` a stream's end. */
  take(item: Message | Stream, length: number, fin: boolean): void {
    if (item instanceof Message) {
      item.unread = item.unread.subarray(length);
      this.messageBytes -= length;
      const whole = item.unread.length === 0;
      this.unfinished = whole || item.level !== undefined ? undefined : item;
      if (whole) item.queue.delete(item);
      if (whole && item.flags === Flag.Datagram) this.datagrams--;
    } else if (length > 0 || fin) {
      // What is left goes to the back, so that one busy stream cannot starve the others.
      this.data.delete(item);
      item.consume(length);
      if (fin) this.onEndRead(item);
      else this.addStream(item);
    }
  }

  private get hasRoom(): boolean {
    return this.messageBytes < MAX_MESSAGE_BYTES;
  }

  private get next(): Message | Stream | undefined {
    return this.inOrder().next().value;
  }

  private add(message: Message): void {
    if (this.discarding) return;
    message.queue.add(message);
    this.messageBytes += message.unread.length;
  }
}

type Reading = Answer & { readonly payload: Uint8Array };

function readMessage(message: Message, call: Call): Reading {
  const isHandshake = message.level !== undefined;
  if (isHandshake && call.infoKind !== InfoKind.Handshake) refuse("EINVAL");
  const payload = message.unread.subarray(0, call.room);
  return {
    payload,
    flags: message.flags | (payload.length === message.unread.length ? Flag.EndOfRecord : 0),
    infoKind: isHandshake ? InfoKind.Handshake : InfoKind.None,
    subject: message.level ?? 0,
  };
}

function readStream(stream: Stream, call: Call): Reading {
  let length = 0;
  for (let i = 0, count = stream.peek(spans, call.room); i < count; i++) {
    scratch.set(arena.subarray(spans[2 * i], spans[2 * i] + spans[2 * i + 1]), length);
    length += spans[2 * i + 1];
  }
  return {
    payload: scratch.subarray(0, length),
    flags: stream.complete && length === stream.readable ? Flag.StreamFin : 0,
    infoKind: InfoKind.Stream,
    subject: stream.id,
  };
}
