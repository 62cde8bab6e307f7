// What no QUIC peer at hand has, checked against Node's TLS server. That speaks no QUIC, so the exchange stops
// at its first encrypted record; but a record that opens with our secret shows that both derived the same one.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import net from "node:net";
import path from "node:path";
import { test } from "node:test";
import tls from "node:tls";
import { fileURLToPath } from "node:url";
import { hkdfExpandLabel } from "#src/crypto/hkdf";
import { opensslEngine } from "#src/crypto/openssl";
import { concat, vector } from "#src/tls/codec";
import { Level } from "#src/tls/handshake";
import { MessageType } from "#src/tls/messages";
import { selfSigned } from "../support/certificates.js";
import { needs } from "../support/needs.js";
import { otherNode } from "../support/other-node.js";
import { atEnd, run, until } from "../support/processes.js";
import { exchange } from "../tls/exchange.js";

const [HANDSHAKE_RECORD, ENCRYPTED_RECORD] = [22, 23];
const RECORD_HEADER = 5;

/** Returns the server's TLS records, up to the first encrypted one. */
async function recordsFrom(t, options, hello) {
  const server = tls.createServer(options);
  await once(server.listen(0, "127.0.0.1"), "listening");
  const socket = net.connect(server.address().port, "127.0.0.1");
  atEnd(t, () => server.close() && socket.destroy());
  socket.write(concat(Buffer.from([HANDSHAKE_RECORD, 3, 1]), vector(2, hello)));
  const records = [];
  while (records.at(-1)?.header[0] !== ENCRYPTED_RECORD) {
    const header = await until(() => socket.read(RECORD_HEADER), "a record");
    records.push({ header, body: await until(() => socket.read(header.readUInt16BE(3)), "its body") });
  }
  return records;
}

async function assertSameSecret(t, clientOptions, serverOptions) {
  const { client } = exchange({ client: clientOptions, tamper: () => [] });
  const records = await recordsFrom(t, serverOptions, client.sent[0].bytes);
  client.handshake.receive(Level.Initial, records[0].body);

  const { aead, hash, keyLength } = client.summary.suite;
  const secret = Buffer.from(client.secrets["Handshake open"], "hex");
  const key = hkdfExpandLabel(opensslEngine, hash, secret, "key", keyLength);
  const iv = hkdfExpandLabel(opensslEngine, hash, secret, "iv", 12);
  const { header, body } = records.at(-1);
  assert.equal(opensslEngine.open(aead, key, iv, header, body)?.[0], MessageType.EncryptedExtensions);
}

test("OpenSSL accepts our binder for an external key, and derives the same secret", async (t) => {
  const key = randomBytes(32);
  const client = { psks: [{ identity: Buffer.from("name"), key }], suites: ["aes-128-gcm"] };
  await assertSameSecret(t, client, { pskCallback: (_socket, name) => (name === "name" ? key : null) });
});

const [major, minor] = process.versions.openssl.split(".").map(Number);
const lacksHybrid = major === 3 && minor < 5;

test(
  "OpenSSL derives the same secret in X25519MLKEM768",
  lacksHybrid ? needs("micromamba") : {},
  async (t) => {
    if (lacksHybrid) {
      // The hybrid came with OpenSSL 3.5, so this test runs again on a Node that has it.
      const node = path.join(await otherNode(t, "24"), "node");
      const env = { NODE_TEST_CONTEXT: undefined };
      const { stdout } = await run(t, [node, "--test-reporter=tap", fileURLToPath(import.meta.url)], { env });
      assert.match(stdout, /^ok \d+ - .*X25519MLKEM768$/m);
      return;
    }
    const { cert, key } = selfSigned();
    await assertSameSecret(t, { groups: ["x25519mlkem768"] }, { cert, key, ecdhCurve: "X25519MLKEM768" });
  },
);
