// All the streams of a connection: opening them, their frames from the peer, and their turns to send.
import type { Connection, PeerLimits } from "../api.js";
import { fault, type QuicError, TransportCode } from "../errors.js";
import { type Settings, streamWindows } from "../settings.js";
import type { Writer } from "../wire/codec.js";
import { type FrameLog, SMALL_FRAME } from "../wire/frames.js";
import { DEFAULT_PARAMETERS } from "../wire/parameters.js";
import { StreamCredit } from "./credit.js";
import { Flow } from "./flow.js";
import { Queue } from "./queue.js";
import { ReceivePart } from "./receive.js";
import { Scheduler } from "./scheduler.js";
import { LEAST_STREAM_FRAME, SendPart } from "./send.js";
import { Notice, Owed, QuicStream, type StreamHost } from "./stream.js";

const SERVER_BIT = 1;
const UNI_BIT = 2;
/** Other connections may free the arena, and do not tell this one. In milliseconds. */
const MEMORY_RETRY = 20;
const DISTANT_RTT = 2;
/**
 * One small frame opens every stream below its own, so peers could fill the heap at no cost. Once the process has
 * this many streams, a peer may open one only while its connection has no more than a few.
 */
const MAX_IN_PROCESS = 2 ** 18;
const ALWAYS_ALLOWED = 16;

let streamsInProcess = 0;

export class Streams implements StreamHost {
  readonly flow = new Flow();
  readonly bidi = new StreamCredit(false);
  readonly uni = new StreamCredit(true);
  distant = true;
  private readonly table = new Map<number, QuicStream>();
  private presumed: QuicStream | undefined;
  private recent: QuicStream | undefined;
  private readonly scheduler = new Scheduler<QuicStream>();
  private readonly control = new Queue<QuicStream>();
  private readonly noticed = new Queue<QuicStream>();
  /** Streams that wait for the connection's credit, or for credit to be open at all after 0-RTT was refused. */
  private readonly parked = new Set<QuicStream>();
  private readonly hungry = new Set<QuicStream>();
  private memoryDeadline = Infinity;
  private local: PeerLimits = DEFAULT_PARAMETERS;
  private peer: PeerLimits = DEFAULT_PARAMETERS;
  /** What each kind of stream starts with, of which `local` may announce only a part. */
  private windows: PeerLimits = DEFAULT_PARAMETERS;
  private readonly ourBit: number;

  constructor(
    readonly connection: Connection,
    role: "client" | "server",
    readonly wake: () => void,
  ) {
    this.ourBit = role === "server" ? SERVER_BIT : 0;
  }

  get count(): number {
    return this.table.size;
  }

  get deadline(): number {
    return Math.min(this.bidi.deadline, this.uni.deadline, this.memoryDeadline);
  }

  /** `limits` are what the peer will be told; they are left out once it has been. */
  configure(settings: Settings, limits: PeerLimits | undefined): void {
    this.flow.configure(settings, limits === undefined);
    if (!limits) return;
    this.local = limits;
    this.windows = { ...limits, ...streamWindows(settings, settings.streamWindow) };
    this.bidi.allow(limits.initialMaxStreamsBidi);
    this.uni.allow(limits.initialMaxStreamsUni);
  }

  /** Puts the peer's first limits in force. With `afresh`, nothing that was sent so far counts. */
  applyPeerLimits(peer: PeerLimits, afresh: boolean): void {
    this.peer = peer;
    this.flow.sendLimit = peer.initialMaxData;
    this.bidi.limit = peer.initialMaxStreamsBidi;
    this.uni.limit = peer.initialMaxStreamsUni;
    if (afresh) this.flow.sent = 0;
    for (const stream of this.table.values()) {
      stream.send.limit = this.firstSendLimit(stream.id);
      if (afresh) stream.send.outbox.rewind();
      stream.proceed();
    }
    this.unpark();
  }

  /** Opens stream 0 without a frame, or a call from the application. */
  presume(): void {
    if (!this.isOurs(0)) {
      if (this.bidi.peerLimit > 0) this.find(0, "peer");
    } else if (this.bidi.opened === 0) this.presumed = this.open(false);
  }

