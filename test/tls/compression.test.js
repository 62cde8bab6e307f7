import assert from "node:assert/strict";
import { test } from "node:test";
import zlib from "node:zlib";
import { integer, vector } from "#src/tls/codec";
import { COMPRESSIONS, certificateMessage, expandCertificate, withSmallWindow } from "#src/tls/compression";
import { MessageType, writeCertificate, writeMessage } from "#src/tls/messages";
import { selfSigned, tlsPair } from "../support/certificates.js";
import { assertConnected, assertRefused, exchange, onMessage } from "./exchange.js";

const { Certificate, CompressedCertificate } = MessageType;
const identity = selfSigned({
  names: Array.from({ length: 100 }, (_, index) => `host-${index}.example.com`),
});
const body = writeCertificate(identity.chain).subarray(4);

function run(client, server, tamper) {
  const { credentials, pin: verify } = identity;
  return exchange({
    client: { credentials, verify, certificateCompression: client },
    server: { credentials, clientAuth: { verify }, certificateCompression: server },
    tamper,
  });
}

/** The algorithm's number, or 0 for a plain Certificate. */
function algorithmOf({ sent }) {
  const { bytes } = sent.find((one) => [Certificate, CompressedCertificate].includes(one.bytes[0]));
  return bytes[0] === Certificate ? 0 : bytes.readUInt16BE(4);
}

const compressed = (id, length, bytes) =>
  writeMessage(CompressedCertificate, integer(2, id), integer(3, length), vector(3, bytes));

test("each side compresses in its favourite way among those that the other takes", () => {
  for (const [client, server, expected] of [
    [undefined, undefined, [2, 2]],
    [["zlib", "brotli"], undefined, [1, 2]],
    [undefined, ["zlib"], [1, 1]],
    [["brotli"], ["zlib"], [0, 0]],
    [[], undefined, [0, 0]],
    [undefined, [], [0, 0]],
  ]) {
    const sides = run(client, server);
    assertConnected(sides);
    assert.deepEqual([algorithmOf(sides.client), algorithmOf(sides.server)], expected);
    assert.deepEqual(Buffer.from(sides.server.summary.peerCertificates[0]), identity.chain[0]);
  }
  assert.throws(() => tlsPair({ client: { certificateCompression: ["lzma"] } }), /"lzma".*brotli, zlib/);
});

test("a chain that does not shrink goes plain, and one that was changed is compressed again", () => {
  const chain = [Buffer.from("short")];
  assert.equal(certificateMessage(chain, COMPRESSIONS[0])[0], Certificate);
  chain[0] = identity.chain[0];
  const message = certificateMessage(chain, COMPRESSIONS[0]);
  assert.ok(message.length < body.length / 2);
  assert.deepEqual(expandCertificate(message, COMPRESSIONS).subarray(4), body);
});

test("a compressed certificate must be as stated, within the limit, and in a way that was offered", () => {
  const bomb = Buffer.alloc(4 << 20);
  for (const [id, compress] of [
    [1, zlib.deflateSync],
    [2, COMPRESSIONS[0].compress],
  ]) {
    for (const [message, alert, text] of [
      [compressed(id, body.length + 1, compress(body)), "BadCertificate", /does not expand/],
      [compressed(id, body.length - 1, compress(body)), "BadCertificate", /does not expand/],
      [compressed(id, 0, compress(body)), "BadCertificate", /does not expand/],
      [compressed(id, body.length, compress(body).subarray(0, -9)), "BadCertificate", /does not expand/],
      [compressed(id, 60_000, compress(bomb)), "BadCertificate", /does not expand/],
      [compressed(id, bomb.length, compress(bomb)), "BadCertificate", /over 65536/],
      [compressed(3, body.length, compress(body)), "IllegalParameter", /did not offer/],
      [compressed(id, body.length, Buffer.alloc(0)), "DecodeError", /too short/],
    ]) {
      for (const [from, to] of [
        ["server", "client"],
        ["client", "server"],
      ]) {
        assertRefused(
          run(
            undefined,
            undefined,
            onMessage(from, CompressedCertificate, () => message),
          )[to],
          alert,
          text,
        );
      }
    }
  }
  const unasked = onMessage("server", Certificate, () => compressed(1, body.length, zlib.deflateSync(body)));
  assertRefused(run([], [], unasked).client, "UnexpectedMessage");
  assertRefused(run(["brotli"], [], unasked).client, "IllegalParameter");
});

test("Brotli of any window expands alike, and in no window above 256 KiB", () => {
  const { BROTLI_PARAM_LGWIN: window, BROTLI_PARAM_QUALITY: quality } = zlib.constants;
  const text = Buffer.concat([
    Buffer.from("The international government of information. "),
    body,
    Buffer.alloc(60_000, body),
  ]);
  const header = (bytes) => withSmallWindow(bytes)[0] & 0x0f;
  for (let bits = 10; bits <= 24; bits++) {
    const bytes = zlib.brotliCompressSync(text, { params: { [window]: bits, [quality]: 9 } });
    assert.deepEqual(expandCertificate(compressed(2, text.length, bytes), COMPRESSIONS).subarray(4), text);
    assert.equal(header(bytes), bits >= 18 ? 3 : bytes[0] & 0x0f);
  }
});

test("the transcript holds the message as it was sent", () => {
  const swapped = onMessage("server", CompressedCertificate, () => writeCertificate(identity.chain));
  assertRefused(run(undefined, undefined, swapped).client, "DecryptError");
});
