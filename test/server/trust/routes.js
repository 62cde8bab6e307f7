// Every way in which one hub can ask another for a socket. Each resolves with undefined if it was refused, and
// otherwise with `alive()` and `close()`.
import { once } from "node:events";
import net from "node:net";
import { forwardFromQuic, forwardToQuic } from "#server/forward/index";
import { Listener } from "#server/socket-api/listener";
import { Preferences } from "#server/socket-api/preferences";
import { Session } from "#server/socket-api/session";
import { OwnHandshake } from "#server/socket-api/tls";
import { reactor } from "#src/net/reactor";
import { dial as dialUdp } from "#src/stack";
import { alive, dial, LOOPBACK, listen } from "../../support/hubs.js";
import { until } from "../../support/processes.js";

// A forwarder expects a process of its own, whose event loop it takes over.
reactor.lead = () => {};

const NONE = Buffer.alloc(0);
const asking = (isServer) => ({ isServer, alpns: ["api"], key: NONE, certificate: NONE, psks: NONE });
const watcher = { changed() {}, unblocked() {} };

async function tcpServer(onSocket) {
  const server = net.createServer(onSocket).listen(0, LOOPBACK).unref();
  await once(server, "listening");
  return server;
}

/** Echoes on `port` in bridge mode, in plain mode and by the socket API, and on `forwarded` through TCP. */
export async function serveEveryRoute(hub, { port = 0, forwarded = 0 } = {}) {
  const { address } = listen(hub, { address: { host: LOOPBACK, port } });
  listen(hub, { address, alpn: "plain" });
  const preferences = Object.assign(new Preferences(hub.transport), {
    alpns: ["api"],
    acceptsEarlyData: true,
  });
  const accepted = [];
  const accept = () => {
    for (let session = listener.next; session; session = listener.next) {
      listener.dequeue(session);
      const handshake = new OwnHandshake(hub, session, asking(true), listener.service);
      hub.trustWatchers.add(() => handshake.followTrust());
      accepted.push(session);
    }
  };
  const listener = new Listener(hub, new Map(), { address }, preferences, () => setImmediate(accept));
  const service = await tcpServer((socket) =>
    socket
      .unref()
      .on("error", () => {})
      .pipe(socket),
  );
  await forwardFromQuic(
    hub,
    { host: LOOPBACK, port: forwarded },
    { host: LOOPBACK, port: service.address().port },
    {},
  );
  return { port: address.port, forwarded: [...hub.ports.all].at(-1).address.port, accepted, service };
}

async function bridged(client, port, request) {
  const seen = await dial(client, { host: LOOPBACK, port }, request);
  if (!seen.failure) return { alive: () => alive(seen), close: () => seen.channel.abort() };
  if (seen.failure.kind.endsWith("distrust")) return undefined;
  throw new Error(seen.failure.cause);
}

async function byApi(client, { port, accepted }) {
  const route = { local: { host: LOOPBACK, port: 0 }, remote: { host: LOOPBACK, port } };
  const session = new Session(client, false, route, new Preferences(client.transport), watcher);
  session.asClient({ dial: ({ remote }, options) => dialUdp(remote, options), localAddressFor() {} });
  session.ticket = client.apiTickets?.get(port);
  // As if the program had written before the handshake.
  if (client.settings.earlyData) Object.defineProperty(session.streams, "hasEarlyData", { value: true });
  const before = accepted.length;
  const handshake = new OwnHandshake(client, session, asking(false));
  client.trustWatchers.add(() => handshake.followTrust());
  await until(
    () => !session.isOpen || (session.wasEstablished && accepted[before]?.wasEstablished),
    "a verdict",
  );
  if (!session.isOpen) return undefined;
  const other = accepted[before];
  return {
    alive: async () => session.isOpen && other.isOpen,
    close() {
      client.apiTickets = new Map(client.apiTickets).set(port, session.ticket);
      session.abort();
    },
  };
}

async function forwarded(client, { forwarded: port }) {
  const free = await tcpServer();
  const entrance = { host: LOOPBACK, port: free.address().port };
  await once(free.close(), "close");
  const front = await forwardToQuic(client, entrance, { host: LOOPBACK, port }, {});
  const socket = net.connect(entrance).on("error", () => {});
  const echoes = () =>
    new Promise((resolve) => {
      if (socket.destroyed) resolve(false);
      const done = (result) => {
        socket.removeAllListeners("close").removeAllListeners("data");
        resolve(result !== true && result !== false);
      };
      socket.on("data", done).on("close", done).write("?");
    });
  const admitted = await echoes();
  front.close();
  return admitted ? { alive: echoes, close: () => socket.resetAndDestroy() } : undefined;
}

/** Each takes the client's hub, and what `serveEveryRoute` gave for the server's. */
export const ROUTES = {
  bridge: (client, { port }) => bridged(client, port),
  plain: (client, { port }) => bridged(client, port, { alpn: "plain" }),
  api: byApi,
  forward: forwarded,
};
