// The program at each end of a simulated connection. It records what it is told, and on each stream it asks for
// a number of bytes, or answers with them. Every byte that arrives is checked.
import { Random } from "./random.js";

/** A prime, so that bytes put at the wrong offset are very unlikely to match. */
const PERIOD = 65_521;
const block = new Random("content").bytes(PERIOD);
const content = Buffer.concat([block, block]);
const scratch = Buffer.alloc(PERIOD);
/** A request starts with the size of the answer, in this many bytes. */
const HEADER = 6;

function contentAt(stream, offset, length) {
  const start = (offset + 31 * stream.id) % PERIOD;
  return content.subarray(start, start + length);
}

/** The start of a request for `size` bytes, for a peer that writes its own frames. */
export function requestHeader(size) {
  const header = Buffer.alloc(HEADER);
  header.writeUIntBE(size, 0, HEADER);
  return header;
}

/** One side of one stream. */
class Exchange {
  received = 0;
  /** When the last byte and the FIN had been read. */
  endTime;
  /** Set to leave bytes unread. Clear it with `resume`. */
  paused = false;
  #header = Buffer.alloc(HEADER);
  #damaged = false;

  /** Without `download`, this is the side that answers. */
  constructor(application, download, upload = 0) {
    Object.assign(this, { application, download });
    if (download === undefined) return;
    this.#header = requestHeader(download);
    this.length = HEADER + upload;
  }

  get done() {
    if (this.#damaged) throw new Error(`stream ${this.stream.id} delivered the wrong bytes`);
    if (this.endTime === undefined) return false;
    if (this.received !== (this.download ?? this.received))
      throw new Error(`stream ${this.stream.id} ended early`);
    return true;
  }

  start(stream) {
    this.stream = stream;
    stream.handler = this;
    this.application.exchanges.push(this);
    if (this.length !== undefined) this.onWritable(stream);
  }

  resume() {
    this.paused = false;
    this.onReadable(this.stream);
  }

  onWritable(stream) {
    if (this.length === undefined) return;
    while (stream.bytesWritten < this.length) {
      const offset = stream.bytesWritten;
      const inHeader = this.download !== undefined && offset < HEADER;
      const length = Math.min(this.length - offset, PERIOD);
      if (stream.write(inHeader ? this.#header.subarray(offset) : contentAt(stream, offset, length)) === 0)
        return;
    }
    stream.end();
  }

  onReadable(stream) {
    if (this.paused) return;
    if (this.length === undefined) {
      stream.read(this.#header.subarray(stream.bytesRead));
      if (stream.bytesRead < HEADER) return;
      this.length = this.#header.readUIntBE(0, HEADER);
      if (!(stream.id & 2)) this.onWritable(stream);
    }
    for (let length = stream.read(scratch); length > 0; length = stream.read(scratch)) {
      this.#damaged ||= !scratch
        .subarray(0, length)
        .equals(contentAt(stream, stream.bytesRead - length, length));
      this.received += length;
    }
    if (stream.complete) this.endTime ??= this.application.sim.now;
  }

  onReset(_stream, code) {
    this.resetCode = code;
  }

  onStopSending(_stream, code) {
    this.stopCode = code;
  }

  onClose() {
    this.closed = true;
  }
}

export class Application {
  /** Every exchange that has a stream, and those whose stream the peer opened. */
  exchanges = [];
  answers = [];
  datagrams = [];
  tickets = [];
  tokens = [];
  /** The route after each change of path. */
  routes = [];
  /** Set to leave the peer's new streams unread. */
  paused = false;
  #waiting = [];

  handler = {
    onEarlyData: () => this.#open(),
    onStreamCredit: () => this.#open(),
    onReady: () => {
      this.readyTime = this.sim.now;
      this.#open();
    },
    onConfirmed: () => {
      this.confirmed = true;
    },
    onStream: (stream) => {
      const answer = new Exchange(this);
      answer.paused = this.paused;
      this.answers.push(answer);
      answer.start(stream);
    },
    onDatagram: (bytes) => this.datagrams.push(Buffer.from(bytes)),
    onToken: (token) => this.tokens.push(token),
    onPathChange: (connection) => this.routes.push(connection.route),
    onClose: (error) => {
      this.error = error;
      this.closeTime = this.sim.now;
    },
  };

  constructor(sim) {
    this.sim = sim;
  }

  attach(connection) {
    this.connection = connection;
    connection.handler = this.handler;
    return this;
  }

  get stats() {
    return this.connection.stats();
  }

  /** Asks for `download` bytes, and sends `upload` bytes with the request, as soon as a stream can be opened. */
  request(download, { upload = 0, unidirectional = false } = {}) {
    const exchange = new Exchange(this, download, upload);
    this.#waiting.push({ exchange, unidirectional });
    this.#open();
    return exchange;
  }

  #open() {
    while (this.#waiting.length > 0) {
      const stream = this.connection.openStream(this.#waiting[0].unidirectional);
      if (!stream) return;
      this.#waiting.shift().exchange.start(stream);
    }
  }
}
