// A socket's streams as the draft shows them: named by ID, with states, events and its errors.
import type { Connection, Stream, StreamHandler } from "../../src/core.js";
import { EventType, Flag, STREAM_MAX_DATA, STREAM_UPDATE, StreamState } from "./abi.js";
import { type Answer, type Call, InfoKind, refuse, wouldBlock } from "./call.js";
import type { Inbox } from "./inbox.js";

const SERVER_BIT = 1;
const UNI_BIT = 2;
/** What a program may write before there is a connection to take it. */
const MAX_EARLY_BYTES = 256 * 1024;
/** Opening a stream opens all before it, so one call may not skip more than this. */
const MAX_SKIPPED = 65_536;

export interface StreamsOwner {
  readonly inbox: Inbox;
  /** How many streams of a kind may be opened before the peer's limit is known. */
  presumedLimit(unidirectional: boolean): number;
  emit(type: EventType, payload: Uint8Array): void;
  /** Called before the data that has arrived is queued. */
  onArrival(): void;
  /** What the program can receive may have changed. */
  changed(): void;
  /** A call that was held up may now get further. */
  unblocked(): void;
}

class ApiStream {
  sendState = StreamState.Ready;
  /** Undefined until something has arrived. */
  receiveState: StreamState | undefined;
  resetCode = 0;
  stopped = false;
  stream: Stream | undefined;
  /** Written before the connection could take it. */
  readonly early: Uint8Array[] = [];

  constructor(readonly id: number) {}
}

export class Streams implements StreamHandler {
  /** A send found no room, and none has appeared since. */
  full = false;
  private readonly table = new Map<number, ApiStream>();
  /** The next ID of each of the four kinds. */
  private readonly next = [0, 1, 2, 3];
  /** The stream that an ID of -1 stands for. */
  private latest: ApiStream | undefined;
  private connection: Connection | undefined;
  /** Opened by the program and not yet by the connection, in order; or with early bytes left. */
  private readonly behind = new Set<ApiStream>();
  private earlyBytes = 0;

  constructor(
    private readonly owner: StreamsOwner,
    private readonly isServer: boolean,
  ) {}

  get hasEarlyData(): boolean {
    return this.behind.size > 0;
  }

  get unacknowledged(): number {
    let total = this.earlyBytes;
    for (const { stream } of this.table.values()) total += stream?.unacknowledged ?? 0;
    return total;
  }

  /** Whether the peer has everything that was written, resets and empty streams included. */
  get isDelivered(): boolean {
    for (const { sendState } of this.table.values()) {
      if (sendState === StreamState.Sent || sendState === StreamState.ResetSent) return false;
    }
    return this.unacknowledged === 0;
  }

  /** The highest ID that `count` streams of ours reach. */
  highestId(count: number, unidirectional: boolean): number {
    return 4 * (count - 1) + this.ourKind(unidirectional);
  }

  /** The connection can open streams, or more of them. */
  attach(connection: Connection): void {
    this.connection = connection;
    for (const entry of this.behind) {
      entry.stream ??= connection.openStream((entry.id & UNI_BIT) !== 0);
      if (entry.stream) entry.stream.handler = this;
      this.flush(entry);
    }
    this.makeRoom();
  }

  adopt(stream: Stream): void {
    const entry = new ApiStream(stream.id);
    entry.stream = stream;
    stream.handler = this;
    this.table.set(stream.id, entry);
    this.next[stream.id & 3] = Math.max(this.next[stream.id & 3], stream.id + 4);
    if (!(stream.id & UNI_BIT)) this.latest = entry;
  }

  /** For QUIC_SOCKOPT_STREAM_OPEN. Returns the ID. */
  open(id: number, flags: number): number {
    return this.forSending(id === -1 ? this.nextId(flags) : id, flags | Flag.StreamNew).id;
  }

