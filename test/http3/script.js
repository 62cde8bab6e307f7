// One side of a simulated connection speaks our HTTP/3, and the other writes whatever bytes a test gives it.
// The frames and field sections here share no code with src/.
import { ClientConnection } from "#src/http3/client";
import { TRANSPORT_LIMITS } from "#src/http3/limits";
import { ServerConnection } from "#src/http3/server";
import { Cursor, varint } from "../quic/support/frames.js";
import { Simulator } from "../quic/support/simulator.js";

export const [DATA, HEADERS, CANCEL_PUSH, SETTINGS, PUSH_PROMISE, GOAWAY, MAX_PUSH_ID] = [
  0, 1, 3, 4, 5, 7, 13,
];
export const PRIORITY_UPDATE = 0xf0700;
export const [CONTROL, PUSH, ENCODER, DECODER] = [0, 1, 2, 3];

export const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");

/** A number is a varint, and a string its bytes. */
export function join(...parts) {
  const bytesOf = (part) => (/number|bigint/.test(typeof part) ? varint(part) : Buffer.from(part, "latin1"));
  return Buffer.concat(parts.map(bytesOf));
}

export const frame = (type, ...parts) => join(type, join(...parts).length, ...parts);

export function prefixed(pattern, bits, value) {
  const full = 2 ** bits - 1;
  if (value < full) return [pattern | value];
  const digits = [...(value - full).toString(2).padStart(63, "0").matchAll(/.{7}/g)].map(([text]) =>
    Number.parseInt(text, 2),
  );
  while (digits.length > 1 && digits[0] === 0) digits.shift();
  return [pattern | full, ...digits.map((digit, index) => (index === 0 ? digit : digit | 0x80)).reverse()];
}

export const literal = (name, value, pattern = 0x20) =>
  join(prefixed(pattern, 3, name.length), name, prefixed(0, 7, value.length), value);
export const insertion = (name, value) =>
  join(prefixed(0x40, 5, name.length), name, prefixed(0, 7, value.length), value);
/** Takes an object, or pairs. */
export const lines = (fields) =>
  join(...(Array.isArray(fields) ? fields : Object.entries(fields)).map((pair) => literal(...pair)));
export const headers = (fields) => frame(HEADERS, [0, 0], lines(fields));

export const GET = { ":method": "GET", ":scheme": "https", ":authority": "example.test", ":path": "/" };
export const POST = { ...GET, ":method": "POST" };
export const OK = { ":status": "200" };
export const HEAD_OF_GET = {
  method: "GET",
  scheme: "https",
  authority: "example.test",
  path: "/",
  fields: [],
};

/** Notes all that an exchange's handler is told. */
export function record(exchange, head) {
  const seen = { exchange, head, responses: [], body: Buffer.alloc(0), ended: false };
  exchange.handler = {
    onResponse: (response) => seen.responses.push(response),
    onData: (chunk) => Object.assign(seen, { body: Buffer.concat([seen.body, chunk]) }),
    onEnd: (trailers) => Object.assign(seen, { ended: true, trailers }),
    onStopped: () => Object.assign(seen, { stopped: true }),
    onError: (error) => Object.assign(seen, { error }),
  };
  return seen;
}

class RawStream {
  received = Buffer.alloc(0);
  deaf = false;
  #unsent = Buffer.alloc(0);
  #ending = false;

  constructor(stream) {
    this.stream = stream;
    stream.handler = this;
  }

  get frames() {
    const cursor = new Cursor(this.received);
    if (this.stream.id & 2) cursor.varint();
    const found = [];
    while (cursor.left > 0) found.push({ type: cursor.varint(), payload: cursor.take(cursor.varint()) });
    return found;
  }

  write(...parts) {
    this.#unsent = join(this.#unsent, ...parts);
    return this.onWritable();
  }

  end(...parts) {
    this.#ending = true;
    return this.write(...parts);
  }

  onWritable() {
    this.#unsent = this.#unsent.subarray(this.stream.write(this.#unsent));
    if (this.#ending && this.#unsent.length === 0) this.stream.end();
    return this;
  }

  onReadable() {
    if (this.deaf) return;
    const chunk = Buffer.alloc(this.stream.readable);
    this.stream.read(chunk);
    this.received = join(this.received, chunk);
  }

  onReset(_stream, code) {
    this.resetCode = code;
  }

  onStopSending(_stream, code) {
    this.stopCode = code;
  }
}

export class Script {
  /** The streams that the subject opened, and what a server's handler saw of each request. */
  incoming = [];
  requests = [];

  /** `subject` is the role of our side. `settings` are the script's, or null to open no control stream. */
  constructor(subject, { settings = [], transport, tls, onRequest, start = true } = {}) {
    this.sim = new Simulator({ link: { delay: 1 }, trace: false });
    const ours = (quic) => {
      const take = (exchange, head) => {
        this.requests.push(record(exchange, head));
        onRequest?.(exchange, head);
      };
      this.subject =
        subject === "server" ? new ServerConnection(quic, { onRequest: take }) : new ClientConnection(quic);
    };
    const scripted = (quic) => {
      this.quic = quic;
      quic.handler = {
        onStream: (stream) => this.incoming.push(new RawStream(stream)),
        onClose: (error) => Object.assign(this, { closedWith: error }),
      };
    };
    const sides = [
      [ours, TRANSPORT_LIMITS],
      [scripted, transport],
    ];
    const [[server, serverSettings], [client, clientSettings]] =
      subject === "server" ? sides : sides.reverse();
    this.sim.listen({ tls, onConnection: server, settings: serverSettings });
    this.dial = (options) => {
      this.dialled = this.sim.connect({ settings: clientSettings, ...options });
      client(this.dialled.connection);
    };
    if (!start) return;
    this.dial();
    this.run();
    if (settings) this.control = this.uni(CONTROL, frame(SETTINGS, ...settings));
  }

  run(duration = 100) {
    this.sim.run(duration);
    return this;
  }

  uni(...parts) {
    return new RawStream(this.quic.openStream(true)).write(...parts);
  }

  bidi(...parts) {
    return new RawStream(this.quic.openStream()).write(...parts);
  }

  /** The subject's unidirectional stream of a type. */
  theirs(type) {
    return this.incoming.find(({ stream, received }) => stream.id & 2 && received[0] === type);
  }

  /** Has the subject, a client, make a request. Returns its record, with the script's end of it as `raw`. */
  ask(head = {}, { end = true } = {}) {
    const seen = record(this.subject.request({ ...HEAD_OF_GET, ...head }));
    if (end) seen.exchange.end();
    this.run();
    seen.raw = this.incoming.find(({ stream }) => stream.id === seen.exchange.stream.id);
    return seen;
  }

  /** The script's end of a request stream on which a message of its own is due, and that message's valid head. */
  message() {
    return this.subject.quic.role === "server"
      ? [this.bidi(), POST]
      : [this.ask({ method: "POST" }, { end: false }).raw, OK];
  }
}
