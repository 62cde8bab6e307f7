import assert from "node:assert/strict";
import { native } from "#server/local/native";
import {
  Refusal,
  Role,
  readEndpoint,
  readReply,
  readRequestHeader,
  readSetup,
  writeReply,
  writeRequest,
} from "#server/local/protocol";
import { bytes, fc, mutated, property } from "../../support/property.js";

function parsedOrRefused(parse) {
  try {
    return parse();
  } catch (error) {
    assert.ok(error instanceof Refusal, error);
    return undefined;
  }
}

const requests = fc.tuple(fc.nat(65_535), bytes(40)).map(([type, body]) => writeRequest(type, body));

property("a header is read within its limits, awaited, or refused", [mutated(requests)], (message) => {
  const header = parsedOrRefused(() => readRequestHeader(Buffer.from(message)));
  if (header) assert.ok(header.length <= 128 * 1024 && header.pass.length === 32);
});

property(
  "a reply reads back whole, and never in part",
  [fc.nat(200), bytes(60), fc.nat()],
  (errno, body, cut) => {
    const reply = writeReply(errno, body);
    assert.deepEqual(readReply(reply), { errno, body: Buffer.from(body) });
    assert.equal(readReply(reply.subarray(0, cut % reply.length)), undefined);
  },
);

property(
  "any setup is read within its limits, or refused",
  [bytes(608, 608), fc.nat(2 ** 22)],
  (noise, ballast) => {
    const message = Buffer.from(noise).fill(Role.Client, 64, 65);
    message.writeUInt32LE(ballast, 76);
    const setup = parsedOrRefused(() => readSetup(message, Role.Client));
    if (setup) assert.ok(setup.ballast <= 2 ** 21 && (setup.alpn ?? "").length <= 255 && setup.id < 2 ** 48);
  },
);

property(
  "an address survives the trip through text",
  [fc.oneof(fc.ipV4(), fc.ipV6()), fc.nat(65_535)],
  (text, port) => {
    const [endpoint, again] = [Buffer.alloc(24), Buffer.alloc(16)];
    assert.equal(native.localParseIp(text, endpoint.subarray(0, 16)), 1);
    endpoint.writeUInt16LE(port, 20);
    const address = readEndpoint(endpoint, 0);
    native.localParseIp(address.host, again);
    assert.deepEqual([again, address.port], [endpoint.subarray(0, 16), port]);
  },
);
