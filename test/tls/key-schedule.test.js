import assert from "node:assert/strict";
import { test } from "node:test";
import { nobleEngine } from "#src/crypto/noble";
import { opensslEngine } from "#src/crypto/openssl";
import { KeySchedule } from "#src/tls/key-schedule";

const fromHex = (text) => Buffer.from(text, "hex");

for (const engine of [opensslEngine, nobleEngine]) {
  test(`${engine.name}: the secrets of RFC 8448 section 3`, () => {
    const expect = (secret, text) => assert.equal(Buffer.from(secret).toString("hex"), text);
    const shared = fromHex("8bd4054fb55b9d63fdfbacf9f04b9f0d35e6d63f537563efd46272900f89492d");
    const hellos = fromHex("860c06edc07858ee8e78f0e7428c58edd6b43f2ca3e6e95f02ed063cf0e1cad8");

    const early = KeySchedule.early(engine, "sha256");
    expect(early.secret, "33ad0a1c607ec03b09e6cd9893680ce210adf300aa1f2660e1b22e10f170f92a");
    const handshake = early.next(shared);
    expect(handshake.secret, "1dc826e93606aa6fdc0aadc12f741b01046aa6b99f691ed221a9f0ca043fbeac");
    const [client, server] = ["c hs traffic", "s hs traffic"].map((label) => handshake.derive(label, hellos));
    expect(client, "b3eddb126e067f35a780b3abf45e2d8f3b1a950738f52e9600746a0e27a55a21");
    expect(server, "b67b7d690cc16c4e75e54213cb2d37b4e9c912bcded9105d42befd59d391ad38");
    expect(handshake.next().secret, "18df06843d13a08bf2a449844c5f8a478001bc4d4c627984d5a41da8d0402919");

    const finishedKey = fromHex("008d3b66f816ea559f96b537e885c31fc068bf492c652f01f288a1d8cdc19fc8");
    assert.deepEqual(handshake.finished(server, hellos), engine.hmac("sha256", finishedKey, hellos));
  });
}
