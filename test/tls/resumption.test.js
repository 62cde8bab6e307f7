import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { Level } from "#src/tls/handshake";
import { pinnedKey, ticketKeeper } from "#src/tls/index";
import { MessageType } from "#src/tls/messages";
import { MAX_RECORDED_FLIGHTS } from "#src/tls/ticket-keeper";
import { selfSigned } from "../support/certificates.js";
import { assertConnected, assertRefused, exchange, flipLastByte, onMessage } from "./exchange.js";

const DAY = 24 * 3600 * 1000;
const START = Date.now();
const at = (milliseconds) => ({ wallClock: () => START + milliseconds });
const identity = selfSigned();
const nobody = pinnedKey(() => false);

/** Makes a full handshake, and returns a function that tries to resume it with some options changed. */
function session(base = {}) {
  const tickets = ticketKeeper();
  const connect = (changes) =>
    exchange({
      clientHost: at(0),
      serverHost: at(0),
      ...changes,
      client: { earlyData: true, ...base.client, ...changes.client },
      server: { earlyData: true, tickets, ...base.server, ...changes.server },
    });
  const first = connect({});
  assertConnected(first);
  return (changes = {}) => connect({ ...changes, client: { ticket: first.tickets[0], ...changes.client } });
}

function assertOutcome(run, expected) {
  assertConnected(run);
  for (const { summary } of [run.client, run.server]) {
    assert.equal(summary.earlyData ? "early" : summary.resumed ? "resumed" : "full", expected);
  }
  const early = expected === "early" ? run.client.secrets["EarlyData seal"] : undefined;
  assert.equal(run.server.secrets["EarlyData open"], early);
  const offered = "EarlyData seal" in run.client.secrets;
  assert.equal(run.client.earlyDataAccepted, offered ? expected === "early" : undefined);
}

const mutual = {
  client: { credentials: identity.credentials },
  server: { clientAuth: { required: true, verify: identity.pin } },
};

test("a resumed connection needs no signature and remembers both certificates, in every suite", () => {
  for (const aead of ["aes-128-gcm", "aes-256-gcm", "chacha20-poly1305"]) {
    const run = session({ ...mutual, server: { ...mutual.server, suites: [aead] } })({
      server: { suites: undefined },
    });
    assertOutcome(run, "early");
    assert.equal(run.server.summary.suite.aead, aead);
    assert.ok(run.server.sent.every(({ bytes }) => bytes[0] !== MessageType.CertificateVerify));
    assert.deepEqual(Buffer.from(run.server.summary.peerCertificates[0]), identity.chain[0]);
    assert.equal(run.client.summary.peerCertificates.length, 1);
  }
});

test("0-RTT needs the consent of both sides, of the ticket and of QUIC", () => {
  const resume = session();
  const refusing = (role) => ({
    ...at(0),
    allowsEarlyData: (context) => Buffer.from(context).toString() !== `${role} context`,
  });
  for (const changes of [
    { client: { earlyData: undefined } },
    { server: { earlyData: undefined } },
    { clientHost: refusing("client") },
    { serverHost: refusing("server") },
    { client: { alpn: ["test", "other"] } },
    { server: { suites: ["chacha20-poly1305"] } },
    { server: { groups: ["p256"] } },
  ]) {
    assertOutcome(resume(changes), "resumed");
  }
  assertOutcome(session({ server: { earlyData: false } })({ server: { earlyData: true } }), "resumed");
});

test("a change in what the session was made with leads to a full handshake", () => {
  const resume = session();
  const fresh = selfSigned();
  for (const changes of [
    { client: { serverName: "other.test" } },
    { client: { alpn: ["other"] }, server: { alpn: ["other"] } },
    { client: { credentials: identity.credentials } },
    { client: { verify: () => {} }, server: { credentials: fresh.credentials } },
    { server: { clientAuth: { required: false, verify: identity.pin } } },
    { server: { tickets: ticketKeeper() } },
    { server: { tickets: undefined } },
    { server: { suites: ["aes-256-gcm"] } },
    { server: { suites: ["aes-256-gcm"], groups: ["p256"] } },
    { clientHost: { allowsResumption: () => false } },
    { serverHost: { allowsResumption: () => false } },
    { clientHost: at(2 * DAY) },
    { serverHost: at(2 * DAY) },
    { client: { ticket: Buffer.from("damaged") } },
  ]) {
    assertOutcome(resume(changes), "full");
  }
});

test("resumption is held to today's trust, on both sides", () => {
  const resume = session(mutual);
  const removedClient = resume({ server: { clientAuth: { required: true, verify: nobody } } });
  assertRefused(removedClient.server, "CertificateUnknown");
  assert.equal(removedClient.server.secrets["EarlyData open"], undefined);

  const removedServer = resume({ client: { verify: nobody } });
  assertRefused(removedServer.client, "CertificateUnknown");
  assert.equal(removedServer.client.secrets["EarlyData seal"], undefined);
});

test("an anonymous session gets no client into a place that requires a certificate", () => {
  for (const clientAuth of [undefined, { required: false, verify: identity.pin }]) {
    const run = session({ server: { clientAuth } })({ server: mutual.server });
    assertRefused(run.server, "CertificateRequired");
  }
});

