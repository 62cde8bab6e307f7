import assert from "node:assert/strict";
import { test } from "node:test";
import { nobleEngine } from "#src/crypto/noble";
import {
  Alert,
  clientHandshake,
  insecureAcceptAny,
  readOffer,
  serverHandshake,
  TlsError,
} from "#src/tls/index";
import { MessageType } from "#src/tls/messages";
import { authority, selfSigned } from "../support/certificates.js";
import { assertConnected, assertRefused, exchange } from "./exchange.js";

const typesSent = (side) => side.sent.map(({ bytes }) => MessageType[bytes[0]]);

test("two peers with default options agree on the hybrid group in one round trip", () => {
  const run = exchange({ client: { groups: undefined } });
  assertConnected(run);
  assert.deepEqual(typesSent(run.client), ["ClientHello", "Finished"]);
  for (const { summary } of [run.client, run.server]) {
    const { alpn, serverName, group, suite, resumed } = summary;
    assert.deepEqual(
      [alpn, serverName, group, suite.aead, resumed],
      ["test", "localhost", "x25519mlkem768", "aes-128-gcm", false],
    );
  }
  assert.equal(run.client.parameters, "server parameters");
  assert.equal(run.server.parameters, "client parameters");
});

test("every suite and group works, with the noble engine on either side", () => {
  for (const aead of ["aes-128-gcm", "aes-256-gcm", "chacha20-poly1305"]) {
    for (const group of ["x25519mlkem768", "x25519", "p256", "p384", "p521"]) {
      for (const [client, server] of [[nobleEngine], [undefined, nobleEngine]]) {
        const run = exchange({
          client: { suites: [aead], groups: [group], crypto: client },
          server: { crypto: server },
        });
        assertConnected(run);
        assert.deepEqual([run.server.summary.suite.aead, run.server.summary.group], [aead, group]);
      }
    }
  }
});

test("every kind of key proves a server and a client", () => {
  const root = authority();
  for (const type of ["ed25519", "p256", "p384", "p521", "rsa", "rsa-pss"]) {
    const { credentials, pin, chain } = root.issue({ type });
    const run = exchange({
      client: { credentials, verify: pin },
      server: { credentials, clientAuth: { required: true, verify: pin } },
    });
    assertConnected(run);
    assert.deepEqual(Buffer.from(run.server.summary.peerCertificates[0]), chain[0]);
    assert.deepEqual(Buffer.from(run.client.summary.peerCertificates[0]), chain[0]);
  }
});

test("a server without the hybrid takes the classical share, and one without either asks again", () => {
  const classical = exchange({ client: { groups: undefined }, server: { groups: ["p256", "x25519"] } });
  assertConnected(classical);
  assert.deepEqual(typesSent(classical.client), ["ClientHello", "Finished"]);

  const retried = exchange({
    client: { groups: undefined },
    server: { groups: ["p384"], suites: ["aes-256-gcm"] },
  });
  assertConnected(retried);
  assert.deepEqual(typesSent(retried.client), ["ClientHello", "ClientHello", "Finished"]);
  assert.equal(retried.client.summary.group, "p384");
});

test("peers with nothing in common say what they lack", () => {
  assertRefused(exchange({ server: { groups: ["p384"] } }).server, "HandshakeFailure", /group/);
  const suites = { client: { suites: ["aes-128-gcm"] }, server: { suites: ["aes-256-gcm"] } };
  assertRefused(exchange(suites).server, "HandshakeFailure", /suite/);
});

test("the server's order decides the protocol, and both sides may do without", () => {
  assert.equal(
    exchange({ client: { alpn: ["a", "b"] }, server: { alpn: ["b", "a"] } }).client.summary.alpn,
    "b",
  );
  const run = exchange({ client: { alpn: "none" }, server: { alpn: "none" } });
  assertConnected(run);
  assert.equal(run.server.summary.alpn, undefined);
});

