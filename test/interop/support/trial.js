// One case, between one peer and us in one role.
import { rebind } from "#src/net/index";
import { VERSION_2 } from "#src/quic/settings";
import { certificateAuthority, ticketKeeper } from "#src/tls/index";
import { selfSigned } from "../../support/certificates.js";
import { until } from "../../support/processes.js";
import { ourClient, ourServer } from "./ours.js";
import { freePort } from "./peers.js";
import { Relay } from "./relay.js";

const IDENTITY = selfSigned({ type: "p256" });
/** Clients that run at once. A burst of more would delay the first answers, and so stretch every timeout. */
const LANES = 5;

export class Trial {
  relay;

  constructor(t, peer, role) {
    Object.assign(this, { t, peer, role });
  }

  /**
   * Moves `content` on each of `streams` streams, on `connections` connections in turn, for each of `clients`
   * clients. With a `path` it goes through a relay. Resolves to our side's connections.
   */
  async run(given) {
    const options = {
      identity: IDENTITY,
      host: "127.0.0.1",
      streams: 1,
      connections: 1,
      clients: 1,
      ...given,
    };
    options.settings = { handshakeTimeout: 120_000, initialRtt: options.initialRtt, ...options.settings };
    options.tls = { crypto: options.crypto, earlyData: options.early, ...options.tls };
    const server = await (this.role === "server" ? this.#serve(options) : this.#peerServer(options));
    const address = this.#route(server.address, options);
    const client = () =>
      this.role === "client" ? this.#fetch(address, options) : this.peer.fetch(this.t, address, options);
    const connections = [];
    let started = 0;
    async function lane() {
      while (started++ < options.clients) connections.push(await client());
    }
    await Promise.all(Array.from({ length: LANES }, lane));
    return server.connections ?? connections.flat();
  }

  #route(server, { path, onOffered, onDelivered }) {
    if (!path) return server;
    this.relay = Object.assign(new Relay(this.t, server, path), { onOffered, onDelivered });
    return this.relay.address;
  }

  async #peerServer(options) {
    return { address: { host: options.host, port: await this.peer.serve(this.t, options) } };
  }

  async #serve({ identity, content, host, settings, crypto, tls, retry, authority, preferredHost }) {
    const clientAuth = authority && { required: true, verify: certificateAuthority(authority.chain).client };
    return ourServer(this.t, this.peer.protocol, {
      ...{ identity, content, host, settings, crypto },
      tls: { ...tls, clientAuth, tickets: ticketKeeper() },
      retry: retry ? "always" : "never",
      preferredAddress: preferredHost && { host: preferredHost, port: await freePort(preferredHost) },
    });
  }

  async #fetch(address, options) {
    const { identity, content, streams, crypto, authority } = options;
    const tickets = [];
    const tls = { ...options.tls, onTicket: (ticket) => tickets.push(ticket) };
    if (authority) {
      tls.credentials = identity.credentials;
      tls.verify = certificateAuthority(authority.chain).server("localhost");
    }
    const settings = { ...options.settings, firstVersion: options.otherVersion ? VERSION_2 : undefined };
    const move = (connection) =>
      until(() => rebind(connection, { host: "127.0.0.1", port: 0 }), "a migration");
    const handler = options.migrate ? { onConfirmed: move } : {};

    const connections = [];
    while (connections.length < options.connections) {
      if (connections.length > 0) tls.ticket = await until(() => tickets.pop(), "a ticket");
      const client = { identity, content, streams, crypto, tls, settings, handler };
      connections.push(await ourClient(this.t, this.peer.protocol, address, client));
    }
    return connections;
  }
}
