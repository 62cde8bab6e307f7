// What the QUIC peers at hand do not offer, checked against BoringSSL's handshake alone.
import assert from "node:assert/strict";
import path from "node:path";
import { createInterface } from "node:readline";
import { test } from "node:test";
import { nobleEngine } from "#src/crypto/noble";
import { Level } from "#src/tls/handshake";
import { MessageType, wholeMessageLength } from "#src/tls/messages";
import { authority, tlsPair, writeIdentity } from "../support/certificates.js";
import { needs } from "../support/needs.js";
import { ROOT, run, start, tempFolder, until } from "../support/processes.js";
import { Side } from "../tls/exchange.js";

const TOOLS = needs("cc", "/usr/include/android/openssl/ssl.h", "/usr/include/brotli", "/usr/include/zlib.h");

test("BoringSSL agrees on P-521 and on compressed certificates", TOOLS, async (t) => {
  const program = path.join(tempFolder(t), "peer");
  const folder = `/usr/lib/${(await run(t, ["cc", "-print-multiarch"])).stdout.trim()}/android`;
  const libraries = [
    `-L${folder}`,
    `-Wl,-rpath,${folder}`,
    "-lssl",
    "-lcrypto",
    "-lbrotlienc",
    "-lbrotlidec",
    "-lz",
  ];
  await run(t, [
    "cc",
    "-I/usr/include/android",
    "-o",
    program,
    path.join(ROOT, "test/interop/support/boringssl-peer.c"),
    ...libraries,
  ]);
  const names = Array.from({ length: 30 }, (_, index) => `host-${index}.example.com`);
  const [ours, theirs] = [1, 2].map(() => authority().issue({ type: "p256", names }));
  const { certFile, keyFile } = writeIdentity(t, theirs);

  for (const [role, other] of [
    ["client", "server"],
    ["server", "client"],
  ]) {
    for (const [method, id, crypto] of [
      ["brotli", 2],
      ["zlib", 1, nobleEngine],
    ]) {
      await t.test(`as the ${role}, with ${method}`, async () => {
        const factories = tlsPair({
          client: { crypto, verify: theirs.pin },
          server: { crypto, credentials: ours.credentials },
        });
        const side = new Side(role, factories[role]);
        const peer = start(t, [program, other, certFile, keyFile, method]);
        const received = [];
        const flush = () => {
          for (const { level, bytes } of side.outbox.splice(0))
            peer.child.stdin.write(`${level} ${bytes.toString("hex")}\n`);
        };
        createInterface(peer.child.stdout).on("line", (line) => {
          received.push({ level: Number(line[0]), bytes: Buffer.from(line.slice(2), "hex") });
          side.receive(Number(line[0]), received.at(-1).bytes);
          flush();
        });
        side.handshake.start();
        flush();
        await until(() => side.complete || side.error || peer.stderr, "the handshake");
        assert.ifError(side.error);
        assert.equal((await peer.exited).status, 0, peer.stderr);
        assert.equal(side.summary.group, "p521");
        const flight = (role === "server" ? side.sent : received).filter(
          ({ level }) => level === Level.Handshake,
        );
        const bytes = Buffer.concat(flight.map((one) => one.bytes));
        const second = bytes.subarray(wholeMessageLength(bytes));
        assert.deepEqual([second[0], second.readUInt16BE(4)], [MessageType.CompressedCertificate, id]);
      });
    }
  }
});
