// The unidirectional streams of both sides: control, and QPACK's two (RFC 9114 section 6.2, RFC 9204 section 4.2).
import type { Connection, Stream, StreamHandler } from "../quic/api.js";
import { Reader } from "../quic/wire/codec.js";
import { connectionError, Http3Code } from "./errors.js";
import {
  controlFrame,
  FrameReader,
  FrameType,
  hasVarint,
  isKnownFrame,
  lookAhead,
  readBriefly,
  StreamType,
  unexpectedFrame,
} from "./frames.js";
import {
  MAX_BLOCKED_STREAMS,
  MAX_CONTROL_BACKLOG,
  MAX_CONTROL_FRAME,
  MAX_FIELD_SECTION,
  TABLE_CAPACITY,
} from "./limits.js";
import { Outlet } from "./outlet.js";
import { Decoder } from "./qpack/decoder.js";
import { Encoder } from "./qpack/encoder.js";

const enum Setting {
  TableCapacity = 0x01,
  FieldSectionSize = 0x06,
  BlockedStreams = 0x07,
  /** One of those that mean nothing, and keep peers in the habit of ignoring what they do not know. */
  Reserved = 0x1f * 7 + 0x21,
}

const SETTINGS = controlFrame(FrameType.Settings, [
  ...[Setting.TableCapacity, TABLE_CAPACITY],
  ...[Setting.FieldSectionSize, MAX_FIELD_SECTION],
  ...[Setting.BlockedStreams, MAX_BLOCKED_STREAMS],
  ...[Setting.Reserved, 0],
]);
const SETTINGS_OF_HTTP2 = [0x00, 0x02, 0x03, 0x04, 0x05];
const FROM_EITHER = [FrameType.CancelPush, FrameType.GoAway];
const FROM_CLIENT = [FrameType.MaxPushId, FrameType.PriorityUpdate, FrameType.PushPriorityUpdate];

export interface ControlHost {
  readonly quic: Connection;
  /** Closes the connection with an Http3Error, and throws anything else. */
  fail(error: unknown): void;
  /** The table now has what these streams' sections need. */
  onUnblocked(ids: readonly number[]): void;
  onGoAway(id: number): void;
  onPriorityUpdate(id: number, value: string): void;
  /** The peer has all that we wrote on the control stream, or on the encoder stream. */
  onControlDelivered(): void;
}

function varintOf(payload: Reader): number {
  if (!hasVarint(payload)) throw connectionError(Http3Code.FrameError, "a frame is shorter than its fields");
  return payload.varint();
}

function onlyVarintOf(payload: Reader): number {
  const value = varintOf(payload);
  if (payload.at < payload.end)
    throw connectionError(Http3Code.FrameError, "a frame is longer than its fields");
  return value;
}

export class Control {
  readonly encoder = new Encoder();
  readonly decoder = new Decoder();
  /** The largest field section that the peer takes. */
  peerFieldSection = Infinity;
  private ours: { readonly control: Outlet; readonly encoder: Outlet; readonly decoder: Outlet } | undefined;
  private readonly theirs = new Set<StreamType>();
  private hasSettings = false;
  private goAwayId = Infinity;
  private maxPushId = 0;
  private readonly isServer: boolean;

  constructor(private readonly host: ControlHost) {
    this.isServer = host.quic.role === "server";
  }

  /** How many bytes of instructions our encoder stream can send at once. */
  get encoderCredit(): number {
    const outlet = this.ours?.encoder;
    if (!outlet || outlet.backlog > 0) return 0;
    const { stream } = outlet;
    return Math.min(stream.writable, stream.sendLimit - stream.bytesWritten);
  }

  get isDelivered(): boolean {
    const outlets = this.ours ? [this.ours.control, this.ours.encoder] : [];
    return outlets.every(({ backlog, stream }) => backlog + stream.unacknowledged === 0);
  }

  /** Opens our streams, unless they are open. Throws if the peer does not allow three. */
  start(): void {
    if (this.ours) return;
    const control = this.open(StreamType.Control);
    this.ours = { control, encoder: this.open(StreamType.Encoder), decoder: this.open(StreamType.Decoder) };
    this.send(SETTINGS);
  }

  send(frame: Uint8Array): void {
    if (this.ours) this.write(this.ours.control, frame);
  }

  /** Sends the instructions that the encoder and the decoder have made. */
  flush(): void {
    const { ours, encoder, decoder } = this;
    if (ours && encoder.output.at > 0) this.write(ours.encoder, encoder.output.take());
    if (ours && decoder.output.at > 0) this.write(ours.decoder, decoder.output.take());
  }

  /** Takes a unidirectional stream of the peer's. It may end before it has said what it is. */
  adopt(stream: Stream): void {
    const drop = (): void => stream.stopSending(Http3Code.StreamCreationError);
    const readType = (): void => {
      const reader = lookAhead(stream);
      if (hasVarint(reader)) {
        const type = reader.varint();
        stream.consume(reader.at);
        this.identify(stream, type);
      } else if (stream.complete) drop();
    };
    stream.handler = { onReadable: this.guarded(readType), onReset: drop, onClose: drop };
  }

