import assert from "node:assert/strict";
import { createPublicKey } from "node:crypto";
import { test } from "node:test";
import { rootCertificates } from "node:tls";
import { loadAddon } from "#src/addon/load";
import { vector } from "#src/tls/codec";
import {
  alertName,
  anyOf,
  certificateAuthority,
  certificatesFromPem,
  credentialsFromPem,
  isAuthenticationAlert,
  pinnedKey,
  readCertificate,
} from "#src/tls/index";
import { authority, selfSigned } from "../support/certificates.js";
import { bytes, fc, mutated, property } from "../support/property.js";
import { assertConnected, assertRefused, exchange, flipLastByte } from "./exchange.js";

const root = authority({ type: "p256" });
const trusted = certificateAuthority(root.chain);
const HOUR = 3600 * 1000;

function verdict(verify, { chain }, now = Date.now()) {
  try {
    verify(readCertificate(chain), now);
    return "trusted";
  } catch (error) {
    assert.ok(isAuthenticationAlert(error.alert), error.stack);
    return alertName(error.alert);
  }
}

test("a handshake through an intermediate is trusted for its own name only", () => {
  const { credentials } = root.issue({ isAuthority: true }).issue({ names: ["a.test"] });
  const server = { credentials, clientAuth: { required: true, verify: trusted.client } };
  assertConnected(exchange({ client: { credentials, verify: trusted.server("a.test") }, server }));
  const run = exchange({ client: { credentials, verify: trusted.server("b.test") }, server });
  assertRefused(run.client, "BadCertificate", /for b\.test is not trusted: hostname mismatch/);
});

test("a chain must lead to the authority, by sound signatures and through authorities", () => {
  const intermediate = root.issue({ isAuthority: true });
  for (const [subject, expected] of [
    [selfSigned(), "unknown_ca"],
    [authority().issue(), "unknown_ca"],
    [{ chain: intermediate.issue().chain.slice(0, 1) }, "unknown_ca"],
    [authority({ type: "p256", commonName: root.commonName }).issue(), "bad_certificate"],
    [{ chain: [flipLastByte(root.issue().chain[0])] }, "bad_certificate"],
    [root.issue().issue(), "bad_certificate"],
    [root.issue({ isAuthority: true, type: "rsa1024" }).issue(), "bad_certificate"],
    [{ chain: [...root.issue().chain, Buffer.from("junk")] }, "bad_certificate"],
  ]) {
    assert.equal(verdict(trusted.server("localhost"), subject), expected);
    assert.equal(verdict(trusted.client, subject), expected);
  }
  assert.equal(
    verdict(certificateAuthority([intermediate.chain[0]]).client, intermediate.issue()),
    "trusted",
  );
});

test("the public authorities that Node knows count for nothing", () => {
  const [chain] = rootCertificates
    .map(certificatesFromPem)
    .filter((one) => readCertificate(one).notAfter > Date.now());
  assert.equal(verdict(trusted.client, { chain }), "unknown_ca");
});

test("dates are checked at the time given, for pins and for every link of a chain", () => {
  const now = Date.now();
  const dates = { notBefore: now - HOUR, notAfter: now + HOUR };
  const leaf = root.issue(dates);
  for (const [verify, subject] of [
    [trusted.client, leaf],
    [trusted.client, root.issue({ ...dates, isAuthority: true }).issue()],
    [leaf.pin, leaf],
  ]) {
    const verdicts = [-2, 0, 2].map((hours) => verdict(verify, subject, now + hours * HOUR));
    assert.deepEqual(verdicts, ["certificate_expired", "trusted", "certificate_expired"]);
  }
});

test("a certificate serves only the purpose that it states", () => {
  const [server, client] = ["server", "client"].map((purpose) => root.issue({ purpose }));
  const verdicts = (verify) => [verdict(verify, server), verdict(verify, client)];
  assert.deepEqual(verdicts(trusted.server("localhost")), ["trusted", "bad_certificate"]);
  assert.deepEqual(verdicts(trusted.client), ["bad_certificate", "trusted"]);
});

