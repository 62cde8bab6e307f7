// Frames as plain objects, such as { type: "MAX_DATA", limit: 5 }. This shares no code with src/, so that each
// checks the other, and it writes whatever it is given, legal or not.

/** Takes a BigInt too, for values that a number cannot hold. */
export function varint(value) {
  const big = BigInt(value);
  const exponent = [6n, 14n, 30n, 62n].findIndex((bits) => big < 1n << bits);
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(big);
  bytes[8 - 2 ** exponent] |= exponent << 6;
  return bytes.subarray(8 - 2 ** exponent);
}

export class Cursor {
  at = 0;

  constructor(bytes) {
    this.bytes = bytes;
  }

  get left() {
    return this.bytes.length - this.at;
  }

  take(length) {
    if (length > this.left) throw new RangeError("ran past the end");
    this.at += length;
    return this.bytes.subarray(this.at - length, this.at);
  }

  varint() {
    const bytes = this.take(1 << (this.bytes[this.at] >> 6));
    return bytes.subarray(1).reduce((value, byte) => value * 256 + byte, bytes[0] & 0x3f);
  }
}

const fixed = (length) => ({ read: (cursor) => cursor.take(length), write: (bytes) => [bytes] });
const number = { read: (cursor) => cursor.varint(), write: (value) => [varint(value)] };
const blob = {
  read: (cursor) => cursor.take(cursor.varint()),
  write: (bytes) => [varint(Buffer.byteLength(bytes)), Buffer.from(bytes)],
};

/** [[highest, lowest], ...] from the top down. The delay sits inside them on the wire, so it is read here too. */
const ack = {
  read(cursor) {
    let high = cursor.varint();
    const delay = cursor.varint();
    const count = cursor.varint();
    const ranges = [[high, high - cursor.varint()]];
    while (ranges.length <= count) {
      high = ranges.at(-1)[1] - cursor.varint() - 2;
      ranges.push([high, high - cursor.varint()]);
    }
    return { delay, ranges };
  },
  write({ delay = 0, ranges }) {
    const steps = ranges.flatMap(([high, low], i) =>
      i ? [ranges[i - 1][1] - high - 2, high - low] : [high - low],
    );
    return [ranges[0][0], delay, ranges.length - 1, ...steps].map(varint);
  },
};

const STREAM = 0x08;
const LAYOUTS = {
  PADDING: [0x00, {}],
  PING: [0x01, {}],
  ACK: [0x02, { ack }],
  ACK_ECN: [0x03, { ack, ect0: number, ect1: number, ce: number }],
  RESET_STREAM: [0x04, { id: number, code: number, finalSize: number }],
  STOP_SENDING: [0x05, { id: number, code: number }],
  CRYPTO: [0x06, { offset: number, data: blob }],
  NEW_TOKEN: [0x07, { token: blob }],
  STREAM: [STREAM | 0x06, { id: number, offset: number, data: blob }],
  MAX_DATA: [0x10, { limit: number }],
  MAX_STREAM_DATA: [0x11, { id: number, limit: number }],
  MAX_STREAMS_BIDI: [0x12, { limit: number }],
  MAX_STREAMS_UNI: [0x13, { limit: number }],
  DATA_BLOCKED: [0x14, { limit: number }],
  STREAM_DATA_BLOCKED: [0x15, { id: number, limit: number }],
  STREAMS_BLOCKED_BIDI: [0x16, { limit: number }],
  STREAMS_BLOCKED_UNI: [0x17, { limit: number }],
  NEW_CONNECTION_ID: [0x18, { sequence: number, retireBelow: number, id: blob, token: fixed(16) }],
  RETIRE_CONNECTION_ID: [0x19, { sequence: number }],
  PATH_CHALLENGE: [0x1a, { data: fixed(8) }],
  PATH_RESPONSE: [0x1b, { data: fixed(8) }],
  CONNECTION_CLOSE: [0x1c, { code: number, frameType: number, reason: blob }],
  APPLICATION_CLOSE: [0x1d, { code: number, reason: blob }],
  HANDSHAKE_DONE: [0x1e, {}],
  IMMEDIATE_ACK: [0x1f, {}],
  DATAGRAM: [0x31, { data: blob }],
  ACK_FREQUENCY: [0xaf, { sequence: number, threshold: number, maxDelay: number, reordering: number }],
};
const NAMES = new Map(Object.entries(LAYOUTS).map(([name, [code]]) => [code, name]));

/** A frame that is given as bytes goes out as it is. */
export function writeFrames(frames) {
  const parts = frames.flatMap((frame) => {
    if (frame instanceof Uint8Array) return [frame];
    const [code, fields] = LAYOUTS[frame.type];
    const values = Object.entries(fields).flatMap(([name, field]) => field.write(frame[name]));
    return [varint(frame.fin ? code | 1 : code), ...values];
  });
  return Buffer.concat(parts);
}

function readFrame(cursor, code) {
  if (code === 0x30) return { type: "DATAGRAM", data: cursor.take(cursor.left) };
  if ((code & ~7) === STREAM) {
    const id = cursor.varint();
    const offset = code & 4 ? cursor.varint() : 0;
    return {
      type: "STREAM",
      id,
      offset,
      data: cursor.take(code & 2 ? cursor.varint() : cursor.left),
      fin: !!(code & 1),
    };
  }
  const type = NAMES.get(code);
  if (!type) throw new RangeError(`unknown frame type ${code}`);
  const frame = { type };
  for (const [name, field] of Object.entries(LAYOUTS[type][1])) frame[name] = field.read(cursor);
  return frame;
}

/** Leaves out PADDING. */
export function readFrames(payload) {
  const cursor = new Cursor(payload);
  const frames = [];
  while (cursor.left > 0) {
    if (payload[cursor.at] === 0) cursor.at++;
    else frames.push(readFrame(cursor, cursor.varint()));
  }
  return frames;
}