  private open(type: StreamType): Outlet {
    const stream = this.host.quic.openStream(true);
    if (!stream)
      throw connectionError(
        Http3Code.GeneralProtocolError,
        "the peer allows fewer than three unidirectional streams",
      );
    const outlet = new Outlet(stream);
    stream.priority = 0;
    stream.handler = { onWritable: () => outlet.flush(), onStopSending: () => this.lose() };
    if (type !== StreamType.Decoder) stream.handler.onDrained = () => this.host.onControlDelivered();
    outlet.write(Uint8Array.of(type));
    return outlet;
  }

  private write(outlet: Outlet, bytes: Uint8Array): void {
    outlet.write(bytes, true);
    if (outlet.backlog <= MAX_CONTROL_BACKLOG) return;
    outlet.drop();
    this.host.fail(connectionError(Http3Code.ExcessiveLoad, "the peer does not read our control streams"));
  }

  private lose(): void {
    this.host.fail(
      connectionError(Http3Code.ClosedCriticalStream, "the peer closed a control or QPACK stream"),
    );
  }

  private guarded(step: () => void): () => void {
    return () => {
      try {
        step();
      } catch (error) {
        this.host.fail(error);
      }
    };
  }

  private identify(stream: Stream, type: number): void {
    if (type > StreamType.Decoder) {
      stream.stopSending(Http3Code.StreamCreationError);
      return;
    }
    if (type === StreamType.Push) {
      throw connectionError(
        this.isServer ? Http3Code.StreamCreationError : Http3Code.IdError,
        "push is not allowed",
      );
    }
    if (this.theirs.has(type))
      throw connectionError(Http3Code.StreamCreationError, `a second stream has type ${type}`);
    this.theirs.add(type);
    const frames = new FrameReader(stream);
    const onReadable = this.guarded(() => {
      if (type === StreamType.Control) this.readFrames(frames);
      else while (stream.readable > 0) this.readInstructions(type, readBriefly(stream));
      if (stream.complete) this.lose();
    });
    const handler: StreamHandler = { onReadable, onReset: () => this.lose() };
    stream.handler = handler;
    onReadable();
  }

  private readInstructions(type: StreamType, bytes: Buffer): void {
    if (type === StreamType.Decoder) {
      this.encoder.receive(bytes);
      return;
    }
    this.host.onUnblocked(this.decoder.receive(bytes));
    this.decoder.acknowledgeInsertions();
    this.flush();
  }

  private readFrames(frames: FrameReader): void {
    for (;;) {
      if (frames.type === FrameType.None) {
        if (!frames.begin()) return;
        this.checkFrame(frames);
      }
      const { type } = frames;
      if (!isKnownFrame(type)) {
        if (frames.skip()) continue;
        return;
      }
      const payload = frames.whole();
      if (!payload) return;
      this.onFrame(type, new Reader(payload));
    }
  }

  private checkFrame({ type, left }: FrameReader): void {
    if (!this.hasSettings) {
      if (type !== FrameType.Settings)
        throw connectionError(Http3Code.MissingSettings, "the control stream does not start with SETTINGS");
    } else if (!isKnownFrame(type)) return;
    else if (!FROM_EITHER.includes(type) && !(this.isServer && FROM_CLIENT.includes(type)))
      throw unexpectedFrame(type);
    if (left <= MAX_CONTROL_FRAME) return;
    const unbounded = type === FrameType.Settings || type >= FrameType.PriorityUpdate;
    throw connectionError(
      unbounded ? Http3Code.ExcessiveLoad : Http3Code.FrameError,
      `a control frame has more than ${MAX_CONTROL_FRAME} bytes`,
    );
  }

  private onFrame(type: FrameType, payload: Reader): void {
    if (type === FrameType.Settings) {
      this.onSettings(payload);
    } else if (type === FrameType.GoAway) {
      const id = onlyVarintOf(payload);
      if (id > this.goAwayId || (!this.isServer && id % 4 !== 0))
        throw connectionError(Http3Code.IdError, "GOAWAY names no request, or a later one than before");
      this.goAwayId = id;
      this.host.onGoAway(id);
    } else if (type === FrameType.MaxPushId) {
      const id = onlyVarintOf(payload);
      if (id < this.maxPushId) throw connectionError(Http3Code.IdError, "MAX_PUSH_ID has fallen");
      this.maxPushId = id;
    } else if (type === FrameType.PriorityUpdate) {
      const id = varintOf(payload);
      this.host.onPriorityUpdate(id, Buffer.from(payload.bytes.subarray(payload.at)).toString("latin1"));
    } else {
      const id = type === FrameType.CancelPush ? onlyVarintOf(payload) : varintOf(payload);
      throw connectionError(Http3Code.IdError, `push ${id} was never promised`);
    }
  }

  private onSettings(payload: Reader): void {
    const settings = new Map<number, number>();
    while (payload.at < payload.end) {
      const id = varintOf(payload);
      // Larger identifiers are rounded, so two of them may only seem the same.
      if (SETTINGS_OF_HTTP2.includes(id) || (settings.has(id) && Number.isSafeInteger(id)))
        throw connectionError(Http3Code.SettingsError, `setting ${id} is reserved, or comes twice`);
      settings.set(id, varintOf(payload));
    }
    this.hasSettings = true;
    this.peerFieldSection = settings.get(Setting.FieldSectionSize) ?? Infinity;
    this.encoder.allow(settings.get(Setting.TableCapacity) ?? 0, settings.get(Setting.BlockedStreams) ?? 0);
  }
}
