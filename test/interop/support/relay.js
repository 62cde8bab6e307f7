// A UDP relay on loopback that puts the simulator's link model between real sockets. Like a NAT, it gives each
// client an outside address of its own, and it can change that.
import dgram from "node:dgram";
import { Ecn, Link } from "../../quic/support/link.js";
import { Random } from "../../quic/support/random.js";
import { atEnd } from "../../support/processes.js";

const HOST = "127.0.0.1";
/** The default takes a turn of the event loop for each datagram. */
const lookup = (address, _family, found) => found(null, address, 4);

export class Relay {
  /** For each client: its links `up` and `down`, and the `outside` socket. */
  flows = new Map();
  /** Called with the flow, "up" or "down", and the bytes: as a datagram enters a link, and as it leaves. */
  onOffered;
  onDelivered;
  #open = new Set();

  /** `path` holds options of Link for both directions. */
  constructor(t, server, path) {
    Object.assign(this, { server, path });
    this.inside = this.#bind(HOST, (bytes, client) => {
      this.#carry(this.flows.get(client.port) ?? this.#addFlow(client), "up", bytes);
    });
    this.address = { host: HOST, port: this.inside.address().port };
    atEnd(t, () => {
      for (const socket of this.#open) this.#close(socket);
    });
  }

  /** The sum of one of Link's counters. */
  count(name) {
    return [...this.flows.values()].reduce((sum, { up, down }) => sum + up.count[name] + down.count[name], 0);
  }

  /** Moves the flow to a new outside port, on `host`. What is sent to the old one is lost. */
  rebind(flow, host = HOST) {
    const previous = flow.outside;
    flow.outside = this.#bind(host, (bytes) => this.#carry(flow, "down", bytes));
    if (previous) this.#close(previous);
  }

  #addFlow(client) {
    const [up, down] = ["up", "down"].map(
      (way) => new Link(new Random(`${way} ${this.flows.size}`), this.path),
    );
    const flow = { client, up, down, queues: { up: [], down: [] } };
    this.rebind(flow);
    this.flows.set(client.port, flow);
    return flow;
  }

  #carry(flow, way, bytes) {
    this.onOffered?.(flow, way, bytes);
    flow[way].carry({ bytes, to: this.server, ecn: Ecn.NotEct }, performance.now(), (time, arrived) => {
      if (flow.queues[way].push({ time, bytes: arrived }) === 1) this.#release(flow, way);
    });
  }

  /** One timer for a link, because timers of different lengths can overtake each other. */
  #release(flow, way) {
    const queue = flow.queues[way];
    while (queue[0]?.time <= performance.now()) {
      const { bytes } = queue.shift();
      const [socket, to] = way === "up" ? [flow.outside, this.server] : [this.inside, flow.client];
      if (!this.#open.has(socket)) continue;
      socket.send(bytes, to.port, HOST);
      this.onDelivered?.(flow, way, bytes);
    }
    if (queue.length > 0) setTimeout(() => this.#release(flow, way), queue[0].time - performance.now());
  }

  #bind(host, onMessage) {
    const socket = dgram
      .createSocket({ type: "udp4", recvBufferSize: 1 << 21, lookup }, onMessage)
      .bind(0, host);
    this.#open.add(socket);
    return socket;
  }

  #close(socket) {
    this.#open.delete(socket);
    socket.close();
  }
}
