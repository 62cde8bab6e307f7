// A socket's streams as the draft shows them: named by ID, with states, events and its errors.
import type { Connection, Stream, StreamHandler } from "../../src/core.js";
import { EventType, Flag, STREAM_MAX_DATA, STREAM_UPDATE, StreamState } from "./abi.js";
import { type Answer, type Call, InfoKind, refuse, wouldBlock } from "./call.js";
import type { Inbox } from "./inbox.js";
import { Outbox } from "./outbox.js";
import type { Preferences } from "./preferences.js";

const SERVER_BIT = 1;
const UNI_BIT = 2;
/** Opening a stream opens all before it, so one call may not skip more than this. */
const MAX_SKIPPED = 65_536;
/** What any stream takes at first, if its credit allows. */
const FIRST_ROOM = 16 * 1024;
/** More than early bytes and a lane can bring together. */
const MOST_KEPT = 1024 * 1024;
const MOST_RECENT = 8;
/** How many closed streams are remembered as ones whose end the program has not read. */
const MAX_UNREAD_ENDS = 65_536;

export interface StreamsOwner {
  readonly inbox: Inbox;
  readonly preferences: Preferences;
  readonly wasEstablished: boolean;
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
  endRead = false;
  stream: Stream | undefined;
  readonly waiting: Uint8Array[] = [];

  constructor(readonly id: number) {}

  get hasEnded(): boolean {
    return this.sendState === StreamState.Sent;
  }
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
  readonly outbox = new Outbox<ApiStream>();
  /** Those that can still be written, and the few of them that requests named last. */
  private readonly writers = new Set<ApiStream>();
  private readonly recent = new Set<ApiStream>();
  private readonly unreadEnds = new Set<number>();

  constructor(
    private readonly owner: StreamsOwner,
    private readonly isServer: boolean,
  ) {}

  get hasEarlyData(): boolean {
    return this.outbox.behind.size > 0;
  }

  get latestId(): number {
    return this.latest?.id ?? -1;
  }

  get unacknowledged(): number {
    let total = this.outbox.bytes;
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
    for (const entry of this.outbox.behind) {
      const stream = entry.stream ? undefined : connection.openStream((entry.id & UNI_BIT) !== 0);
      if (stream) this.join(entry, stream);
      this.outbox.flush(entry);
    }
    this.makeRoom();
  }

  adopt(stream: Stream): void {
    const entry = new ApiStream(stream.id);
    this.join(entry, stream);
    this.table.set(stream.id, entry);
    this.next[stream.id & 3] = Math.max(this.next[stream.id & 3], stream.id + 4);
    if (stream.id & UNI_BIT) return;
    this.latest = entry;
    this.writers.add(entry);
  }

  /** Puts changed preferences in force. */
  configure(): void {
    for (const { stream } of this.table.values()) if (stream) this.limit(stream);
    if (this.full) this.makeRoom();
  }

  /** Some of the streams that can be written, with how much each would take. */
  *writable(most: number): Generator<{ readonly id: number; readonly room: number }> {
    const budget = this.sendBudget;
    const chosen = new Set(this.recent);
    if (this.latest) chosen.add(this.latest);
    for (const entry of this.writers) {
      if (chosen.size >= most) break;
      chosen.add(entry);
    }
    // In an order that changes only when the choice does.
    for (const entry of [...chosen].sort((a, b) => a.id - b.id))
      yield { id: entry.id, room: this.roomOf(entry, budget) };
  }

