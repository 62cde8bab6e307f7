// Options that are meant to narrow trust take effect or are refused, and a client can wait for what it needs.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Level } from "#src/tls/handshake";
import { certificateAuthority, insecureAcceptAny, ticketKeeper } from "#src/tls/index";
import { authority, selfSigned, tlsPair } from "../support/certificates.js";
import { assertConnected, assertRefused, exchange } from "./exchange.js";

const { credentials, pin: verify } = selfSigned();

test("a client certificate is required unless `required` is false, under `select` too", () => {
  const select = () => ({ alpn: ["test"], credentials });
  for (const server of [{ credentials }, { select }]) {
    const attempt = (clientAuth) => exchange({ client: { verify }, server: { ...server, clientAuth } });
    assertRefused(attempt({ verify }).server, "CertificateRequired");
    assertConnected(attempt({ verify, required: false }));
  }
});

test("a ticket from a port that asked for no certificate does not pass where one is required by default", () => {
  const tickets = ticketKeeper();
  const [ticket] = exchange({ server: { tickets, clientAuth: { verify, required: false } } }).tickets;
  const again = exchange({ client: { ticket }, server: { tickets, clientAuth: { verify } } });
  assertRefused(again.server, "CertificateRequired");
});

test("an option that would be ignored, and so admit more, is refused by name", () => {
  const cases = [
    ...["verify", "requestCert", "ca", "clientauth", "client_auth", "crl"].map((key) => [
      { [key]: verify },
      key,
    ]),
    [{ clientAuth: true }, "needs a verify"],
    [{ clientAuth: { required: true } }, "needs a verify"],
    [{ clientAuth: { verify, required: 0 } }, "true or false"],
    [{ select() {}, requestCert: true }, "requestCert"],
  ];
  for (const [server, named] of cases) assert.throws(() => tlsPair({ server }), new RegExp(named));
  assert.throws(() => tlsPair({ client: { crl: ["list"] } }), /"crl" is not an option/);
  assert.throws(() => tlsPair({ client: { verify: true } }), /verify must be a function/);
});

test("an authority takes revocation lists", () => {
  const root = authority();
  const [good, bad] = [root.issue(), root.issue()];
  const client = { verify: certificateAuthority(root.chain, [root.revoke([bad]).der]).server("localhost") };
  assertConnected(exchange({ client, server: { credentials: good.credentials } }));
  assertRefused(exchange({ client, server: { credentials: bad.credentials } }).client, "CertificateRevoked");
  assert.throws(() => certificateAuthority(root.chain, { crl: [] }), TypeError);
});

test("a client waits before it verifies, and keeps only so much meanwhile", async () => {
  let ready = false;
  const beforeVerify = async () => {
    await null;
    ready = true;
  };
  const patient = exchange({ client: { beforeVerify, verify: () => assert.ok(ready) } });
  assert.equal(patient.client.complete, false);
  await patient.settled;
  assertConnected(patient);

  const { client } = exchange({ client: { beforeVerify, verify: insecureAcceptAny, ticketKeeper } });
  client.receive(Level.Handshake, new Uint8Array(20_000));
  assertRefused(client, "UnexpectedMessage", /too many/);
});

test("a list of keys that is not frozen may change between handshakes", () => {
  const psks = ["a", "b"].map((name) => ({ identity: Buffer.from(name), key: Buffer.alloc(32, name) }));
  const client = { psks: psks.slice(1), verify: undefined };
  assertConnected(exchange({ client, server: { psks } }));
  psks.pop();
  assertRefused(exchange({ client, server: { psks } }).client, "UnknownPskIdentity");
});
