// node echo-peer.js CERT KEY [HOST]: without HOST, an echo server on port 4433. With it, a client that sends
// each line of its input, and prints the answer and its own address.
import fs from "node:fs";
import readline from "node:readline";
import { connect, credentialsFromPem, insecureAcceptAny, listen } from "quicify";

const [cert, key, host] = process.argv.slice(2);
const common = { port: 4433, alpn: ["echo"] };
if (host) {
  const session = await connect({ ...common, host, verify: insecureAcceptAny });
  const stream = await session.openStream();
  process.stdin.pipe(stream);
  for await (const line of readline.createInterface(stream))
    console.log(`${line} ${session.localAddress.host}`);
} else {
  const credentials = credentialsFromPem(fs.readFileSync(cert, "utf8"), fs.readFileSync(key, "utf8"));
  const server = await listen({ ...common, credentials });
  server.on("session", (session) => {
    session.on("stream", (stream) => stream.pipe(stream));
    session.on("path", () => console.log(`moved to ${session.remoteAddress.host}`));
  });
}
