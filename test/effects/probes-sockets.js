// The effect of each option of `connect`, `listen` and HTTP/3, on loopback.
import dgram from "node:dgram";
import { once } from "node:events";
import fs from "node:fs";
import * as quic from "quicify";
import * as http3 from "quicify/http3";
import { routeWatchers } from "#src/net/route-watch";
import { dial } from "#src/stack";
import { selfSigned } from "../support/certificates.js";
import { atEnd } from "../support/processes.js";
import { udpBufferOf } from "./udp-buffer.js";

const identity = selfSigned({ names: ["localhost", "127.0.0.1"] });
const { credentials } = identity;
const [HOST, SECOND_HOST] = ["127.0.0.1", "127.0.0.2"];
const alpn = ["test"];

async function listening(t, options) {
  const server = await quic.listen({ host: HOST, port: 0, alpn, credentials, ...options });
  atEnd(t, () => server.close());
  return server;
}

async function connected(t, options, serverOptions) {
  const server = await listening(t, serverOptions);
  const accepted = once(server, "session");
  const session = await quic.connect({
    ...server.address,
    host: HOST,
    alpn,
    verify: identity.pin,
    ...options,
  });
  atEnd(t, () => session.destroy());
  return { server, session, other: (await accepted)[0] };
}

const outcome = (promise) =>
  promise.then(
    () => "works",
    (error) => error.kind ?? error.name,
  );
const ofClient = (look, server) => async (options, t) => look(await connected(t, options, server), t);
const ofServer = (look) => async (options, t) => look(await connected(t, {}, options), t);

/** A UDP port that was free a moment ago. */
async function freePort() {
  const socket = dgram.createSocket("udp4").bind(0, HOST);
  await once(socket, "listening");
  const { port } = socket.address();
  await once(socket.close(), "close");
  return port;
}
const CHOSEN_PORT = await freePort();

async function site(t, options, handler = () => new Response("ok")) {
  const server = await http3.serve({ host: HOST, port: 0, credentials, onError() {}, ...options }, handler);
  atEnd(t, () => server.destroy());
  const get = async (clientOptions, init) => {
    const client = http3.createClient(clientOptions);
    atEnd(t, () => client.close());
    return (await client.fetch(`https://${HOST}:${server.address.port}/`, init)).text();
  };
  return { server, get };
}
const fetches = (base, server) => async (options, t) =>
  outcome((await site(t, server)).get({ ...base, ...options }));
const TRUSTING = { ca: identity.cert };

