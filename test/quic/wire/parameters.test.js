import assert from "node:assert/strict";
import { test } from "node:test";
import { TransportCode as Code } from "#src/quic/errors";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { DEFAULT_PARAMETERS, decodeParameters, encodeParameters } from "#src/quic/wire/parameters";
import { bytes, fc, mutated, property } from "../../support/property.js";
import { varint } from "../support/frames.js";
import { KiB, Simulator } from "../support/simulator.js";

const count = fc.oneof(fc.nat(100), fc.maxSafeNat());
const limits = {
  maxIdleTimeout: count,
  maxUdpPayloadSize: fc.integer({ min: 1200, max: 100_000 }),
  initialMaxData: count,
  initialMaxStreamDataBidiLocal: count,
  initialMaxStreamDataBidiRemote: count,
  initialMaxStreamDataUni: count,
  initialMaxStreamsBidi: count,
  initialMaxStreamsUni: count,
  ackDelayExponent: fc.nat(20),
  maxAckDelay: fc.integer({ min: 1, max: 2 ** 14 - 1 }),
  disableActiveMigration: fc.boolean(),
  activeConnectionIdLimit: count.map((value) => Math.max(value, 2)),
  maxDatagramFrameSize: count,
  greaseQuicBit: fc.boolean(),
  minAckDelay: fc.nat(1000),
};
const some = (fields) => fc.record(fields, { requiredKeys: [] });
const parameters = some({
  ...limits,
  originalDestinationId: bytes(20),
  initialSourceId: bytes(20),
  retrySourceId: bytes(20),
  resetToken: bytes(16, 16),
  versions: fc.array(fc.integer({ min: 1, max: 2 ** 32 - 1 }), { minLength: 1 }),
  preferredAddress: fc
    .tuple(fc.subarray(["192.0.2.7", "2001:db8::7"]), bytes(20, 1), bytes(16, 16))
    .map(([hosts, id, resetToken]) => ({
      addresses: hosts.map((host) => ({ host, port: 7 })),
      id,
      resetToken,
    })),
}).map((fields) => ({ ...DEFAULT_PARAMETERS, ...fields }));

const changing = (change) => (factory) => (host, connection) => {
  const honest = host.localTransportParameters.bind(host);
  host.localTransportParameters = () => change(honest());
  return factory(host, connection);
};

/** Passes one side's encoded parameters through `change`, and returns the other side a second later. */
function sendChanged(role, change) {
  const wrap = changing(change);
  const sim = new Simulator({ trace: false }).listen(role === "server" ? { wrap } : {});
  const client = sim.connect(role === "client" ? { wrap } : {});
  client.request(KiB);
  sim.run(1000);
  return role === "server" ? client : sim.accepted[0];
}

const replaced = (fields) => (encoded) =>
  encodeParameters({ ...decodeParameters(encoded, "server"), ...fields });
const appended =
  (...values) =>
  (encoded) =>
    Buffer.concat([encoded, ...values.map(varint)]);
const OTHER_ID = new Uint8Array(8);

const FAULTS = {
  "repeats a parameter": ["client", appended(0x04, 1, 5)],
  "cuts a parameter short": ["client", appended(0x77, 9, 0)],
  "gives a flag a value": ["client", appended(0x0c, 1, 1)],
  "takes no datagram of 1200 bytes": ["client", replaced({ maxUdpPayloadSize: 1199 })],
  "has an ACK delay exponent of 21": ["client", replaced({ ackDelayExponent: 21 })],
  "delays ACKs by 2^14 ms": ["client", replaced({ maxAckDelay: 2 ** 14 })],
  "has a least ACK delay above its most": ["client", replaced({ minAckDelay: 25_001 })],
  "keeps one connection ID": ["client", replaced({ activeConnectionIdLimit: 1 })],
  "allows 2^61 streams": ["server", replaced({ initialMaxStreamsBidi: 2 ** 61 })],
  "sends a server's parameter": ["client", replaced({ resetToken: new Uint8Array(16) })],
  "leaves out its connection ID": ["client", replaced({ initialSourceId: undefined })],
  "names another connection ID of its own": ["server", replaced({ initialSourceId: OTHER_ID })],
  "names another first connection ID": ["server", replaced({ originalDestinationId: OTHER_ID })],
  "claims a Retry that there was not": ["server", replaced({ retrySourceId: OTHER_ID })],
  "names another version than its packets have": [
    "server",
    replaced({ versions: [7, 7] }),
    Code.VersionNegotiation,
  ],
};

for (const [fault, [role, change, code = Code.TransportParameter]] of Object.entries(FAULTS)) {
  test(`a ${role} that ${fault} is refused`, () => {
    const { error } = sendChanged(role, change);
    assert.deepEqual([error?.kind, error?.code], ["fault", code]);
  });
}

test("a server of version 1 that knows nothing of version information is reached through Version Negotiation", () => {
  const sim = new Simulator().listen({
    wrap: changing(replaced({ versions: undefined })),
    settings: { versions: [VERSION_1] },
  });
  const { client } = sim.establish({ settings: { firstVersion: VERSION_2 } });
  assert.equal(client.connection.version, VERSION_1);
});

test("an unknown parameter is ignored", () => {
  const { error, readyTime } = sendChanged("client", appended(2n ** 62n - 1n, 1, 0));
  assert.ok(!error && readyTime);
});

property(
  "transport parameters read back as they were written",
  [parameters, fc.nat(2 ** 29)],
  (sent, grease) => {
    assert.deepEqual(decodeParameters(encodeParameters(sent, grease), "server"), sent);
  },
);

property(
  "damaged transport parameters are read, or refused with their own code",
  [fc.oneof(mutated(parameters.map((sent) => encodeParameters(sent))), bytes(60))],
  (encoded) => {
    try {
      decodeParameters(encoded, "server");
    } catch (error) {
      assert.equal(error.code, Code.TransportParameter, error.stack);
    }
  },
  { runs: 1000 },
);

property(
  "any legal limits let the handshake finish",
  [fc.constantFrom("client", "server"), some({ ...limits, maxIdleTimeout: fc.constantFrom(0, 2 ** 53 - 1) })],
  (role, fields) => {
    const { error, readyTime } = sendChanged(role, replaced(fields));
    assert.ok(readyTime && error?.code !== Code.Internal, error?.stack);
  },
  { runs: 30 },
);
