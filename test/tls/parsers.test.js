import assert from "node:assert/strict";
import { concat, fromText, integer, vector } from "#src/tls/codec";
import { COMPRESSIONS, expandCertificate } from "#src/tls/compression";
import { TlsError, ticketKeeper } from "#src/tls/index";
import * as messages from "#src/tls/messages";
import { parseIdentities, parseSignature } from "#src/tls/ssh-agent";
import { selfSigned } from "../support/certificates.js";
import { bytes, fc, mutated, property } from "../support/property.js";
import { assertConnected, exchange } from "./exchange.js";

const identity = selfSigned({ names: Array.from({ length: 9 }, (_, index) => `host-${index}.example.com`) });
const compressed = { certificateCompression: undefined };
const keeper = ticketKeeper();
const server = { tickets: keeper, earlyData: true, clientAuth: { required: true, verify: identity.pin } };
const client = { credentials: identity.credentials, earlyData: true };
const first = exchange({ client, server });
const scenarios = [
  { client, server },
  { client: { ...client, ...compressed }, server: { ...server, ...compressed } },
  { client, server: { ...server, groups: ["p256"] } },
  { client: { ...client, ticket: first.tickets[0] }, server },
];
const samples = scenarios.map(exchange).flatMap((run) => [...run.client.sent, ...run.server.sent]);

function onlyTlsErrors(parse, input) {
  try {
    parse(input);
  } catch (error) {
    assert.ok(error instanceof TlsError, error);
  }
}

const expandable = samples.filter((sample) => sample.bytes[0] === messages.MessageType.CompressedCertificate);
property(
  "a damaged compressed certificate expands, or gets an alert",
  [mutated(fc.constantFrom(...expandable.map((sample) => sample.bytes)))],
  (damaged) => onlyTlsErrors((message) => expandCertificate(message, COMPRESSIONS), damaged),
);

const parsers = Object.entries(messages).filter(([name]) => name.startsWith("parse"));
for (const [exported, parse] of parsers) {
  const name = exported.replace("parse", "");
  const valid = fc.constantFrom(
    ...samples.map((sample) => sample.bytes).filter(([type]) => type === messages.MessageType[name]),
  );
  property(
    `a damaged ${name} gets an alert, and one that is cut short or lengthened always does`,
    [fc.oneof(mutated(valid), bytes(80)), valid, fc.nat()],
    (damaged, whole, cut) => {
      onlyTlsErrors(parse, damaged);
      assert.throws(() => parse(whole.subarray(0, cut % whole.length)), TlsError);
      assert.throws(() => parse(concat(whole, integer(1, cut % 256))), TlsError);
    },
  );
}

property(
  "a handshake in which any byte is changed never completes on both sides",
  [fc.constantFrom(...scenarios), fc.nat(11), fc.nat(), fc.integer({ min: 1, max: 255 })],
  (scenario, target, at, flip) => {
    let index = 0;
    let changed = false;
    function tamper({ bytes: message }) {
      if (index++ !== target || message[0] === messages.MessageType.NewSessionTicket) return undefined;
      changed = true;
      message[at % message.length] ^= flip;
      return message;
    }
    const run = exchange({ ...scenario, tamper });
    assert.equal(run.client.complete && run.server.complete, !changed);
    for (const { error } of [run.client, run.server]) assert.ok(!error || error instanceof TlsError, error);
  },
);

property(
  "messages may be cut anywhere",
  [fc.constantFrom(...scenarios), fc.integer({ min: 1, max: 400 })],
  (scenario, size) => {
    const tamper = ({ level, bytes: message }) =>
      Array.from({ length: Math.ceil(message.length / size) }, (_, index) => ({
        level,
        bytes: message.subarray(index * size, (index + 1) * size),
      }));
    assertConnected(exchange({ ...scenario, tamper }));
  },
  { runs: 20 },
);

property(
  "a damaged stored ticket costs at worst a refusal with an alert",
  [mutated(fc.constant(first.tickets[0]))],
  (ticket) => {
    const run = exchange({ client: { ...client, ticket }, server });
    assert.ifError(run.client.error);
    assert.ok(run.server.complete || run.server.error instanceof TlsError, run.server.error);
  },
  { runs: 60 },
);

const sealed = keeper.seal(Buffer.from("state"));
property("only the very ticket that was sealed opens", [mutated(fc.constant(sealed))], (ticket) => {
  assert.equal(keeper.open(ticket) !== undefined, Buffer.compare(ticket, sealed) === 0);
});

const string = (...parts) => vector(4, ...parts.map((part) => (part.map ? part : fromText(part))));
const identities = concat(
  integer(4, 1),
  string(string("ssh-ed25519"), string(Buffer.alloc(32, 9))),
  string("note"),
);
const signature = string(string("ecdsa-sha2-nistp256"), string(string("\x01"), string("\x02")));
property(
  "a damaged answer of an ssh-agent gets an error of ours",
  [mutated(fc.constant(identities)), mutated(fc.constant(signature))],
  (keys, signed) => {
    assert.equal(parseIdentities(identities).length, 1);
    assert.deepEqual([...parseSignature(signature)], [0x30, 6, 2, 1, 1, 2, 1, 2]);
    onlyTlsErrors(parseIdentities, keys);
    onlyTlsErrors(parseSignature, signed);
  },
);
