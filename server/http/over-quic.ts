// HTTP/3 clients: from a ClientHello to a visitor.
import type { Address, Connection, Handshake, HandshakeHost, QuicError } from "../../src/core.js";
import { HTTP3_ALPN, Http3Code, ServerConnection, TRANSPORT_LIMITS } from "../../src/http3/index.js";
import { serverHandshake } from "../../src/stack.js";
import { ourDistrust } from "../peers/failures.js";
import { type Carrier, type Venue, Visitor } from "./visitor.js";

/** Our control streams are always open, so an idle browser is pinged too. This keeps a NAT's mapping, and no more. */
const KEEP_ALIVE = 25_000;

class QuicCarrier implements Carrier {
  private readonly connection: ServerConnection;
  private visitor: Visitor | undefined;

  constructor(
    private readonly venue: Venue,
    private readonly quic: Connection,
  ) {
    this.connection = new ServerConnection(quic, {
      onUsable: () => this.admit(),
      onRequest: (exchange, head) => this.admit().take(exchange, head),
      onClose: (error) => this.onClose(error),
    });
  }

  get local(): Address {
    return this.quic.route.local;
  }

  get remote(): Address {
    return this.quic.route.remote;
  }

  get busy(): boolean {
    for (const exchange of this.connection.exchanges.values()) if (exchange.responded) return true;
    return false;
  }

  shutDown(): void {
    this.connection.shutDown();
  }

  close(): void {
    this.quic.close(Http3Code.NoError);
  }

  private admit(): Visitor {
    const { venue, quic } = this;
    this.visitor ??= new Visitor(venue, this, venue.hub.security.credentialOf(quic.handshake.summary));
    return this.visitor;
  }

  private onClose(error: QuicError): void {
    const { hub } = this.venue;
    const distrust = ourDistrust(error);
    if (distrust) hub.failures.record("in", this.remote.host, distrust);
    this.visitor?.onClose();
  }
}

export function takeQuic(venue: Venue, host: HandshakeHost, quic: Connection): Handshake {
  quic.configure({ ...TRANSPORT_LIMITS, keepAlive: KEEP_ALIVE });
  new QuicCarrier(venue, quic);
  return serverHandshake({ ...venue.hub.security.serverOptions(venue.port), alpn: [HTTP3_ALPN] })(host);
}