  /** The next ID of a kind, how many streams can be opened from there, and what each would take. */
  openable(unidirectional: boolean): { readonly id: number; readonly count: number; readonly room: number } {
    const id = this.next[this.ourKind(unidirectional)];
    const limits = this.connection?.peerLimits;
    const limit = this.outbox.isStalled ? 0 : (this.connection?.streamLimit(unidirectional) ?? 0);
    const credit = unidirectional ? limits?.initialMaxStreamDataUni : limits?.initialMaxStreamDataBidiRemote;
    return {
      id,
      count: limit - Math.floor(id / 4),
      room: Math.min(credit ?? 0, FIRST_ROOM, this.sendBudget),
    };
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
    this.recent.delete(entry);
    this.recent.add(entry);
    for (const old of this.recent) if (this.recent.size > MOST_RECENT) this.recent.delete(old);
    const holds = this.holds(entry, payload, call.flags);
    const taken = Math.min(payload.length, this.roomOf(entry, this.sendBudget));
    if (taken === 0 && payload.length > 0) {
      this.outbox.release();
      // A program that names its streams can turn to another, so the socket stays writable for it.
      const { stream } = entry;
      const onlyThisStream =
        stream && stream.bytesWritten >= stream.sendLimit && call.infoKind === InfoKind.Stream;
      this.full ||= !onlyThisStream;
      // The peer would otherwise take its time over the ACK that frees SO_SNDBUF.
      if (!onlyThisStream && this.sendBudget <= 0) this.connection?.ping();
      wouldBlock(mayWait, onlyThisStream ? "ENOSPC" : "EAGAIN");
    }
    this.put(entry, payload.subarray(0, taken), fin && taken === payload.length, holds);
    return { result: taken, subject: id };
  }

  /** A send that went through a lane, and has returned. False if it cannot have had a grant. */
  sendGranted(id: number, flags: number, bytes: Uint8Array): boolean {
    const unidirectional = (id & UNI_BIT) !== 0;
    if (flags & Flag.StreamNew) {
      const limit = this.connection?.streamLimit(unidirectional) ?? 0;
      if (id !== this.next[this.ourKind(unidirectional)] || id > this.highestId(limit, unidirectional))
        return false;
      this.latest = this.create(id, flags);
    }
    const entry = this.table.get(id);
    // The peer has stopped the stream since.
    if (!entry || !this.writers.has(entry)) return true;
    const holds = this.holds(entry, bytes, flags);
    this.put(entry, bytes, (flags & Flag.StreamFin) !== 0, holds);
    return this.outbox.bytes <= MOST_KEPT;
  }

  reset(id: number, code: number): void {
    const entry = this.find(id, "send") ?? refuse("EINVAL");
    if (entry.sendState >= StreamState.Acknowledged) this.refuseAsOver(id);
    (entry.stream ?? refuse("EINVAL")).reset(code);
    this.noteReset(entry, code);
  }

  stopSending(id: number, code: number): void {
    const entry = this.find(id, "receive") ?? refuse("EINVAL");
    if (entry.stopped || entry.endRead || entry.receiveState === StreamState.ResetReceived)
      this.refuseAsOver(id);
    const stream = entry.stream ?? refuse("EINVAL");
    entry.stopped = true;
    this.owner.inbox.dropStream(stream);
    stream.stopSending(code);
  }

  onEndRead({ id }: Stream): void {
    const entry = this.table.get(id);
    if (entry) entry.endRead = true;
    else this.unreadEnds.delete(id);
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
    if (this.owner.preferences.sendBuffer < Infinity) this.makeRoom();
    this.owner.emit(
      EventType.StreamMaxData,
      STREAM_MAX_DATA.write({ id: stream.id, limit: stream.sendLimit }),
    );
  }

  onWritable(stream: Stream): void {
    const entry = this.table.get(stream.id);
    if (entry) this.outbox.flush(entry);
    this.makeRoom();
  }

  onDrained(stream: Stream): void {
    const entry = this.table.get(stream.id);
    if (entry) this.checkDelivery(entry, stream);
    if (this.owner.preferences.sendBuffer < Infinity) this.makeRoom();
    this.owner.changed();
  }

  onClose(stream: Stream): void {
    const entry = this.table.get(stream.id);
    if (!entry) return;
    this.stopWriting(entry, entry.sendState);
    this.outbox.drop(entry);
    this.table.delete(stream.id);
    if (!entry.endRead && !(stream.id & UNI_BIT)) this.unreadEnds.add(stream.id);
    if (this.unreadEnds.size > MAX_UNREAD_ENDS)
      this.unreadEnds.delete(this.unreadEnds.values().next().value ?? 0);
    this.owner.changed();
  }