  send(call: Call): Answer {
    const { payload, streamFlags } = call;
    const fin = (streamFlags & Flag.StreamFin) !== 0;
    if (payload.length === 0 && !fin) refuse("EMSGSIZE");
    const id = call.subject === -1 ? (this.latest?.id ?? this.nextId(streamFlags)) : call.subject;
    const mayWait = !(call.flags & Flag.DontWait);
    const entry = this.forSending(id, streamFlags | (mayWait ? 0 : Flag.StreamDontWait));
    const stream = this.behind.has(entry) ? undefined : entry.stream;
    const taken = stream ? stream.write(payload) : this.keep(entry, payload);
    if (taken === 0 && payload.length > 0) {
      // A program that names its streams can turn to another, so the socket stays writable for it.
      const onlyThisStream =
        stream && stream.bytesWritten >= stream.sendLimit && call.infoKind === InfoKind.Stream;
      this.full ||= !onlyThisStream;
      wouldBlock(mayWait, onlyThisStream ? "ENOSPC" : "EAGAIN");
    }
    entry.sendState = StreamState.Send;
    this.full = false;
    if (fin && taken === payload.length) {
      this.stopWriting(entry, StreamState.Sent);
      stream?.end();
    }
    return { result: taken, subject: id };
  }

  reset(id: number, code: number): void {
    const entry = this.find(id, "send");
    if (!entry?.stream || entry.sendState >= StreamState.Acknowledged) refuse("EINVAL");
    entry.stream.reset(code);
    this.noteReset(entry, code);
  }

  stopSending(id: number, code: number): void {
    const entry = this.find(id, "receive");
    if (!entry?.stream || (entry.receiveState ?? 0) >= StreamState.Received) refuse("EINVAL");
    if (entry.stopped) refuse("EAGAIN");
    entry.stopped = true;
    this.owner.inbox.dropStream(entry.stream);
    entry.stream.stopSending(code);
  }

  onReadable(stream: Stream): void {
    const entry = this.table.get(stream.id);
    if (!entry || (entry.receiveState ?? 0) >= StreamState.Received) return;
    // The acknowledgement of a request comes with the response, and its event belongs first.
    if (entry.sendState === StreamState.Sent) this.checkDelivery(entry, stream);
    this.owner.onArrival();
    if (entry.receiveState === undefined) this.noteReceiveState(entry, StreamState.Receiving);
    if (stream.complete) this.noteReceiveState(entry, StreamState.Received, stream.finalSize);
    else if (stream.finalSize >= 0) this.noteReceiveState(entry, StreamState.SizeKnown, stream.finalSize);
    this.owner.inbox.addStream(stream);
    this.owner.changed();
  }

  onReset(stream: Stream, code: number): void {
    const entry = this.table.get(stream.id);
    this.owner.inbox.dropStream(stream);
    if (entry) this.noteReceiveState(entry, StreamState.ResetReceived, stream.finalSize, code);
    this.owner.changed();
  }

  onStopSending(stream: Stream, code: number): void {
    const entry = this.table.get(stream.id);
    if (!entry || entry.sendState >= StreamState.Acknowledged) return;
    this.noteReset(entry, code);
    this.update(entry, StreamState.ResetSent, 0, code);
  }

  onSendLimit(stream: Stream): void {
    this.owner.emit(
      EventType.StreamMaxData,
      STREAM_MAX_DATA.write({ id: stream.id, limit: stream.sendLimit }),
    );
  }

  onWritable(stream: Stream): void {
    const entry = this.table.get(stream.id);
    if (entry) this.flush(entry);
    this.makeRoom();
  }

  onDrained(stream: Stream): void {
    const entry = this.table.get(stream.id);
    if (entry) this.checkDelivery(entry, stream);
    this.owner.changed();
  }

  onClose(stream: Stream): void {
    if (this.latest?.id === stream.id) this.latest = undefined;
    this.table.delete(stream.id);
    this.owner.changed();
  }

  private ourKind(unidirectional: boolean): number {
    return (unidirectional ? UNI_BIT : 0) + (this.isServer ? SERVER_BIT : 0);
  }

  private isOurs(id: number): boolean {
    return (id & SERVER_BIT) === Number(this.isServer);
  }

  private nextId(flags: number): number {
    return this.next[this.ourKind((flags & Flag.StreamUni) !== 0)];
  }

