import assert from "node:assert/strict";
import { hkdfSync } from "node:crypto";
import { test } from "node:test";
import { hkdfExpandLabel, hkdfExtract } from "#src/crypto/hkdf";
import { ipsecMbSupport } from "#src/crypto/ipsec-mb";
import { loadEngine } from "#src/crypto/load-engine";
import { bytes, fc, property } from "../support/property.js";

const [openssl, noble] = [await loadEngine("openssl"), await loadEngine("noble")];
const { possible, obstacle } = ipsecMbSupport();
const engines = [openssl, noble, ...(obstacle ? [] : [await loadEngine("ipsec-mb")])];

test("auto is the multi-buffer library where the processor allows it", async (t) => {
  if (!possible) await assert.rejects(loadEngine("ipsec-mb"), /ipsec-mb cannot be used: it needs/);
  else if (obstacle && !process.env.CI) return t.skip(obstacle);
  assert.equal((await loadEngine("auto")).name, possible ? "ipsec-mb" : "openssl");
});
const hex = (data) => Buffer.from(data).toString("hex");
const fromHex = (text) => Buffer.from(text.replace(/\s/g, ""), "hex");
const KEY_LENGTH = { "aes-128-gcm": 16, "aes-256-gcm": 32, "chacha20-poly1305": 32 };

function keysOf(engine, aead, secret) {
  const expand = (label, length) => hkdfExpandLabel(engine, "sha256", secret, label, length);
  const [key, iv] = [expand("quic key", KEY_LENGTH[aead]), expand("quic iv", 12)];
  return {
    header: engine.headerKey(aead, expand("quic hp", KEY_LENGTH[aead])),
    sealing: engine.packetKey(aead, key, iv, "seal"),
    opening: engine.packetKey(aead, key, iv, "open"),
  };
}

/** Protects one packet and returns it in hex, after checking that it opens again. */
function protect(engine, aead, secret, header, payload, number) {
  const plain = Buffer.concat([fromHex(header), payload]);
  const packet = Buffer.concat([plain, Buffer.alloc(16)]);
  const rows = Float64Array.of(0, header.length / 2 - (plain[0] & 3) - 1, packet.length, number);
  const keys = keysOf(engine, aead, secret);
  keys.sealing.seal(keys.header, packet, rows, 1);
  const sealed = hex(packet);
  keys.header.unmask(packet, rows, 1);
  keys.opening.open(packet, rows, 0, 1);
  assert.equal(rows[3], number);
  assert.equal(hex(packet.subarray(0, -16)), hex(plain));
  return sealed;
}

for (const engine of engines) {
  test(`${engine.name}: the worked examples of RFC 9001 appendix A`, () => {
    const salt = fromHex("38762cf7f55934b34d179ae6a4c80cadccbb7f0a");
    const initial = hkdfExtract(engine, "sha256", salt, fromHex("8394c8f03e515708"));
    assert.equal(hex(initial), "7db5df06e7a69e432496adedb00851923595221596ae2ae9fb8115c1e9ed0a44");
    const secret = (label) => hkdfExpandLabel(engine, "sha256", initial, label, 32);

    const hello = Buffer.alloc(1162);
    fromHex(`060040f1010000ed0303ebf8fa56f129 39b9584a3896472ec40bb863cfd3e868 04fe3a47f06a2b69484c000004130113
      02010000c000000010000e00000b6578 616d706c652e636f6dff01000100000a 00080006001d00170018001000070005
      04616c706e0005000501000000000033 00260024001d00209370b2c9caa47fba baf4559fedba753de171fa71f50f1ce1
      5d43e994ec74d748002b000302030400 0d0010000e0403050306030203080408 050806002d00020101001c0002400100
      3900320408ffffffffffffffff050480 00ffff07048000ffff08011001048000 75300901100f088394c8f03e51570806
      048000ffff`).copy(hello);
    const clientHeader = "c300000001088394c8f03e5157080000449e00000002";
    // The tag at the end vouches for the 1146 bytes that are not spelled out.
    assert.match(
      protect(engine, "aes-128-gcm", secret("client in"), clientHeader, hello, 2),
      /^c000000001088394c8f03e5157080000449e7b9aec34d1b1c98dd7689fb8ec11d242b123dc9b.*e221af44860018ab0856972e194cd934$/,
    );

    const answer = fromHex(`02000000000600405a020000560303ee fce7f7b37ba1d1632e96677825ddf739
      88cfc79825df566dc5430b9a045a1200 130100002e00330024001d00209d3c94 0d89690b84d08a60993c144eca684d10
      81287c834d5311bcf32bb9da1a002b00 020304`);
    const sealedAnswer = fromHex(`cf000000010008f067a5502a4262b500 4075c0d95a482cd0991cd25b0aac406a
      5816b6394100f37a1c69797554780bb3 8cc5a99f5ede4cf73c3ec2493a1839b3 dbcba3f6ea46c5b7684df3548e7ddeb9
      c3bf9c73cc3f3bded74b562bfb19fb84 022f8ef4cdd93795d77d06edbb7aaf2f 58891850abbdca3d20398c276456cbc4
      2158407dd074ee`);
    const serverHeader = "c1000000010008f067a5502a4262b50040750001";
    assert.equal(
      protect(engine, "aes-128-gcm", secret("server in"), serverHeader, answer, 1),
      hex(sealedAnswer),
    );

    const retry = fromHex("08 8394c8f03e515708 ff000000010008f067a5502a4262b574 6f6b656e");
    const [key, nonce] = ["be0c690b9f66575a1d766b54e368c84e", "461599d35d632bf2239825bb"].map(fromHex);
    const tag = engine.seal("aes-128-gcm", key, nonce, retry, Buffer.alloc(0));
    assert.equal(hex(tag), "04a265ba2eff4d829058fb3f0f2496ba");

    const application = fromHex("9ac312a7f877468ebe69422748ad00a15443f18203a07d6060f688f30f21632b");
    assert.equal(
      protect(engine, "chacha20-poly1305", application, "4200bff4", fromHex("01"), 654360564),
      "4cfe4189655e5cd55c41f69080575d7999c25a5bfb",
    );
  });
}

