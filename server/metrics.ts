// Prometheus metrics. No label holds a peer's text or address, so peers cannot add series.
import { once } from "node:events";
import http from "node:http";
import { Counter, collectDefaultMetrics, Gauge, Registry } from "prom-client";
import { formatAddress, messageOf, printable } from "../src/core.js";
import type { HostAndPort } from "./config/kinds.js";
import { UserError } from "./errors.js";
import type { Escapes } from "./escapes.js";
import { heldBy } from "./peers/connections.js";
import type { Hub } from "./peers/hub.js";

const MAX_SCRAPERS = 64;

/** One value, or one for each set of label values, which are joined by spaces. */
type Reading = number | Readonly<Record<string, number>>;

function registryOf(hub: Hub, escapes: Escapes): Registry {
  const registry = new Registry();
  const add = (name: string, help: string, labelNames: string[], read: () => Reading): void => {
    const Kind = name.endsWith("_total") ? Counter : Gauge;
    const metric: Counter | Gauge = new Kind({
      name: `quicify_${name}`,
      help,
      labelNames,
      registers: [registry],
      collect() {
        const reading = read();
        metric.reset();
        if (typeof reading === "number") metric.inc(reading);
        else for (const [key, value] of Object.entries(reading)) metric.labels(...key.split(" ")).inc(value);
      },
    });
  };
  const { connections, failures, ports, tunnels } = hub;
  add("listeners", "Listening sockets.", [], () => [...ports.all].flatMap((port) => port.claims).length);
  add("connections", "Open QUIC connections.", [], () => connections.all.size);
  add("sockets", "Open bridged sockets.", [], () => connections.channels.length);
  add("held_bytes", "Bytes that sockets hold unread or unacknowledged.", [], () => heldBy(connections.all));
  add("certificate_expiry_timestamp_seconds", "When our certificate expires.", [], () => {
    return Date.parse(hub.security.identity.chain[0].validTo) / 1000;
  });
  add("sockets_opened_total", "Sockets connected and accepted.", ["direction"], () => {
    return { out: connections.sockets.dialled, in: connections.sockets.accepted };
  });
  add("sockets_shed_total", "Sockets reset to stay within a memory limit.", [], () => connections.shed);
  add("handshakes_total", "Completed handshakes.", ["kind"], () => connections.handshakes);
  add("failures_total", "Failed connects and refused peers.", ["direction", "kind"], () => {
    return Object.fromEntries(failures.totals);
  });
  add("fallbacks_total", "Connects that went on over TCP.", [], () => failures.fallbacks);
  add("tunnels", "Open QUIC connections that go through a tunnel.", [], () => {
    return [...connections.all].filter(({ connection }) => connection.route.conduit).length;
  });
  add("tunnels_opened_total", "Tunnels that a connection has taken.", ["direction"], () => tunnels.opened);
  add(
    "tunnels_failed_total",
    "TCP connections that did not become a tunnel.",
    ["direction"],
    () => tunnels.failed,
  );
  add("sent_bytes_total", "UDP payload sent.", [], () => connections.traffic().bytesSent);
  add("received_bytes_total", "UDP payload received.", [], () => connections.traffic().bytesReceived);
  add("sent_packets_total", "QUIC packets sent.", [], () => connections.traffic().packetsSent);
  add("received_packets_total", "QUIC packets received.", [], () => connections.traffic().packetsReceived);
  add("lost_packets_total", "QUIC packets declared lost.", [], () => connections.traffic().packetsLost);

  new Counter({
    name: "quicify_escapes_total",
    help: "Times that a program could not be fully bridged.",
    labelNames: ["program", "kind", "reason", "fix"],
    registers: [registry],
    collect() {
      this.reset();
      for (const { program, kind, reason, fix, count } of escapes.recent())
        this.inc({ program, kind, reason, fix }, count);
    },
  });

  collectDefaultMetrics({ register: registry });
  // Some of the library's figures on Node's insides break Prometheus's naming rules.
  for (const { name } of registry.getMetricsAsArray()) {
    if (name.startsWith("nodejs_")) registry.removeSingleMetric(name);
  }
  return registry;
}

export async function serveMetrics(hub: Hub, escapes: Escapes, where: HostAndPort): Promise<void> {
  const registry = registryOf(hub, escapes);
  const server = http.createServer(async (request, response) => {
    if (request.url?.split("?")[0] !== "/metrics")
      response.writeHead(404).end("The metrics are at /metrics.\n");
    else response.writeHead(200, { "content-type": registry.contentType }).end(await registry.metrics());
  });
  server.maxConnections = MAX_SCRAPERS;
  try {
    await once(server.listen(where.port, where.host), "listening");
  } catch (error) {
    throw new UserError(`cannot serve metrics on ${printable(formatAddress(where))}: ${messageOf(error)}`);
  }
  server.on("error", (error) => hub.log.warn("the metrics port failed", { cause: error.message }));
}