test("resuming again and again does not carry a session past a week", () => {
  const tickets = ticketKeeper();
  const resumed = [];
  let ticket;
  for (let day = 0; day <= 8; day++) {
    const host = at(day * DAY);
    const run = exchange({ client: { ticket }, server: { tickets }, clientHost: host, serverHost: host });
    resumed.push(run.server.summary.resumed);
    [ticket] = run.tickets;
  }
  assert.deepEqual(resumed, [false, true, true, true, true, true, true, false, true]);
});

test("a ticket is no use without its secret", () => {
  const run = session()({ tamper: onMessage("client", MessageType.ClientHello, flipLastByte) });
  assertRefused(run.server, "DecryptError", /pre-shared key/);
  assert.equal(run.server.secrets["EarlyData open"], undefined);
});

test("servers that share a secret resume each other's sessions, but take only their own 0-RTT", () => {
  const [secret, newer] = [randomBytes(32), randomBytes(32)];
  const resume = session({ server: { tickets: ticketKeeper({ secrets: [secret] }) } });
  assertOutcome(resume({ server: { tickets: ticketKeeper({ secrets: [newer, secret] }) } }), "resumed");
  assertOutcome(resume({ server: { tickets: ticketKeeper({ secrets: [newer] }) } }), "full");
  assert.throws(() => ticketKeeper({ secrets: [randomBytes(31)] }), /at least 32 bytes/);
  assert.throws(() => ticketKeeper({ lifetime: 8 * DAY }), /seven days/);
});

test("a replayed flight is never accepted: at once, later, or after a refusal", () => {
  for (const earlyData of [true, false]) {
    const resume = session();
    const original = resume({ server: { earlyData } });
    assertOutcome(original, earlyData ? "early" : "resumed");
    const tamper = onMessage("client", MessageType.ClientHello, () => original.client.sent[0].bytes);
    for (const delay of [0, 9_000, 20_000, 60_000]) {
      const { server } = resume({ tamper, serverHost: at(delay) });
      assert.equal(server.summary.resumed, true);
      assert.equal(server.secrets["EarlyData open"], undefined);
    }
    assertOutcome(resume({ clientHost: at(61_000), serverHost: at(61_000) }), "early");
  }
});

test("a flight that claims another time is refused, and stays so when that time comes", () => {
  const resume = session();
  assertOutcome(resume({ serverHost: at(11_000) }), "resumed");
  const ahead = resume({ clientHost: at(60_000) });
  assertOutcome(ahead, "resumed");
  const tamper = onMessage("client", MessageType.ClientHello, () => ahead.client.sent[0].bytes);
  assert.equal(resume({ tamper, serverHost: at(60_000) }).server.summary.earlyData, false);
});

test("the record of flights is bounded, and fails safe when it is full or the clock goes back", () => {
  const keeper = ticketKeeper();
  const ticket = keeper.seal(Buffer.from("state"));
  const admit = (name, sentAt, now = sentAt) =>
    keeper.admitEarlyData(ticket, Buffer.from(`${name}`), sentAt, now);
  for (let flight = 0; flight < MAX_RECORDED_FLIGHTS; flight++) assert.ok(admit(flight, 0));
  assert.equal(admit("unrecorded", 9_000), false);
  assert.equal(admit("unrecorded", 9_000, 12_000), false);
  assert.equal(admit("later", 40_000), true);
  assert.equal(admit("still later", 60_000), true);
  assert.equal(admit("later", 40_000), false);
});

test("a client keeps only a connection's first eight tickets", () => {
  const { client, server, tickets } = exchange({ server: { tickets: ticketKeeper() } });
  for (let more = 0; more < 20; more++) client.receive(Level.Application, server.sent.at(-1).bytes);
  assert.equal(tickets.length, 8);
});

const psk = (name, key, hash) => ({ identity: Buffer.from(name), key: Buffer.from(key), hash });
const byPsk = (client, server) => ({
  client: { psks: client, verify: undefined },
  server: { psks: server, credentials: undefined },
});

test("an external key authenticates both sides, with either hash and through a HelloRetryRequest", () => {
  for (const hash of [undefined, "sha384"]) {
    for (const groups of [undefined, ["p256"]]) {
      const { client, server } = byPsk(
        [psk("unknown", "x"), psk("b", "key", hash)],
        [psk("a", "y"), psk("b", "key", hash)],
      );
      const run = exchange({ client, server: { ...server, groups } });
      assertOutcome(run, "full");
      assert.equal(run.server.summary.suite.hash, hash ?? "sha256");
      for (const side of [run.client, run.server]) assert.equal(`${side.summary.pskIdentity}`, "b");
    }
  }
});

test("a wrong or unknown external key is refused, and a certificate cannot stand in for one", () => {
  assertRefused(exchange(byPsk([psk("a", "wrong")], [psk("a", "key")])).server, "DecryptError");
  assertRefused(exchange(byPsk([psk("b", "key")], [psk("a", "key")])).server, "UnknownPskIdentity");
  assertRefused(exchange({ client: byPsk([psk("a", "key")]).client }).client, "UnknownPskIdentity");
});

test("a session that came from an external key ends when that key is removed or changed", () => {
  const resume = session(byPsk([psk("a", "key")], [psk("a", "key")]));
  const run = resume();
  assertOutcome(run, "early");
  assert.equal(Buffer.from(run.server.summary.pskIdentity).toString(), "a");
  assertRefused(resume({ server: { psks: [psk("b", "key")] } }).server, "UnknownPskIdentity");
  assertRefused(resume({ server: { psks: [psk("a", "new")] } }).server, "DecryptError");
});
