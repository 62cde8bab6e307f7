// A split proxy: it ends each QUIC connection, makes another to the target, and joins streams of equal ID.
import {
  type CommonTlsOptions,
  type Connection,
  type ConnectionHandler,
  type Credentials,
  formatAddress,
  messageOf,
  type QuicError,
  type ServerPolicy,
  type Stream,
  type TicketKeeper,
} from "../../src/core.js";
import { type Listener, serverHandshake } from "../../src/stack.js";
import { Meter } from "./meter.js";
import { connectTo, type Entrance, listenAt, type Reporting, type Target } from "./options.js";
import { Pipe } from "./pipe.js";
import { announce, Report } from "./report.js";

/** The application code for a failure that came with none. */
const OTHER_LEG_FAILED = 1;

export interface ProxyOptions {
  readonly entrance: Entrance;
  readonly target: Target;
  readonly tls: CommonTlsOptions & ServerPolicy & { credentials: Credentials; tickets?: TicketKeeper };
  /** Completes a client's handshake only once the target's is complete. */
  readonly waitForServer: boolean;
}

class Leg {
  readonly payload = { bytesSent: 0, bytesReceived: 0 };
  /** Streams that this leg's peer opened and that the other leg cannot open yet: two-way, then one-way. */
  readonly waiting: [Stream[], Stream[]] = [[], []];
  connection: Connection | undefined;
  meter: Meter | undefined;
  closedBy: QuicError | undefined;

  constructor(readonly report: Report) {}
}

class Binding {
  readonly upstreamReady: Promise<void>;
  private readonly down: Leg;
  private readonly up: Leg;
  private readonly pipes = new Set<Pipe>();
  private release: () => void = () => {};

  constructor(
    client: Connection,
    target: Target,
    private readonly reporting: Reporting,
    number: number,
  ) {
    this.upstreamReady = new Promise((resolve) => {
      this.release = resolve;
    });
    this.down = new Leg(new Report(reporting.output, "downstream", `binding ${number} client `));
    this.up = new Leg(new Report(reporting.output, "upstream", `binding ${number} server `));
    client.handler = this.handlerFor(this.down, this.up);
    this.attach(this.down, client);
    try {
      this.attach(this.up, connectTo(target, this.handlerFor(this.up, this.down)));
    } catch (error) {
      this.up.report.say(`cannot be reached: ${messageOf(error)}`);
      client.close(OTHER_LEG_FAILED, "the proxy cannot reach its server");
    }
  }

  private attach(leg: Leg, connection: Connection): void {
    leg.connection = connection;
    leg.meter = new Meter(connection, leg.payload, this.reporting.interval, (period) =>
      leg.report.interval(period),
    );
  }

  private handlerFor(leg: Leg, other: Leg): ConnectionHandler {
    const openWaiting = (): void => this.pair(other, leg);
    return {
      onEarlyData: openWaiting,
      onStreamCredit: openWaiting,
      onReady: (connection) => {
        leg.report.established(connection);
        leg.meter?.start();
        if (leg === this.up) this.release();
        openWaiting();
      },
      onStream: (stream) => {
        leg.waiting[stream.id & 2 ? 1 : 0].push(stream);
        this.pair(leg, other);
      },
      onDatagram(bytes) {
        if (bytes.length < (other.connection?.maxDatagramSize ?? 0)) other.connection?.sendDatagram(bytes);
      },
      onClose: (error) => {
        leg.closedBy = error;
        if (leg.connection && leg.meter) leg.report.finish(leg.connection, leg.meter.stop(), error);
        // No credit is awaited for these, and dropping their bytes frees the buffers.
        for (const stream of [...leg.waiting, ...other.waiting].flatMap((queue) => queue.splice(0))) {
          stream.stopSending(codeOf(error));
        }
        for (const pipe of [...this.pipes]) pipe.reviewAfterClose(codeOf(error));
        this.closeIfDone();
      },
    };
  }

  /** Both legs number each kind of stream from zero, so opening them in order gives equal IDs. */
  private pair(origin: Leg, other: Leg): void {
    for (const [kind, queue] of origin.waiting.entries()) {
      while (queue.length > 0) {
        const twin = other.connection?.openStream(kind === 1);
        const stream = twin && queue.shift();
        if (!twin || !stream) break;
        origin.report.say(`stream ${stream.id} opened`);
        twin.announce();
        if (kind === 0) this.join(twin, other, stream, origin);
        this.join(stream, origin, twin, other);
      }
    }
  }

  private join(from: Stream, source: Leg, to: Stream, sink: Leg): void {
    const count = (bytes: number): void => {
      source.payload.bytesReceived += bytes;
      sink.payload.bytesSent += bytes;
    };
    const pipe = new Pipe(from, to, count, () => {
      this.pipes.delete(pipe);
      this.closeIfDone();
    });
    this.pipes.add(pipe);
    pipe.flow();
  }

  private closeIfDone(): void {
    const error = this.down.closedBy ?? this.up.closedBy;
    if (!error || this.pipes.size > 0) return;
    const reason =
      error.kind === "peer" ? error.reason : `the proxy's other connection ended: ${error.message}`;
    for (const leg of [this.down, this.up]) leg.connection?.close(codeOf(error), reason);
  }
}

const codeOf = (error: QuicError): number =>
  error.application || (error.kind === "peer" && error.code === 0) ? error.code : OTHER_LEG_FAILED;

export function runProxy(
  { entrance, target, tls, waitForServer }: ProxyOptions,
  reporting: Reporting,
): Listener {
  const bindings = new WeakMap<Connection, Binding>();
  let count = 0;

  /** The signature is what gets held back. A resumed handshake has none, so this proxy resumes none. */
  const waiting = (client: Connection): ProxyOptions["tls"] => {
    const { chain, signer } = tls.credentials;
    const sign: typeof signer.sign = async (...request) => {
      await bindings.get(client)?.upstreamReady;
      return signer.sign(...request);
    };
    const credentials = { chain, signer: { schemes: signer.schemes, sign } };
    return { ...tls, credentials, tickets: undefined, earlyData: false };
  };
  return listenAt(
    entrance,
    (host, client) => serverHandshake(waitForServer ? waiting(client) : tls)(host),
    (client) => {
      announce(reporting.output, `got new connection from ${formatAddress(client.route.remote)}`);
      bindings.set(client, new Binding(client, target, reporting, count++));
    },
  );
}