test("names match parsed entries of their own kind, never printed text or the subject", () => {
  for (const [names, name, matches] of [
    [["a.test"], "A.TEST.", true],
    [["*.a.test"], "b.a.test", true],
    [["10.0.0.1"], "10.0.0.1", true],
    [["fe80::1"], "fe80:0::1%eth0", true],
    [["*.a.test"], "a.test", false],
    [["*.a.test"], "c.b.a.test", false],
    [["b*.a.test"], "bb.a.test", false],
    [["evil.test, DNS:a.test"], "a.test", false],
    [["a.test\0.evil.test"], "a.test", false],
    [["10.0.0.1"], "10.0.0.10", false],
    [["*.0.0.1"], "10.0.0.1", false],
    [[], "a.test", false],
    [[], "10.0.0.1", false],
  ]) {
    const subject = root.issue({ names, commonName: name });
    assert.equal(verdict(trusted.server(name), subject), matches ? "trusted" : "bad_certificate", name);
  }
  for (const name of ["", ".test", "a b"]) assert.throws(() => trusted.server(name), RangeError);
});

test("a pin trusts one key, and anyOf what any of its parts does", () => {
  const [pinned, certified, stranger] = [selfSigned(), root.issue(), selfSigned()];
  const verdicts = (verify) => [pinned, certified, stranger].map((subject) => verdict(verify, subject));
  assert.deepEqual(verdicts(pinned.pin), ["trusted", "certificate_unknown", "certificate_unknown"]);
  assert.deepEqual(verdicts(anyOf(pinned.pin, trusted.client)), ["trusted", "trusted", "unknown_ca"]);
  assert.equal(verdict(anyOf(), pinned), "certificate_unknown");
  assert.equal(
    verdict(
      pinnedKey(async () => false),
      pinned,
    ),
    "certificate_unknown",
  );
});

test("PEM gives a whole chain, and says what is wrong with it", () => {
  const { cert, key, chain } = root.issue({ isAuthority: true }).issue();
  const both = `notes\n${key}${cert}`.replaceAll("\n", "\r\n");
  assert.deepEqual(credentialsFromPem(both, both).chain, chain);
  assert.throws(() => credentialsFromPem(cert, selfSigned().key), /does not match/);
  assert.throws(() => credentialsFromPem(cert, cert), /private key cannot be read/);
  assert.throws(() => credentialsFromPem(key, key), /no PEM certificate/);
  assert.throws(() => credentialsFromPem(cert.slice(0, -40), key), /certificate 2 cannot be read/);
  const weak = selfSigned({ type: "rsa1024" });
  assert.throws(() => credentialsFromPem(weak.cert, weak.key), /2048 to 8192 bits/);
  assert.throws(() => certificateAuthority([]), /one or more certificates/);
});

const leaf = root.issue();
const addon = loadAddon();
const store = addon.createTrustStore(vector(3, root.chain[0]));
const packed = vector(3, leaf.chain[0]);

property(
  "a damaged chain is not trusted for another key, and leaves no error behind for node:crypto",
  [fc.oneof(mutated(fc.constant(packed)), bytes(40))],
  (chain) => {
    if (addon.verifyChain(store, chain, 1, "localhost", Date.now() / 1000) === 0) {
      assert.ok(Buffer.from(chain).includes(leaf.spki));
    }
    createPublicKey(leaf.key);
  },
);

property(
  "any one wrong argument to the path check gets an error",
  [
    fc.nat(4),
    fc.oneof(fc.object(), fc.boolean(), fc.constantFrom(null, undefined, Number.NaN, -1, "", "a\0")),
  ],
  (index, value) => {
    const args = [store, packed, 1, "localhost", 1].with(index, value);
    const refused = (error) => error instanceof TypeError || error instanceof RangeError;
    assert.throws(() => addon.verifyChain(...args), refused);
    assert.throws(() => addon.createTrustStore(value), refused);
  },
);