  takePresumed(): QuicStream | undefined {
    const { presumed } = this;
    this.presumed = undefined;
    return presumed?.closed ? undefined : presumed;
  }

  open(unidirectional: boolean): QuicStream | undefined {
    const credit = unidirectional ? this.uni : this.bidi;
    if (credit.opened < credit.limit)
      return this.create(4 * credit.opened++ + (unidirectional ? UNI_BIT : 0) + this.ourBit);
    credit.blocked.set(credit.limit);
    this.wake();
    return undefined;
  }

  schedule(stream: QuicStream): void {
    stream.scheduled = true;
    this.scheduler.add(stream, stream.priority, stream.send.unsent);
    this.wake();
  }

  queueControl(stream: QuicStream): void {
    this.control.push(stream);
    this.wake();
  }

  queueNotice(stream: QuicStream): void {
    this.noticed.push(stream);
    this.wake();
  }

  waitForMemory(stream: QuicStream): void {
    this.hungry.add(stream);
    this.wake();
  }

  /**
   * The stream that a frame of the peer's names, or undefined if it is over. `sender` is the side whose
   * data the frame is about.
   */
  find(id: number, sender: "local" | "peer"): QuicStream | undefined {
    const ours = this.isOurs(id);
    const unidirectional = (id & UNI_BIT) !== 0;
    if (unidirectional && ours !== (sender === "local")) {
      throw fault(TransportCode.StreamState, `stream ${id} does not run in that direction`);
    }
    if (this.recent?.id === id) return this.recent;
    const credit = unidirectional ? this.uni : this.bidi;
    const index = Math.floor(id / 4);
    if (ours && index >= credit.opened)
      throw fault(TransportCode.StreamState, `stream ${id} is not open yet`);
    if (!ours && index >= credit.peerLimit)
      throw fault(TransportCode.StreamLimit, "the peer opened too many streams");
    while (!ours && credit.peerOpened <= index) {
      if (streamsInProcess >= MAX_IN_PROCESS && this.table.size >= ALWAYS_ALLOWED) {
        throw fault(
          TransportCode.ConnectionRefused,
          `this process holds no more than ${MAX_IN_PROCESS} streams`,
        );
      }
      this.create(4 * credit.peerOpened++ + (id & 3)).notify(Notice.Opened);
    }
    this.recent = this.table.get(id);
    return this.recent;
  }

  onMaxData(limit: number): void {
    if (limit <= this.flow.sendLimit) return;
    this.flow.sendLimit = limit;
    this.unpark();
  }

  /** Returns whether the limit rose. */
  onMaxStreams(unidirectional: boolean, limit: number): boolean {
    const credit = unidirectional ? this.uni : this.bidi;
    if (limit <= credit.limit) return false;
    credit.limit = limit;
    this.unpark();
    return true;
  }

  /** Returns the credit that is due, and wakes the writers for whom there is memory again. */
  renew(now: number, rtt: number, rate: number): void {
    this.distant = rtt >= DISTANT_RTT;
    this.flow.followPath(rate);
    this.flow.renew(now, rtt);
    this.bidi.renew(now);
    this.uni.renew(now);
    if (this.hungry.size > 0 && this.flow.sendRoom > 0) {
      const waiting = [...this.hungry];
      this.hungry.clear();
      for (const stream of waiting) stream.feed();
    }
    this.memoryDeadline = this.hungry.size > 0 ? now + MEMORY_RETRY : Infinity;
  }

  get hasControl(): boolean {
    const { flow, bidi, uni } = this;
    return (
      this.control.length > 0 ||
      flow.maxData.pending ||
      flow.blocked.pending ||
      bidi.maxStreams.pending ||
      bidi.blocked.pending ||
      uni.maxStreams.pending ||
      uni.blocked.pending
    );
  }

  get hasData(): boolean {
    return !this.scheduler.isEmpty;
  }

