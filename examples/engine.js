// node engine.js CERT KEY: two endpoints with no sockets, on a clock of our own
import { readFileSync } from "node:fs";
import * as quic from "quicify";

const [cert, key] = process.argv.slice(2).map((file) => readFileSync(file, "utf8"));
const alpn = ["demo"];
const crypto = quic.opensslEngine;
const credentials = quic.credentialsFromPem(cert, key);
const verify = quic.certificateAuthority(quic.certificatesFromPem(cert)).server("localhost");

const onConnection = (connection) => {
  connection.handler = { onDatagram: (bytes) => connection.close(0, `got ${Buffer.from(bytes)}`) };
};
const handshake = quic.serverHandshake({ alpn, credentials });
const server = new quic.Endpoint({ crypto, server: { handshake, onConnection } });
const client = new quic.Endpoint({ crypto });

const route = { local: { host: "192.0.2.1", port: 50000 }, remote: { host: "192.0.2.2", port: 443 } };
const handler = {
  onReady: (connection) => connection.sendDatagram(Buffer.from("hello")),
  onClose: (error) => console.log(error.reason),
};
const connection = client.connect(route, { handshake: quic.clientHandshake({ alpn, verify }), handler }, 0);

const out = new quic.Transmit();
function carry(from, to, now) {
  while (from.poll(out, now)) {
    const arrived = { local: out.route.remote, remote: out.route.local };
    to.receive(out.buffer, 0, out.length, out.segmentSize, arrived, out.ecn, now);
  }
}
for (let now = 0; connection.state !== "closed"; now += 1) {
  carry(client, server, now);
  carry(server, client, now);
  await new Promise((resolve) => setTimeout(resolve, 1)); // The signature is made on the thread pool.
}
carry(client, server, Number.MAX_SAFE_INTEGER);