const aeads = fc.constantFrom(...Object.keys(KEY_LENGTH));
const packets = fc.record({
  first: fc.nat(255),
  idLength: fc.nat(20),
  bodyLength: fc.oneof(fc.nat(20), fc.nat(1500)),
  number: fc.maxSafeNat(),
  damageAt: fc.option(fc.nat(), { freq: 2 }),
});

property(
  "the engines protect a batch alike, touch nothing around it, and single out damaged packets",
  [aeads, bytes(32, 32), fc.array(packets, { maxLength: 140, size: "max" })],
  (aead, secret, batch) => {
    const rows = new Float64Array(batch.length * 4);
    let end = 0;
    for (const [index, { idLength, bodyLength, number }] of batch.entries()) {
      const start = end + 3;
      end = start + 1 + idLength + 20 + bodyLength;
      rows.set([start, start + 1 + idLength, end, number], index * 4);
    }
    const plain = Buffer.alloc(end + 3, secret);
    for (const [index, { first }] of batch.entries()) plain[rows[index * 4]] = first;

    const [sealed, ...twins] = engines.map((engine) => {
      const keys = keysOf(engine, aead, secret);
      const buffer = Buffer.from(plain);
      keys.sealing.seal(keys.header, buffer, rows, batch.length);
      return buffer;
    });
    for (const twin of twins) assert.ok(sealed.equals(twin));

    for (const [index, { damageAt }] of batch.entries()) {
      const [start, , end] = rows.subarray(index * 4);
      if (damageAt !== null) sealed[start + (damageAt % (end - start))] ^= 1;
    }
    for (const engine of engines) {
      const keys = keysOf(engine, aead, secret);
      const [buffer, result] = [Buffer.from(sealed), rows.slice()];
      keys.header.unmask(buffer, result, batch.length);
      keys.opening.open(buffer, result, 0, batch.length >> 1);
      keys.opening.open(buffer, result, batch.length >> 1, batch.length);
      for (const [index, { damageAt, number }] of batch.entries()) {
        const [start, , end, outcome] = result.subarray(index * 4);
        assert.equal(outcome, damageAt === null ? number : -1);
        if (damageAt === null)
          assert.equal(buffer.compare(plain, start - 3, end - 16, start - 3, end - 16), 0);
      }
    }
  },
  { runs: 15 },
);

property(
  "the engines agree on hashes and sealed messages",
  [aeads, fc.constantFrom("sha256", "sha384"), bytes(44, 44), bytes(200), bytes(300)],
  (aead, hash, material, aad, message) => {
    assert.equal(hex(openssl.hash(hash, message)), hex(noble.hash(hash, message)));
    for (const key of [aad, new Uint8Array(0)]) {
      assert.equal(hex(openssl.hmac(hash, key, message)), hex(noble.hmac(hash, key, message)));
    }
    const use = [aead, material.subarray(0, KEY_LENGTH[aead]), material.subarray(32), aad];
    const sealed = openssl.seal(...use, message);
    assert.equal(hex(noble.seal(...use, message)), hex(sealed));
    for (const engine of engines) {
      assert.equal(hex(engine.open(...use, sealed)), hex(message));
      assert.equal(engine.open(...use, sealed.subarray(1)), undefined);
      assert.equal(engine.open(...use, message), undefined);
    }
  },
  { runs: 60 },
);

test("a ChaCha20 sample whose block counter is the last one gives the same mask in both engines", () => {
  const [first, second] = engines.map((engine) => {
    const packet = Buffer.alloc(21, 0xff);
    engine
      .headerKey("chacha20-poly1305", Buffer.alloc(32, 1))
      .unmask(packet, Float64Array.of(0, 1, 21, 0), 1);
    return hex(packet);
  });
  assert.equal(first, second);
});

test("HKDF gives what node:crypto does, over several blocks", () => {
  const [salt, input] = [Buffer.from("salt"), Buffer.from("input")];
  const info = Buffer.from("\x00\x64\x0btls13 label\x07context", "latin1");
  for (const hash of ["sha256", "sha384"]) {
    const secret = hkdfExtract(openssl, hash, salt, input);
    const ours = hkdfExpandLabel(openssl, hash, secret, "label", 100, Buffer.from("context"));
    assert.equal(hex(ours), hex(hkdfSync(hash, input, salt, info, 100)));
  }
});

test("the engines reach the same secret on every curve, and refuse the same keys", () => {
  for (const curve of ["x25519", "p256", "p384", "p521"]) {
    const [ours, theirs] = engines.map((engine) => engine.keyAgreement(curve));
    assert.equal(hex(ours.agree(theirs.publicKey)), hex(theirs.agree(ours.publicKey)));
    const bad = Buffer.alloc(ours.publicKey.length);
    if (curve !== "x25519") bad.fill(4);
    assert.throws(() => ours.agree(bad));
    assert.throws(() => theirs.agree(bad));
  }
});