  /** What SO_SNDBUF leaves. */
  private get sendBudget(): number {
    const { sendBuffer } = this.owner.preferences;
    return sendBuffer < Infinity ? Math.max(0, sendBuffer - this.unacknowledged) : Infinity;
  }

  private roomOf(entry: ApiStream, budget: number): number {
    const { stream } = entry;
    if (!stream || this.outbox.stalls(entry)) {
      return stream && this.owner.wasEstablished ? 0 : Math.min(budget, this.outbox.earlyRoom);
    }
    // Bytes beyond a stalled stream's credit would use up the buffer of all.
    const credit =
      budget < Infinity && this.owner.wasEstablished ? stream.sendLimit - stream.bytesWritten : Infinity;
    return Math.max(0, Math.min(stream.writable, budget, credit));
  }

  /** A send that is not held takes with it all that were. */
  private holds(entry: ApiStream, bytes: Uint8Array, flags: number): boolean {
    const holds = (flags & Flag.More) !== 0 && this.outbox.mayHold(entry, bytes.length);
    if (!holds) this.outbox.release();
    return holds;
  }

  private put(entry: ApiStream, bytes: Uint8Array, fin: boolean, holds: boolean): void {
    if (fin) this.stopWriting(entry, StreamState.Sent);
    else entry.sendState = StreamState.Send;
    this.full = false;
    this.outbox.put(entry, bytes, holds);
  }

  private join(entry: ApiStream, stream: Stream): void {
    entry.stream = stream;
    stream.handler = this;
    this.limit(stream);
  }

  private limit(stream: Stream): void {
    const kind = stream.id & UNI_BIT ? "Uni" : this.isOurs(stream.id) ? "BidiLocal" : "BidiRemote";
    const receive = this.owner.preferences.fixedWindow(`initialMaxStreamData${kind}`);
    if (receive > 0) stream.limitBuffers({ receive });
  }

  /**
   * For a call on a direction that is over. When the peer's acknowledgement or reset comes makes no difference:
   * a two-way stream is gone only once the program has read its end.
   */
  private refuseAsOver(id: number): never {
    const lingers = !(id & UNI_BIT) && (this.table.get(id)?.endRead === false || this.unreadEnds.has(id));
    return refuse(lingers ? "EINVAL" : "ENOSTR");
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
    if (!entry && id < this.next[id & 3]) this.refuseAsOver(id);
    return entry;
  }

  private forSending(id: number, flags: number): ApiStream {
    const isNew = (flags & Flag.StreamNew) !== 0;
    const entry =
      this.find(id, "send") ?? (isNew && this.isOurs(id) ? this.create(id, flags) : refuse("EINVAL"));
    if (entry.sendState > StreamState.Send) this.refuseAsOver(id);
    if (isNew && entry.sendState !== StreamState.Ready) refuse("EINVAL");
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
        if (this.outbox.behind.size === 0) connection.openStream(unidirectional);
      }
      this.outbox.release();
      wouldBlock(!(flags & Flag.StreamDontWait));
    }
    if (id - next[kind] > 4 * MAX_SKIPPED) refuse("ENOBUFS");
    let entry: ApiStream;
    do {
      entry = new ApiStream(next[kind]);
      table.set(entry.id, entry);
      this.outbox.behind.add(entry);
      this.writers.add(entry);
      next[kind] += 4;
    } while (entry.id < id);
    if (connection) this.attach(connection);
    return entry;
  }

  private makeRoom(): void {
    this.full = false;
    this.owner.unblocked();
  }

  private stopWriting(entry: ApiStream, state: StreamState): void {
    entry.sendState = state;
    this.writers.delete(entry);
    this.recent.delete(entry);
    if (this.latest === entry) this.latest = undefined;
  }

  private noteReset(entry: ApiStream, code: number): void {
    this.stopWriting(entry, StreamState.ResetSent);
    entry.resetCode = code;
    this.outbox.drop(entry);
    this.makeRoom();
  }

  private checkDelivery(entry: ApiStream, stream: Stream): void {
    if (entry.sendState !== StreamState.Sent && entry.sendState !== StreamState.ResetSent) return;
    if (stream.unacknowledged > 0 || this.outbox.behind.has(entry)) return;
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
