// node echo.js CERT KEY, with a certificate for localhost
import { readFileSync } from "node:fs";
import { text } from "node:stream/consumers";
import { certificateAuthority, certificatesFromPem, connect, credentialsFromPem, listen } from "quicify";

const [cert, key] = process.argv.slice(2).map((file) => readFileSync(file, "utf8"));
const alpn = ["echo"];

const server = await listen({ host: "127.0.0.1", port: 0, alpn, credentials: credentialsFromPem(cert, key) });
server.on("session", (session) => session.on("stream", (stream) => stream.pipe(stream)));

const verify = certificateAuthority(certificatesFromPem(cert)).server("localhost");
const session = await connect({ ...server.address, alpn, verify });
const stream = await session.openStream();
stream.end("hello over QUIC");
console.log(await text(stream));
await session.close();
server.close();