  /** Undefined if the stream has not been opened yet. */
  private find(id: number, use: "send" | "receive"): ApiStream | undefined {
    if (!Number.isSafeInteger(id) || id < 0) refuse("EINVAL");
    if (id & UNI_BIT && this.isOurs(id) !== (use === "send")) refuse("EINVAL");
    const entry = this.table.get(id);
    if (!entry && id < this.next[id & 3]) refuse("ENOSTR");
    return entry;
  }

  private forSending(id: number, flags: number): ApiStream {
    const isNew = (flags & Flag.StreamNew) !== 0;
    const entry =
      this.find(id, "send") ?? (isNew && this.isOurs(id) ? this.create(id, flags) : refuse("EINVAL"));
    if (entry.sendState > (isNew ? StreamState.Ready : StreamState.Send)) refuse("EINVAL");
    if (isNew) this.latest = entry;
    return entry;
  }

  /** Opens the stream, and those of its kind before it (RFC 9000 section 3.2). */
  private create(id: number, flags: number): ApiStream {
    const { connection, next, table } = this;
    const kind = id & 3;
    const unidirectional = (id & UNI_BIT) !== 0;
    const limit = connection
      ? connection.streamLimit(unidirectional)
      : this.owner.presumedLimit(unidirectional);
    if (id > this.highestId(limit, unidirectional)) {
      if (!connection) refuse("EINVAL");
      // Asking for one stream too many is what sends STREAMS_BLOCKED.
      if (flags & Flag.StreamSendBlocked && next[kind] > this.highestId(limit, unidirectional)) {
        if (this.behind.size === 0) connection.openStream(unidirectional);
      }
      wouldBlock(!(flags & Flag.StreamDontWait));
    }
    if (id - next[kind] > 4 * MAX_SKIPPED) refuse("ENOBUFS");
    let entry: ApiStream;
    do {
      entry = new ApiStream(next[kind]);
      table.set(entry.id, entry);
      this.behind.add(entry);
      next[kind] += 4;
    } while (entry.id < id);
    if (connection) this.attach(connection);
    return entry;
  }

  private keep(entry: ApiStream, bytes: Uint8Array): number {
    const length = Math.min(bytes.length, MAX_EARLY_BYTES - this.earlyBytes);
    if (length > 0) entry.early.push(Uint8Array.from(bytes.subarray(0, length)));
    this.earlyBytes += length;
    return length;
  }

  private flush(entry: ApiStream): void {
    const { stream, early } = entry;
    if (!stream || !this.behind.has(entry)) return;
    while (early.length > 0) {
      const taken = stream.write(early[0]);
      this.earlyBytes -= taken;
      early[0] = early[0].subarray(taken);
      if (early[0].length > 0) return;
      early.shift();
    }
    if (entry.sendState === StreamState.Sent) stream.end();
    this.behind.delete(entry);
  }

  private makeRoom(): void {
    this.full = false;
    this.owner.unblocked();
  }

  private stopWriting(entry: ApiStream, state: StreamState): void {
    entry.sendState = state;
    if (this.latest === entry) this.latest = undefined;
  }

  private noteReset(entry: ApiStream, code: number): void {
    this.stopWriting(entry, StreamState.ResetSent);
    entry.resetCode = code;
    for (const bytes of entry.early.splice(0)) this.earlyBytes -= bytes.length;
    this.behind.delete(entry);
    this.makeRoom();
  }

  private checkDelivery(entry: ApiStream, stream: Stream): void {
    if (entry.sendState !== StreamState.Sent && entry.sendState !== StreamState.ResetSent) return;
    if (stream.unacknowledged > 0 || this.behind.has(entry)) return;
    entry.sendState =
      entry.sendState === StreamState.Sent ? StreamState.Acknowledged : StreamState.ResetAcknowledged;
    this.update(entry, entry.sendState, 0, entry.resetCode);
  }

  private noteReceiveState(entry: ApiStream, state: StreamState, finalSize = 0, code = 0): void {
    if (entry.receiveState === state) return;
    entry.receiveState = state;
    this.update(entry, state, finalSize, code);
  }

  private update({ id }: ApiStream, state: StreamState, finalSize: number, code: number): void {
    this.owner.emit(EventType.StreamUpdate, STREAM_UPDATE.write({ id, state, code, finalSize }));
  }
}