test("SNI chooses the certificate, and holds neither an address nor a final dot", () => {
  const identities = [["first.test"], ["second.test"], ["*.third.test"]].map((names) =>
    selfSigned({ names }),
  );
  const server = { credentials: identities.map((identity) => identity.credentials) };
  for (const [serverName, seen, index] of [
    ["SECOND.test", "SECOND.test", 1],
    ["a.third.test.", "a.third.test", 2],
    ["other.test", "other.test", 0],
    ["127.0.0.1", undefined, 0],
  ]) {
    const run = exchange({ client: { serverName, verify: identities[index].pin }, server });
    assertConnected(run);
    assert.equal(run.server.summary.serverName, seen);
  }
});

test("select decides for each connection whether a client certificate is needed", () => {
  const { credentials, pin } = selfSigned();
  const offers = [];
  function select(offer) {
    offers.push(offer);
    if (offer.serverName === "barred.test") throw new TlsError(Alert.UnrecognizedName, "barred");
    if (offer.alpn.includes("open")) return { alpn: ["open"], credentials };
    if (offer.alpn.includes("closed")) {
      return { alpn: ["closed"], credentials, clientAuth: { required: true, verify: pin } };
    }
    return undefined;
  }
  const run = (client) =>
    exchange({ client: { verify: pin, ...client }, server: { select, groups: ["p256"] } });
  assertConnected(run({ alpn: ["open"] }));
  assert.deepEqual(offers, [{ alpn: ["open"], serverName: "localhost" }]);
  assertConnected(run({ alpn: ["closed"], credentials }));
  assertRefused(run({ alpn: ["closed"] }).server, "CertificateRequired");
  assertRefused(run({ alpn: ["other"] }).server, "NoApplicationProtocol");
  assertRefused(run({ alpn: ["open"], serverName: "barred.test" }).server, "UnrecognizedName");
});

test("an optional client certificate may be absent, but not untrusted", () => {
  const server = { clientAuth: { required: false, verify: selfSigned().pin } };
  const anonymous = exchange({ server });
  assertConnected(anonymous);
  assert.deepEqual(anonymous.server.summary.peerCertificates, []);
  const stranger = exchange({ client: { credentials: selfSigned().credentials }, server });
  assertRefused(stranger.server, "CertificateUnknown");
});

test("both sides log the secrets that they install, under the client's random", () => {
  const logs = { client: [], server: [] };
  const { client } = exchange({
    client: { keyLog: (line) => logs.client.push(line) },
    server: { keyLog: (line) => logs.server.push(line) },
  });
  const random = client.sent[0].bytes.toString("hex", 6, 38);
  assert.deepEqual(logs.client, [
    `CLIENT_HANDSHAKE_TRAFFIC_SECRET ${random} ${client.secrets["Handshake seal"]}`,
    `SERVER_HANDSHAKE_TRAFFIC_SECRET ${random} ${client.secrets["Handshake open"]}`,
    `CLIENT_TRAFFIC_SECRET_0 ${random} ${client.secrets["Application seal"]}`,
    `SERVER_TRAFFIC_SECRET_0 ${random} ${client.secrets["Application open"]}`,
  ]);
  assert.deepEqual(logs.server, logs.client);
});

test("readOffer waits for the whole ClientHello", () => {
  const hello = exchange().client.sent[0].bytes;
  assert.throws(() => readOffer(Buffer.from(hello).fill(2, 0, 1)), /not a ClientHello/);
  assert.equal(readOffer(hello.subarray(0, -1)), undefined);
  assert.deepEqual(readOffer(hello), { alpn: ["test"], serverName: "localhost" });
});

test("options that cannot work are refused with the reason", () => {
  const client = (options) => () => clientHandshake({ alpn: ["a"], verify: insecureAcceptAny, ...options });
  assert.throws(client({ verify: undefined }), /needs a verifier/);
  assert.throws(client({ alpn: [] }), /list of protocol names/);
  assert.throws(client({ alpn: "h3" }), /list of protocol names/);
  assert.throws(client({ alpn: ["x".repeat(256)] }), /1 to 255/);
  assert.throws(client({ serverName: "two words" }), /server name/);
  assert.throws(client({ suites: ["rc4"] }), /"rc4" is no cipher suite: choose from aes-128-gcm/);
  assert.throws(client({ groups: [] }), /at least one/);
  assert.throws(client({ psks: [{ identity: Buffer.from("a"), key: Buffer.alloc(0) }] }), /and a key/);
  assert.throws(() => serverHandshake({ alpn: ["a"] }), /needs credentials/);
});
