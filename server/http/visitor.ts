// One client's connection, over QUIC or TCP: its admission, its requests and its way to the program.
import { type Address, formatAddress } from "../../src/core.js";
import { Http3Code, type RequestHead } from "../../src/http3/index.js";
import { now } from "../../src/stack.js";
import type { Hub } from "../peers/hub.js";
import type { Pass } from "../trust/pass.js";
import type { Credential } from "../trust/security.js";
import type { ProgramSocket } from "./program-socket.js";
import { answer, type Downstream, Relay, type RelayHost } from "./relay.js";
import { forwardingFields } from "./translate.js";
import { Upstream } from "./upstream.js";

/** A connection without requests is closed after this. Over TCP it also bounds the time for a request's head. */
const MAX_IDLE = 60_000;

/** Bytes in memory: those that QUIC has charged to the accounts already, and others. */
export interface Weight {
  readonly counted: number;
  readonly uncounted: number;
}

/** The connection itself. */
export interface Carrier {
  readonly local: Address;
  /** Over QUIC, that of the validated path. */
  readonly remote: Address;
  /** Responses that the client does not have yet, besides those that the program is still giving. */
  readonly busy: boolean;
  weigh(): Weight;
  /** Closes after the requests in hand. */
  retire(): void;
  close(): void;
}

export interface Venue {
  readonly hub: Hub;
  /** The program's TCP port, which trust goes by. */
  readonly port: number;
  /** The same, unless the program is behind `forward`. */
  readonly programPort: number;
  readonly visitors: Set<Visitor>;
  /** A client whose handshake ends now should go to whoever has the port next. */
  readonly closed: boolean;
  /** Counts a request against the limits. False, with nothing counted, if there is no room for it. */
  enter(host: string): boolean;
  leave(host: string): void;
  connect(socket: ProgramSocket, local: Address, remote: Address): void;
}

/** Requests from one of the client's addresses. */
class Route implements RelayHost {
  readonly upstream: Upstream;
  readonly forwarding: readonly string[];

  constructor(
    private readonly venue: Venue,
    private readonly relays: Set<Relay>,
    local: Address,
    readonly remote: Address,
  ) {
    this.upstream = new Upstream((socket) => venue.connect(socket, local, remote));
    this.forwarding = forwardingFields(remote.host);
  }

  get programPort(): number {
    return this.venue.programPort;
  }

  onFailure(cause: string): void {
    const fields = { port: this.venue.port, remote: formatAddress(this.remote), cause };
    this.venue.hub.log.warn("the program failed an HTTP request", fields);
  }

  onRelayEnd(relay: Relay): void {
    this.relays.delete(relay);
    this.venue.leave(this.remote.host);
  }
}

export class Visitor {
  readonly relays = new Set<Relay>();
  readonly pass: Pass;
  /** The same as that of the peer's bridged connections to us. */
  readonly account: string;
  readonly share: ReturnType<Hub["connections"]["share"]>;
  /** The bytes that it held when it was last aged, and the part of them that we charged. */
  held = 0;
  private charged = 0;
  private route: Route | undefined;
  private lastBusy = now();
  private used = false;

  constructor(
    private readonly venue: Venue,
    readonly carrier: Carrier,
    credential: Credential,
  ) {
    const { hub, port } = venue;
    const { remote } = carrier;
    this.pass = hub.security.passFor(credential, { peer: "client", port, host: remote.host });
    this.account = `server ${credential.id ?? remote.host}`;
    this.share = hub.connections.share(this.account);
    const refusal = this.pass.refusal();
    if (refusal) hub.audit.refused(refusal, remote);
    else hub.audit.admitted(this.pass, remote);
    venue.visitors.add(this);
  }

  get busy(): boolean {
    return this.relays.size > 0 || this.carrier.busy;
  }

  take(client: Downstream, head: RequestHead): void {
    const { venue, carrier } = this;
    const { remote } = carrier;
    const { method } = head;
    const refusal = this.pass.refusal();
    this.used = true;
    if (!venue.visitors.has(this)) {
      // Node may still bring requests that it had read before we closed the connection.
      client.cancel(Http3Code.RequestRejected);
    } else if (refusal) {
      venue.hub.audit.refused(refusal, remote);
      const rule = "This site admits only clients with a certificate that it trusts.";
      answer(client, method, 403, `${rule} Its owner can open it to all with --allow-anyone=${venue.port}.`);
      carrier.retire();
    } else if (method === "CONNECT" || method !== method.toUpperCase()) {
      // Node would change the letters to capitals, and with them the meaning.
      answer(client, method, 501, "This method is not supported.");
    } else if (head.scheme !== "https") {
      answer(client, method, 421, "Only https is served here.");
    } else if (!venue.enter(remote.host)) {
      answer(client, method, 503, "There are too many requests at once.");
    } else {
      // The program is to see where the client is now.
      if (this.route?.remote.host !== remote.host) {
        this.route?.upstream.close();
        this.route = new Route(venue, this.relays, carrier.local, remote);
      }
      const relay = new Relay(this.route, client, head);
      this.relays.add(relay);
      relay.begin();
    }
  }

  /** Ends the connection if what admitted the client has been taken away. */
  followTrust(): void {
    const withdrawal = this.pass.grounds && this.pass.withdrawal();
    if (!withdrawal) return;
    this.venue.hub.audit.withdrawn(withdrawal, this.carrier.remote);
    this.cut();
  }

  age(time: number): void {
    const { counted, uncounted } = this.carrier.weigh();
    let own = uncounted;
    for (const relay of this.relays) {
      relay.age();
      own += relay.held;
    }
    this.charge(own);
    this.held = counted + own;
    this.route?.upstream.age(time);
    if (this.used || this.busy) this.lastBusy = time;
    this.used = false;
    if (time - this.lastBusy > 2 * MAX_IDLE) this.cut();
    else if (time - this.lastBusy > MAX_IDLE) this.carrier.retire();
  }

  cut(): void {
    this.carrier.close();
    this.onClose();
  }

  onClose(): void {
    if (!this.venue.visitors.delete(this)) return;
    for (const relay of this.relays) relay.cut();
    this.route?.upstream.close();
    this.charge(0);
    this.share.release();
  }

  private charge(bytes: number): void {
    this.share.memory.charge(bytes - this.charged, 0);
    this.charged = bytes;
  }
}