export const SOCKET_PROBES = {
  "ConnectOptions.host": [
    SECOND_HOST,
    ofClient(({ other }) => other.localAddress.host, { host: "::" }),
    HOST,
    SECOND_HOST,
  ],
  "ConnectOptions.port": [CHOSEN_PORT, (options, t) => outcome(connected(t, options)), "works", "refused"],
  "ConnectOptions.signal": [
    AbortSignal.abort(),
    (options, t) => outcome(connected(t, options)),
    "works",
    "AbortError",
  ],
  "DialOptions.localHost": [
    SECOND_HOST,
    ofClient(({ other }) => other.remoteAddress.host),
    HOST,
    SECOND_HOST,
  ],
  // Only a client that is not pinned is moved when this host's addresses change.
  "DialOptions.pinned": [
    true,
    async (options, t) => {
      const before = new Set(routeWatchers);
      await connected(t, options);
      return [...routeWatchers].some((watcher) => !before.has(watcher));
    },
    true,
    false,
  ],
  "DialOptions.socket": [
    fs.openSync("/dev/null"),
    (options, t) =>
      connected(t, options).then(
        () => "works",
        (error) => error.code,
      ),
    "works",
    "ENOTSOCK",
  ],
  "ListenOptions.host": [
    SECOND_HOST,
    async (options, t) => (await listening(t, options)).address.host,
    HOST,
    SECOND_HOST,
  ],
  "ListenOptions.port": [
    CHOSEN_PORT,
    ofServer(({ session }) => session.remoteAddress.port === CHOSEN_PORT),
    false,
    true,
  ],
  "SocketOptions.socketBuffer": [
    20_000,
    ofServer(({ server }) => udpBufferOf(server.address.port) === 40_000),
    false,
    true,
  ],
  "SocketOptions.v6Only": [
    true,
    (options, t) => outcome(connected(t, {}, { host: "::", ...options })),
    "works",
    "refused",
  ],
  // With GRO the kernel hands over a batch of datagrams in one piece.
  "SocketOptions.offload": [
    false,
    ofServer(async ({ server, session }) => {
      const { endpoint } = server.listener;
      const receive = endpoint.receive.bind(endpoint);
      let batched = false;
      endpoint.receive = (buffer, start, end, size, ...rest) => {
        batched ||= size > 0 && end - start > size;
        receive(buffer, start, end, size, ...rest);
      };
      const stream = await session.openStream({ unidirectional: true });
      await once(stream.end(Buffer.alloc(200_000)), "finish");
      return batched;
    }),
    true,
    false,
  ],
  "DriverOptions.crypto": [
    {
      ...quic.opensslEngine,
      packetKey: () => {
        throw new EvalError("ours");
      },
    },
    async (options, t) => {
      const { address } = await listening(t);
      const handshake = quic.clientHandshake({ alpn, verify: identity.pin });
      return outcome((async () => dial(address, { handshake, ...options }).close())());
    },
    "works",
    "EvalError",
  ],
  "DriverOptions.qlog": [
    true,
    async ({ qlog }, t) => {
      let text = "";
      await connected(t, qlog && { qlog: () => ({ write: (part) => (text += part), end() {} }) });
      return text.includes("packet_received");
    },
    false,
    true,
  ],
  "DriverOptions.connectionIds": [
    { length: 19 },
    ofServer(({ session }) => session.connection.peerLimits.initialSourceId.length),
    8,
    19,
  ],

  "http3 ServerOptions.host": [
    SECOND_HOST,
    async (options, t) => (await site(t, options)).server.address.host,
    HOST,
    SECOND_HOST,
  ],
  "http3 ServerOptions.port": [
    CHOSEN_PORT,
    async (options, t) => (await site(t, options)).server.address.port === CHOSEN_PORT,
    false,
    true,
  ],
  "http3 ServerOptions.tickets": [
    quic.ticketKeeper(),
    async (options, t) => {
      const { server } = await site(t, options);
      let given = false;
      const session = await quic.connect({
        ...server.address,
        alpn: ["h3"],
        verify: identity.pin,
        onTicket: () => (given = true),
      });
      session.destroy();
      return given;
    },
    false,
    true,
  ],
  "http3 ServerOptions.onError": [
    true,
    async ({ onError }, t) => {
      const errors = [];
      await (
        await site(t, onError && { onError: (error) => errors.push(error.name) }, () => "no Response")
      ).get(TRUSTING);
      return errors.join();
    },
    "",
    "TypeError",
  ],
  "http3 ClientOptions.ca": [identity.cert, fetches({}), "TypeError", "works"],
  "http3 ClientOptions.verify": [() => identity.pin, fetches({}), "TypeError", "works"],
  "http3 ClientOptions.credentials": [
    credentials,
    fetches(TRUSTING, { clientAuth: { verify: identity.pin } }),
    "TypeError",
    "works",
  ],
  "http3 ClientOptions.settings": [
    { versions: [quic.VERSION_2] },
    fetches(TRUSTING, { settings: { versions: [quic.VERSION_1] } }),
    "works",
    "TypeError",
  ],
  "http3 FetchInit.onInformational": [
    true,
    async ({ onInformational }, t) => {
      const seen = [];
      const { get } = await site(t, {}, (_, { inform }) => inform(103) ?? new Response("ok"));
      await get(TRUSTING, onInformational && { onInformational: (status) => seen.push(status) });
      return seen.join();
    },
    "",
    "103",
  ],
};
