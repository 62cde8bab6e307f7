// The worked examples of RFC 9001 appendix A, through the product's headers and keys, on both engines.
import assert from "node:assert/strict";
import { test } from "node:test";
import { nobleEngine } from "#src/crypto/noble";
import { opensslEngine } from "#src/crypto/openssl";
import { initialKeys, Keys } from "#src/quic/keys";
import { VERSION_1 } from "#src/quic/settings";
import { hex, Writer } from "#src/quic/wire/codec";
import {
  buildRetry,
  isAuthenticRetry,
  PacketType,
  parseLongHeader,
  writeLongHeader,
} from "#src/quic/wire/header";
import { versionOf } from "#src/quic/wire/versions";
import { Simulator } from "../support/simulator.js";

const bytes = (text) => Buffer.from(text.replace(/\s/g, ""), "hex");
const V1 = versionOf(VERSION_1);
const NONE = Buffer.alloc(0);
const CLIENT_ID = bytes("8394c8f03e515708");
const SERVER_ID = bytes("f067a5502a4262b5");

const CLIENT_HELLO = bytes(`
  060040f1010000ed0303ebf8fa56f12939b9584a3896472ec40bb863cfd3e86804fe3a47f06a2b69484c000004130113
  02010000c000000010000e00000b6578616d706c652e636f6dff01000100000a00080006001d00170018001000070005
  04616c706e000500050100000000003300260024001d00209370b2c9caa47fbabaf4559fedba753de171fa71f50f1ce1
  5d43e994ec74d748002b0003020304000d0010000e0403050306030203080408050806002d00020101001c0002400100
  3900320408ffffffffffffffff05048000ffff07048000ffff0801100104800075300901100f088394c8f03e51570806
  048000ffff`);
const SERVER_HELLO = bytes(`
  02000000000600405a020000560303eefce7f7b37ba1d1632e96677825ddf73988cfc79825df566dc5430b9a045a1200
  130100002e00330024001d00209d3c940d89690b84d08a60993c144eca684d1081287c834d5311bcf32bb9da1a002b00
  020304`);
const SERVER_INITIAL = bytes(`
  cf000000010008f067a5502a4262b5004075c0d95a482cd0991cd25b0aac406a5816b6394100f37a1c69797554780bb3
  8cc5a99f5ede4cf73c3ec2493a1839b3dbcba3f6ea46c5b7684df3548e7ddeb9c3bf9c73cc3f3bded74b562bfb19fb84
  022f8ef4cdd93795d77d06edbb7aaf2f58891850abbdca3d20398c276456cbc42158407dd074ee`);
const RETRY = bytes("ff000000010008f067a5502a4262b5746f6b656e04a265ba2eff4d829058fb3f0f2496ba");

function seal(keys, writer, number, numberLength, payload) {
  const numberOffset = writer.at;
  for (let i = numberLength - 1; i >= 0; i--) writer.uint8(number >>> (8 * i));
  writer.append(payload).zeros(16);
  keys.sealOne(writer.bytes, Float64Array.of(0, numberOffset, writer.at, number), 0);
  return Buffer.from(writer.written());
}

function sealInitial(engine, sender, ids, number, numberLength, payload) {
  const writer = writeLongHeader(
    new Writer(new Uint8Array(1200)),
    V1,
    PacketType.Initial,
    numberLength - 1,
    ...ids,
  );
  writer.varint(0).varint(numberLength + payload.length + 16);
  return seal(initialKeys(engine, V1, CLIENT_ID, sender, "seal"), writer, number, numberLength, payload);
}

const clientInitial = (engine) =>
  sealInitial(engine, "client", [CLIENT_ID, NONE], 2, 4, Buffer.concat([CLIENT_HELLO], 1162));

for (const engine of [opensslEngine, nobleEngine]) {
  test(`A.2, the client's Initial, on ${engine.name}`, () => {
    const packet = clientInitial(engine);
    assert.equal(
      hex(packet.subarray(0, 38)),
      "c000000001088394c8f03e5157080000449e7b9aec34d1b1c98dd7689fb8ec11d242b123dc9b",
    );
    // The tag covers every byte between.
    assert.equal(hex(packet.subarray(1184)), "e221af44860018ab0856972e194cd934");
  });

  test(`A.3, the server's Initial, on ${engine.name}`, () => {
    assert.deepEqual(sealInitial(engine, "server", [NONE, SERVER_ID], 1, 2, SERVER_HELLO), SERVER_INITIAL);
    const packet = Buffer.from(SERVER_INITIAL);
    const { numberOffset, end } = parseLongHeader(packet, 0, packet.length);
    assert.equal(
      initialKeys(engine, V1, CLIENT_ID, "server", "open").openOne(packet, 0, numberOffset, end, -1),
      1,
    );
    assert.deepEqual(packet.subarray(numberOffset + 2, -16), SERVER_HELLO);
  });

  test(`A.4, the Retry, on ${engine.name}`, () => {
    const retry = buildRetry(
      engine,
      V1,
      { source: NONE, destination: CLIENT_ID },
      SERVER_ID,
      Buffer.from("token"),
    );
    assert.equal(hex(retry), hex(RETRY));
    assert.ok(isAuthenticRetry(engine, V1, CLIENT_ID, RETRY));
    assert.ok(!isAuthenticRetry(engine, V1, SERVER_ID, RETRY));
  });

  test(`A.5, a short header under ChaCha20-Poly1305 and its next secret, on ${engine.name}`, () => {
    const suite = { id: 0x1303, aead: "chacha20-poly1305", hash: "sha256", keyLength: 32 };
    const secret = bytes("9ac312a7f877468ebe69422748ad00a15443f18203a07d6060f688f30f21632b");
    const keys = new Keys(engine, V1, suite, secret, "seal");
    const packet = seal(keys, new Writer(new Uint8Array(21)).uint8(0x42), 654_360_564, 3, Buffer.of(1));
    assert.equal(hex(packet), "4cfe4189655e5cd55c41f69080575d7999c25a5bfb");
    assert.equal(
      new Keys(engine, V1, suite, secret, "open").openOne(packet, 0, 1, 21, 654_360_000),
      654_360_564,
    );
    assert.equal(hex(keys.next().secret), "1223504755036d556342ee9361d253421a826c9ecdf3c7148684b36b714881f9");
  });
}

test("a server reads the example's ClientHello, whose parameters name another ID than its header does", () => {
  const sim = new Simulator().listen({ tls: { alpn: ["alpn"] } });
  sim.inject(clientInitial(opensslEngine), { host: "203.0.113.1", port: 1000 });
  sim.run(0);
  assert.match(sim.accepted[0].error.message, /initialSourceId/);
});
