// HTTP/3 clients: from a ClientHello to a visitor.
import {
  type Address,
  type Connection,
  formatAddress,
  type Handshake,
  type HandshakeHost,
  type QuicError,
} from "../../src/core.js";
import { HTTP3_ALPN, Http3Code, ServerConnection, TRANSPORT_LIMITS } from "../../src/http3/index.js";
import { now, serverHandshake } from "../../src/stack.js";
import type { KnownConnection } from "../peers/context.js";
import { ourDistrust, ourFault } from "../peers/failures.js";
import { CloseCode } from "../peers/wire.js";
import type { Credential } from "../trust/security.js";
import { type Carrier, type Venue, Visitor, type Weight } from "./visitor.js";

/** Our control streams are always open, so an idle browser is pinged too. This keeps a NAT's mapping, and no more. */
const KEEP_ALIVE = 25_000;

const NO_CHANNELS = new Map<never, never>();

/** The hub knows it too, and so counts, shows, limits and drains it with the bridge's own connections. */
class QuicCarrier implements Carrier, KnownConnection {
  readonly channels = NO_CHANNELS;
  readonly born = now();
  /** The visitor follows the trust by itself. */
  readonly pass = undefined;
  private readonly http: ServerConnection;
  private visitor: Visitor | undefined;

  constructor(
    private readonly venue: Venue,
    readonly connection: Connection,
  ) {
    this.http = new ServerConnection(connection, {
      onReady: () => this.onReady(),
      onRequest: (exchange, head) => this.admit().take(exchange, head),
      onClose: (error) => this.onClose(error),
    });
    venue.hub.connections.add(this);
  }

  get local(): Address {
    return this.connection.route.local;
  }

  get remote(): Address {
    return this.connection.route.remote;
  }

  get credential(): Credential | undefined {
    return this.visitor?.pass.credential;
  }

  get account(): string {
    return this.admit().account;
  }

  get busy(): boolean {
    for (const exchange of this.http.exchanges.values()) if (exchange.responded) return true;
    return false;
  }

  weigh(): Weight {
    const weight = { counted: 0, uncounted: 0 };
    for (const { stream, held } of this.http.exchanges.values()) {
      weight.counted += stream.readable + stream.unacknowledged;
      weight.uncounted += held;
    }
    return weight;
  }

  retire(): void {
    this.http.shutDown();
  }

  seal(): void {
    this.retire();
  }

  age(time: number): void {
    const { maxConnectionAge } = this.venue.hub.settings;
    if (maxConnectionAge > 0 && time - this.born >= maxConnectionAge) this.retire();
  }

  close(code?: CloseCode): void {
    this.connection.close(code === CloseCode.Overloaded ? Http3Code.ExcessiveLoad : Http3Code.NoError);
  }

  private admit(): Visitor {
    const { venue, connection } = this;
    this.visitor ??= new Visitor(venue, this, venue.hub.security.credentialOf(connection.handshake.summary));
    return this.visitor;
  }

  private onReady(): void {
    this.admit();
    this.venue.hub.connections.opened(this);
    if (this.venue.closed) this.retire();
  }

  private onClose(error: QuicError): void {
    const { hub } = this.venue;
    const failure = ourDistrust(error) ?? ourFault(error);
    if (failure) hub.failures.record("in", this.remote.host, failure);
    if (this.http.error !== error)
      hub.log.info("an HTTP/3 client broke the protocol", {
        remote: formatAddress(this.remote),
        cause: this.http.error?.message,
      });
    this.visitor?.onClose();
    hub.connections.closed(this);
  }
}

export function takeQuic(venue: Venue, host: HandshakeHost, quic: Connection): Handshake {
  quic.configure({ ...TRANSPORT_LIMITS, keepAlive: KEEP_ALIVE });
  new QuicCarrier(venue, quic);
  return serverHandshake({ ...venue.hub.security.serverOptions(venue.port), alpn: [HTTP3_ALPN] })(host);
}
