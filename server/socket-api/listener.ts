// A listening socket's claim on a port, and the connections that wait to be accepted.
import { createHash, randomBytes } from "node:crypto";
import { closeSync } from "node:fs";
import { type Connection, fault, formatAddress, TransportCode } from "../../src/core.js";
import { type Handshake, type HandshakeHost, now, type TicketKeeper, ticketKeeper } from "../../src/stack.js";
import type { Listening, PortRequest } from "../peers/api.js";
import { refuse } from "./call.js";
import type { Context } from "./context.js";
import { CredentialCache } from "./handshake-request.js";
import type { Preferences } from "./preferences.js";
import { Session } from "./session.js";

/** A refused client does not try again as TCP's would, so even a backlog of 1 leaves room for a burst. */
const MIN_BACKLOG = 128;
const MAX_BACKLOG = 4096;
const TICKET_KEY_LENGTH = 64;
/** Longer than the time within which GnuTLS takes a 0-RTT flight as fresh. In milliseconds. */
const FLIGHT_MEMORY = 60_000;
const MAX_FLIGHTS = 65_536;

/** What the connections to one address and ALPN have in common, whichever process accepts them. */
export class Service {
  readonly listeners = new Set<Listener>();
  readonly listening: Listening;
  /** For a program's own TLS library. */
  readonly ticketKey = randomBytes(TICKET_KEY_LENGTH);
  readonly credentials = new CredentialCache();
  private keeper: { purpose: string; tickets: TicketKeeper } | undefined;
  private readonly flights = new Map<string, number>();

  constructor(
    private readonly context: Context,
    request: PortRequest,
    alpns: readonly string[],
  ) {
    this.listening = context.route(request, alpns, (host, connection) => this.admit(host, connection));
  }

  /** A ticket stands in for the keys that authenticated it, so it is good only while the program shows the same. */
  tickets(...keys: Uint8Array[]): TicketKeeper {
    const purpose = createHash("sha256").update(Buffer.concat(keys)).digest("hex");
    if (this.keeper?.purpose !== purpose) {
      this.keeper = { purpose, tickets: ticketKeeper({ crypto: this.context.crypto }) };
    }
    return this.keeper.tickets;
  }

  /** Records a 0-RTT flight. False if it has been seen, or if there is no room to tell later. */
  isFirstUse(flight: Uint8Array): boolean {
    for (const [name, expiry] of this.flights) {
      if (expiry > now()) break;
      this.flights.delete(name);
    }
    const name = createHash("sha256").update(flight).digest("base64");
    if (this.flights.has(name) || this.flights.size >= MAX_FLIGHTS) return false;
    this.flights.set(name, now() + FLIGHT_MEMORY);
    return true;
  }

  /** Listeners take connections in turn. */
  private admit(host: HandshakeHost, connection: Connection): Handshake {
    const listener = [...this.listeners].find(({ hasRoom }) => hasRoom);
    if (!listener) throw fault(TransportCode.ConnectionRefused, "the listener's backlog is full");
    this.listeners.delete(listener);
    this.listeners.add(listener);
    return listener.enqueue(host, connection);
  }
}

/** The services, by user, address and ALPN. */
export type Services = Map<string, Service>;

export class Listener {
  readonly service: Service;
  backlog = 0;
  private readonly key: string;
  private readonly queue = new Set<Session>();

  /** `request.fd` is ours, whatever happens. */
  constructor(
    private readonly context: Context,
    private readonly services: Services,
    request: PortRequest,
    private readonly preferences: Preferences,
    private readonly changed: () => void,
  ) {
    this.key = JSON.stringify([request.uid, formatAddress(request.address), [...preferences.alpns].sort()]);
    const existing = services.get(this.key);
    if (existing && request.fd !== undefined) closeSync(request.fd);
    const members = [...(existing?.listeners ?? [])];
    if (existing && ![this, ...members].every((member) => member.preferences.reusesPort))
      refuse("EADDRINUSE");
    this.service = existing ?? new Service(context, request, preferences.alpns);
    this.service.listeners.add(this);
    services.set(this.key, this.service);
    this.configure();
  }

  get hasRoom(): boolean {
    return this.queue.size < Math.min(Math.max(this.backlog >>> 0, MIN_BACKLOG), MAX_BACKLOG);
  }

  get next(): Session | undefined {
    return this.queue.values().next().value;
  }

  configure(): void {
    if (this.preferences.config.validatePeerAddress) this.service.listening.demandRetry();
  }

  enqueue(host: HandshakeHost, connection: Connection): Handshake {
    const review = (): void => {
      if (!session.isOpen) this.queue.delete(session);
      this.changed();
    };
    const watcher = { changed: review, unblocked: review };
    const session = new Session(this.context, true, connection.route, this.preferences, watcher);
    const handshake = session.asServer(host, connection);
    this.queue.add(session);
    session.configure();
    this.changed();
    return handshake;
  }

  dequeue(session: Session): void {
    this.queue.delete(session);
  }

  close(): void {
    for (const session of this.queue) session.abort();
    this.service.listeners.delete(this);
    if (this.service.listeners.size > 0) return;
    this.services.delete(this.key);
    this.service.listening.close();
  }
}
