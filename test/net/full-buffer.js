// node full-buffer.js CERT KEY: a server with a small send buffer fills it with bytes for 127.0.0.9, and then
// says whether it still hears from another client.
import { once } from "node:events";
import fs from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, credentialsFromPem, insecureAcceptAny, listen } from "quicify";

const credentials = credentialsFromPem(...process.argv.slice(2).map((file) => fs.readFileSync(file, "utf8")));
const common = { host: "127.0.0.1", port: 4433, alpn: ["test"] };
const server = await listen({ ...common, credentials, socketBuffer: 4096 });
const join = async (localHost) => {
  const accepted = once(server, "session");
  return [await connect({ ...common, localHost, verify: insecureAcceptAny }), (await accepted)[0]];
};
const [healthy, fromHealthy] = await join("127.0.0.1");
const [, toStuck] = await join("127.0.0.9");
(await toStuck.openStream()).write(Buffer.alloc(1 << 20));
await sleep(500);
healthy.sendDatagram(Buffer.from("heard"));
const [bytes] = await once(fromHealthy, "datagram");
console.log(Buffer.from(bytes).toString());
process.exit();
