// A child process that listens on loopback and answers each stream with its own bytes. Sent a number, it waits
// until it has had that many datagrams, and then reports its port, its connections and its memory.
import { serve } from "#src/net/index";
import { tlsPair } from "../../support/certificates.js";

const scratch = new Uint8Array(1024);
const echo = { onReadable: (stream) => stream.write(scratch.subarray(0, stream.read(scratch))) };
const onConnection = (connection) => {
  connection.handler = { onStream: (stream) => Object.assign(stream, { handler: echo }) };
};
const { address, endpoint } = serve(
  { host: "127.0.0.1", port: 0 },
  { handshake: tlsPair().server, onConnection, offload: false },
);

let count = 0;
let awaited = Infinity;

function report() {
  if (count < awaited) return;
  awaited = Infinity;
  process.send({ port: address.port, connections: endpoint.size, memory: process.memoryUsage.rss() });
}

const receive = endpoint.receive.bind(endpoint);
endpoint.receive = (...datagram) => {
  receive(...datagram);
  count++;
  report();
};
process.on("message", (number) => {
  awaited = number;
  report();
});
process.on("disconnect", () => process.exit());