  writeControl(writer: Writer, log: FrameLog, now: number, rtt: number): void {
    this.flow.maxData.write(writer, log);
    this.flow.blocked.write(writer, log);
    this.bidi.maxStreams.write(writer, log);
    this.bidi.blocked.write(writer, log);
    this.uni.maxStreams.write(writer, log);
    this.uni.blocked.write(writer, log);
    while (writer.room >= 3 * SMALL_FRAME) {
      const stream = this.control.shift();
      if (!stream) return;
      if (this.isOverLimit(stream)) {
        this.parked.add(stream);
        continue;
      }
      if (stream.owed & Owed.MaxData) stream.receive.grant(now, rtt);
      stream.writeControl(writer, log);
    }
  }

  /** Fills the packet with STREAM frames. `shift` is the `arenaOffset` of the writer's bytes. */
  writeData(writer: Writer, shift: number, log: FrameLog): void {
    const scheduler = this.scheduler;
    while (writer.room >= LEAST_STREAM_FRAME) {
      const stream = scheduler.next();
      if (!stream) return;
      const send = stream.send;
      const held =
        send.hasFrame &&
        (this.isOverLimit(stream) || !send.writeFrame(stream.id, writer, shift, log, stream));
      if (!held && send.hasFrame && scheduler.mayContinue(stream.sequential)) continue;
      scheduler.remove();
      stream.scheduled = false;
      if (!held) {
        stream.proceed();
        continue;
      }
      this.parked.add(stream);
      if (this.flow.sent >= this.flow.sendLimit) this.flow.blocked.set(this.flow.sendLimit);
    }
  }

  get hasNotices(): boolean {
    return this.noticed.length > 0;
  }

  /** Calls the handlers of the next stream that has news. */
  dispatchOne(): void {
    const stream = this.noticed.shift();
    if (!stream?.dispatch()) return;
    this.forget(stream);
    this.parked.delete(stream);
    if (this.recent === stream) this.recent = undefined;
    if (!this.isOurs(stream.id)) (stream.id & UNI_BIT ? this.uni : this.bidi).onPeerStreamClosed();
    stream.close(undefined);
  }

  /** The connection has ended: nothing more is taken or sent. */
  abandon(): void {
    for (const { send } of this.table.values()) if (send.resetCode < 0 && !send.isDone) send.abandon(0);
  }

  /** As if the peer had sent FIN on each stream. */
  endAll(): void {
    for (const stream of this.table.values()) if (stream.receive.endHere()) stream.notify(Notice.Readable);
  }

  /** Gives each stream its last call. */
  closeAll(error: QuicError): void {
    for (const stream of this.table.values()) {
      this.forget(stream);
      stream.close(error);
    }
  }

  private isOurs(id: number): boolean {
    return (id & SERVER_BIT) === this.ourBit;
  }

  private isOverLimit({ id }: QuicStream): boolean {
    return this.isOurs(id) && id >= 4 * (id & UNI_BIT ? this.uni : this.bidi).limit;
  }

  private unpark(): void {
    if (this.parked.size === 0) return;
    for (const stream of this.parked) {
      if (stream.owed !== 0) this.queueControl(stream);
      stream.proceed();
    }
    this.parked.clear();
  }

  private firstSendLimit(id: number): number {
    return firstLimit(this.peer, id, !this.isOurs(id));
  }

  private create(id: number): QuicStream {
    const ours = this.isOurs(id);
    const send = new SendPart(this.flow, this.firstSendLimit(id));
    const receive = new ReceivePart(
      this.flow,
      firstLimit(this.windows, id, ours),
      firstLimit(this.local, id, ours),
    );
    if (id & UNI_BIT && ours) receive.finalSize = 0;
    if (id & UNI_BIT && !ours) {
      send.resetCode = 0;
      send.resetAcked = true;
    }
    const stream = new QuicStream(id, this, send, receive);
    this.table.set(id, stream);
    streamsInProcess++;
    return stream;
  }

  private forget({ id }: QuicStream): void {
    if (this.table.delete(id)) streamsInProcess--;
  }
}

/** The credit that a stream starts with, from the limits of the side that receives. */
function firstLimit(limits: PeerLimits, id: number, openedByReceiver: boolean): number {
  if (id & UNI_BIT) return limits.initialMaxStreamDataUni;
  return openedByReceiver ? limits.initialMaxStreamDataBidiLocal : limits.initialMaxStreamDataBidiRemote;
}
