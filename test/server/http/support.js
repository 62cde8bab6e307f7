// A program behind `forward from-quic --http3`, on loopback, and clients for it.
import { once } from "node:events";
import http2 from "node:http2";
import net from "node:net";
import tls from "node:tls";
import { createClient } from "quicify/http3";
import { ClientConnection } from "#src/http3/client";
import { dial } from "#src/net/index";
import { clientHandshake } from "#src/tls/index";
import { freePort } from "../../interop/support/peers.js";
import { selfSigned, writeIdentity } from "../../support/certificates.js";
import { atEnd, host, until } from "../../support/processes.js";

export const identity = selfSigned({ type: "p256", names: ["localhost"] });

/**
 * A program that records its connections as `{ socket, text, ending }`. `onText(connection)` is called as bytes
 * arrive, and may be replaced.
 */
export function rawProgram(onText = () => {}) {
  const program = net.createServer({ allowHalfOpen: true }, (socket) => {
    const connection = { socket, text: "", ending: undefined };
    program.seen.push(connection);
    socket.on("data", (chunk) => {
      connection.text += chunk.toString("latin1");
      program.onText(connection);
    });
    socket.on("error", ({ code }) => Object.assign(connection, { ending: code }));
    socket.on("end", () => {
      connection.ending = "end";
      socket.end();
    });
  });
  return Object.assign(program, { seen: [], onText });
}

export async function front(t, program, { flags = ["--allow-anyone"] } = {}) {
  await once(program.listen(0, "127.0.0.1").unref(), "listening");
  program.on("connection", (socket) => socket.unref());
  const machine = host(t);
  const { certFile, keyFile } = writeIdentity(t, identity);
  const port = await freePort("127.0.0.1");
  const forward = machine.startQuicify([
    "forward",
    "from-quic",
    ...flags,
    "--http3",
    "--cert",
    certFile,
    "--key",
    keyFile,
    `127.0.0.1:${port}`,
    program.address().port,
  ]);
  await forward.waitFor(/"forwarding"/);
  return { machine, forward, ...clientsOf(t, port) };
}

export function clientsOf(t, port) {
  const origin = `https://localhost:${port}`;
  const client = createClient({ ca: identity.cert });
  const overTcp = { host: "127.0.0.1", port, servername: "localhost", ca: identity.cert };
  return {
    port,
    origin,
    fetch: (path, init) => client.fetch(origin + path, init),
    /** A connection whose streams a test may write to as it likes. */
    async quic(options = {}, listeners = {}) {
      const handshake = clientHandshake({ alpn: ["h3"], verify: identity.pin, ...options });
      const connection = new ClientConnection(
        dial({ host: "127.0.0.1", port }, { handshake, token: options.token }),
      );
      Object.assign(connection, listeners);
      atEnd(t, () => connection.quic.close());
      await until(() => connection.quic.state !== "handshaking", "the handshake");
      return connection;
    },
    http2(options) {
      const session = http2.connect(origin, {
        createConnection: () => tls.connect({ ...overTcp, ALPNProtocols: ["h2"], ...options }),
      });
      atEnd(t, () => session.destroy());
      return session.on("error", () => {});
    },
    /** A TLS connection, with all that it has received as `text`. */
    tls(request, options) {
      const socket = Object.assign(tls.connect({ ...overTcp, ...options }), { text: "" });
      atEnd(t, () => socket.destroy());
      socket.on("data", (chunk) => Object.assign(socket, { text: socket.text + chunk.toString("latin1") }));
      socket.on("error", () => {}).write(request, "latin1");
      return socket;
    },
  };
}

/** One request of an HTTP/2 session: its headers, text and trailers, and `code` if it was reset. */
export async function ask2(session, headers, body) {
  const stream = session.request(headers, { endStream: body === undefined });
  const answer = { text: "" };
  stream.on("response", (found) => Object.assign(answer, { headers: found }));
  stream.on("trailers", (trailers) => Object.assign(answer, { trailers }));
  stream.on("data", (chunk) => Object.assign(answer, { text: answer.text + chunk }));
  stream.on("error", () => {}).end(body);
  await new Promise((resolve) => stream.on("close", resolve));
  return { ...answer, code: stream.rstCode };
}
