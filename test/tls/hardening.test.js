// Each test breaks one rule of the handshake, and expects the alert of the check that guards it.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import { test } from "node:test";
import { concat, EMPTY, integer, Reader, vector } from "#src/tls/codec";
import {
  Extension,
  readExtensions,
  writeExtensions,
  writeKeyShare,
  writeProtocols,
} from "#src/tls/extensions";
import { Level, QuicRuleError } from "#src/tls/handshake";
import { insecureAcceptAny, ticketKeeper } from "#src/tls/index";
import {
  MessageType as Type,
  writeCertificate,
  writeCertificateRequest,
  writeMessage,
} from "#src/tls/messages";
import { authority, selfSigned } from "../support/certificates.js";
import { assertConnected, assertRefused, exchange, flipLastByte, onMessage } from "./exchange.js";

const identity = selfSigned();
const mutual = {
  client: { credentials: identity.credentials },
  server: { clientAuth: { required: true, verify: identity.pin } },
};
const RETRYING = { groups: ["p256"] };
const other = { client: "server", server: "client" };

/** Where the extensions begin, by message type. */
const EXTENSIONS_AT = {
  [Type.ClientHello]: (bytes) => 43 + bytes.readUInt16BE(39),
  [Type.ServerHello]: () => 42,
  [Type.EncryptedExtensions]: () => 4,
};

/** A `tamper` that edits the extensions of the `nth` message of a type. `edit` may return a list of entries. */
function onExtensions(type, edit, nth = 1) {
  let seen = 0;
  return onMessage(type === Type.ClientHello ? "client" : "server", type, (bytes) => {
    if (++seen !== nth) return undefined;
    const at = EXTENSIONS_AT[type](bytes);
    const extensions = Reader.whole(bytes.subarray(at), "the extensions", readExtensions);
    const edited = edit(extensions);
    return writeMessage(
      type,
      bytes.subarray(4, at),
      writeExtensions(Array.isArray(edited) ? edited : extensions),
    );
  });
}
const setting = (type, extension, body, nth) => onExtensions(type, (all) => all.set(extension, body), nth);
const without = (type, extension) => onExtensions(type, (all) => all.delete(extension));

function patching(from, type, offset, ...values) {
  return onMessage(from, type, (bytes) => {
    bytes.set(values, offset);
    return bytes;
  });
}

test("no message of a handshake can be left out", () => {
  for (const [from, ...types] of [
    ["server", Type.ServerHello],
    ["server", Type.EncryptedExtensions],
    ["server", Type.Certificate],
    ["server", Type.CertificateVerify],
    ["server", Type.Certificate, Type.CertificateVerify],
    ["client", Type.Certificate],
    ["client", Type.CertificateVerify],
    ["client", Type.Certificate, Type.CertificateVerify],
  ]) {
    const tamper = (message) => (message.from === from && types.includes(message.bytes[0]) ? [] : undefined);
    assertRefused(exchange({ ...mutual, tamper })[other[from]], "UnexpectedMessage");
  }
});

test("every message is refused at a level not its own, and when it comes twice", () => {
  const honest = exchange(mutual);
  for (const from of ["client", "server"]) {
    for (const { bytes: sent, level: right } of honest[from].sent) {
      for (const level of [Level.Initial, Level.EarlyData, Level.Handshake, Level.Application]) {
        const times = level === right ? 2 : 1;
        const tamper = onMessage(from, sent[0], (bytes) => Array(times).fill({ level, bytes }));
        assert.match(exchange({ ...mutual, tamper })[other[from]].error.message, /out of turn/);
      }
    }
  }
});

test("a message cannot straddle a change of keys", () => {
  const stray = Buffer.from([Type.EncryptedExtensions]);
  const trailing = onMessage("server", Type.ServerHello, (bytes) => concat(bytes, stray));
  assertRefused(exchange({ tamper: trailing }).client, "UnexpectedMessage");
  const split = onMessage("server", Type.ServerHello, (bytes, level) => [
    { level, bytes: bytes.subarray(0, 9) },
    { level: Level.Handshake, bytes: bytes.subarray(9) },
  ]);
  assertRefused(exchange({ tamper: split }).client, "UnexpectedMessage");
});

test("a client certificate that nobody asked for is refused", () => {
  const tamper = onMessage("client", Type.Finished, () => writeCertificate(identity.chain));
  assertRefused(exchange({ tamper }).server, "UnexpectedMessage");
});

test("after a failure the handshake takes nothing more", () => {
  const { client, server } = exchange({ tamper: onMessage("client", Type.Finished, () => []) });
  const finished = client.sent.at(-1).bytes;
  assert.throws(() => server.handshake.receive(Level.Handshake, flipLastByte(Buffer.from(finished))));
  assert.throws(() => server.handshake.receive(Level.Handshake, finished), /out of turn/);
});

test("a certificate is worth nothing without its private key", () => {
  const credentials = { chain: identity.chain, signer: selfSigned().credentials.signer };
  const server = exchange({ client: { verify: identity.pin }, server: { credentials } });
  assertRefused(server.client, "DecryptError", /signature/);
  const client = exchange({ ...mutual, client: { credentials } });
  assertRefused(client.server, "DecryptError", /signature/);
  assert.deepEqual(client.server.summary.peerCertificates, []);
});

test("Finished is checked, to its whole length", () => {
  for (const from of ["client", "server"]) {
    for (const change of [flipLastByte, (bytes) => writeMessage(Type.Finished, bytes.subarray(4, -1))]) {
      const run = exchange({ tamper: onMessage(from, Type.Finished, change) });
      assertRefused(run[other[from]], "DecryptError", /Finished/);
    }
  }
});

test("a sound signature is refused if its scheme does not fit the key", () => {
  const root = authority();
  const p384 = root.issue({ type: "p384" });
  const signer = {
    schemes: ["ecdsa_secp256r1_sha256"],
    sign: (_scheme, content) => crypto.sign("sha256", content, p384.privateKey),
  };
  const client = { verify: insecureAcceptAny };
  const wrongCurve = exchange({ client, server: { credentials: { chain: p384.chain, signer } } });
  assertRefused(wrongCurve.client, "IllegalParameter", /does not fit/);

  const { credentials } = root.issue({ type: "rsa" });
  const pkcs1 = patching("server", Type.CertificateVerify, 4, 0x04, 0x01);
  assertRefused(exchange({ client, server: { credentials }, tamper: pkcs1 }).client, "IllegalParameter");
});

test("an absent, weak, unreadable or endless server certificate is refused, whatever the verifier", () => {
  for (const [chain, alert] of [
    [[], "DecodeError"],
    [selfSigned({ type: "rsa1024" }).chain, "UnsupportedCertificate"],
    [[Buffer.from("junk")], "BadCertificate"],
    [[Buffer.from(identity.cert)], "BadCertificate"],
    [[concat(identity.chain[0], integer(1, 0))], "BadCertificate"],
    [Array(11).fill(identity.chain[0]), "BadCertificate"],
  ]) {
    const tamper = onMessage("server", Type.Certificate, () => writeCertificate(chain));
    assertRefused(exchange({ client: { verify: insecureAcceptAny }, tamper }).client, alert);
  }
});

test("a verifier that answers with a value in place of throwing lets nobody in", () => {
  for (const verify of [() => false, async () => {}]) {
    assertRefused(exchange({ client: { verify } }).client, "InternalError", /must throw/);
  }
});

test("a required client certificate cannot be empty", () => {
  assertRefused(exchange({ server: mutual.server }).server, "CertificateRequired");
});

test("both sides insist on a common application protocol", () => {
  for (const options of [
    { client: { alpn: ["x"] } },
    { client: { alpn: "none" } },
    { server: { alpn: "none" } },
  ]) {
    assertRefused(exchange(options).server, "NoApplicationProtocol");
  }
  for (const tamper of [
    without(Type.EncryptedExtensions, Extension.Alpn),
    setting(Type.EncryptedExtensions, Extension.Alpn, writeProtocols(["x"])),
    setting(Type.EncryptedExtensions, Extension.Alpn, writeProtocols(["test", "test"])),
  ]) {
    assertRefused(exchange({ tamper }).client, "NoApplicationProtocol");
  }
});

test("a peer's protocol names are escaped in the error, and its server name must be a host name", () => {
  assert.match(exchange({ client: { alpn: ["\x1b[2J"] } }).server.error.message, /\(\\u\{1b\}\[2J\)/);
  const name = vector(2, integer(1, 0), vector(2, Buffer.from("good.test\0.evil")));
  const tamper = setting(Type.ClientHello, Extension.ServerName, name);
  assertRefused(exchange({ tamper }).server, "IllegalParameter", /host name/);
});

test("a missing extension is fatal", () => {
  const { TransportParameters, KeyShare, SupportedGroups, SignatureAlgorithms, SupportedVersions } =
    Extension;
  for (const [side, type, extension, alert = "MissingExtension"] of [
    ["server", Type.ClientHello, TransportParameters],
    ["server", Type.ClientHello, KeyShare],
    ["server", Type.ClientHello, SupportedGroups],
    ["server", Type.ClientHello, SignatureAlgorithms],
    ["server", Type.ClientHello, SupportedVersions, "ProtocolVersion"],
    ["client", Type.ServerHello, KeyShare],
    ["client", Type.ServerHello, SupportedVersions, "ProtocolVersion"],
    ["client", Type.EncryptedExtensions, TransportParameters],
  ]) {
    assertRefused(exchange({ tamper: without(type, extension) })[side], alert);
  }
});

test("the legacy fields and the request context have one right value", () => {
  for (const [side, tamper, message] of [
    ["server", patching("client", Type.ClientHello, 48, 1), /compression/],
    ["client", patching("server", Type.ServerHello, 5, 4), /legacy/],
    ["client", patching("server", Type.ServerHello, 41, 1), /legacy/],
    ["client", patching("server", Type.CertificateRequest, 4, 1), /context/],
    ["server", patching("client", Type.Certificate, 4, 1), /context/],
  ]) {
    assertRefused(exchange({ ...mutual, tamper })[side], "IllegalParameter", message);
  }
});

test("a server whose key the client cannot check says so", () => {
  const tamper = setting(Type.ClientHello, Extension.SignatureAlgorithms, vector(2, integer(2, 0x0401)));
  assertRefused(exchange({ tamper }).server, "HandshakeFailure", /signature/);
});

test("a server cannot accept early data without resuming the session", () => {
  const [ticket] = exchange({ server: { tickets: ticketKeeper(), earlyData: true } }).tickets;
  const tamper = setting(Type.EncryptedExtensions, Extension.EarlyData, EMPTY);
  assertRefused(
    exchange({ client: { ticket, earlyData: true }, tamper }).client,
    "IllegalParameter",
    /early/,
  );
});

test("a repeated extension is fatal", () => {
  for (const type of [Type.ClientHello, Type.ServerHello, Type.EncryptedExtensions]) {
    const run = exchange({ tamper: onExtensions(type, (all) => [...all, [...all][0]]) });
    assertRefused(type === Type.ClientHello ? run.server : run.client, "IllegalParameter", /twice/);
  }
});

test("an extension that was not asked for, or is in the wrong message, is fatal", () => {
  const stapled = vector(2, integer(2, 5), vector(2));
  const entry = vector(3, vector(3, identity.chain[0]), stapled);
  for (const [tamper, alert, server] of [
    [setting(Type.ServerHello, 0x1234, EMPTY), "UnsupportedExtension"],
    [setting(Type.ServerHello, 0x1234, EMPTY), "UnsupportedExtension", RETRYING],
    [setting(Type.ServerHello, Extension.PreSharedKey, integer(2, 0)), "UnsupportedExtension"],
    [setting(Type.EncryptedExtensions, Extension.EarlyData, EMPTY), "UnsupportedExtension"],
    [
      onMessage("server", Type.Certificate, () => writeMessage(Type.Certificate, vector(1), entry)),
      "UnsupportedExtension",
    ],
    [setting(Type.ServerHello, Extension.Alpn, writeProtocols(["test"])), "IllegalParameter"],
    [setting(Type.EncryptedExtensions, Extension.KeyShare, EMPTY), "IllegalParameter"],
  ]) {
    assertRefused(exchange({ tamper, server }).client, alert, /the extension/);
  }
});

test("key shares are validated by both sides", () => {
  const point = crypto.createECDH("prime256v1").generateKeys();
  const inForm = (form) => crypto.ECDH.convertKey(point, "prime256v1", undefined, undefined, form);
  const x25519 = crypto.randomBytes(32);
  const lowOrder = Buffer.concat([Buffer.from([1]), Buffer.alloc(31)]);
  for (const [group, id, clientShare, serverShare = clientShare] of [
    ["x25519", 0x1d, Buffer.alloc(32)],
    ["x25519", 0x1d, lowOrder],
    ["x25519", 0x1d, x25519.subarray(1)],
    ["p256", 0x17, flipLastByte(Buffer.from(point))],
    ["p256", 0x17, inForm("compressed")],
    ["p256", 0x17, inForm("hybrid")],
    ["p256", 0x17, Buffer.alloc(1)],
    ["x25519mlkem768", 0x11ec, x25519],
    ["x25519mlkem768", 0x11ec, Buffer.alloc(1216), Buffer.alloc(1120)],
    ["x25519mlkem768", 0x11ec, concat(Buffer.alloc(1184, 0xff), x25519), concat(Buffer.alloc(1089), x25519)],
  ]) {
    const client = { groups: [group] };
    const toServer = setting(Type.ClientHello, Extension.KeyShare, vector(2, writeKeyShare(id, clientShare)));
    assertRefused(
      exchange({ client, tamper: toServer }).server,
      "IllegalParameter",
      /key share is not valid/,
    );
    const toClient = setting(Type.ServerHello, Extension.KeyShare, writeKeyShare(id, serverShare));
    assertRefused(
      exchange({ client, tamper: toClient }).client,
      "IllegalParameter",
      /key share is not valid/,
    );
  }
});

test("a server cannot choose what the client did not offer", () => {
  const group = setting(Type.ServerHello, Extension.KeyShare, writeKeyShare(0x18, Buffer.alloc(97)));
  assertRefused(exchange({ tamper: group }).client, "IllegalParameter", /group/);
  const suite = patching("server", Type.ServerHello, 39, 0x13, 0x03);
  assertRefused(
    exchange({ client: { suites: ["aes-128-gcm"] }, tamper: suite }).client,
    "IllegalParameter",
    /suite/,
  );
});

test("a client follows one HelloRetryRequest at most, and only a useful one", () => {
  const twice = onMessage("server", Type.ServerHello, (bytes) => concat(bytes, bytes));
  assertRefused(exchange({ server: RETRYING, tamper: twice }).client, "UnexpectedMessage", /second/);
  for (const tamper of [
    setting(Type.ServerHello, Extension.KeyShare, integer(2, 0x1d)),
    setting(Type.ServerHello, Extension.KeyShare, integer(2, 0x18)),
    without(Type.ServerHello, Extension.KeyShare),
  ]) {
    assertRefused(exchange({ server: RETRYING, tamper }).client, "IllegalParameter", /nothing new/);
  }
  let hellos = 0;
  const switched = onMessage("server", Type.ServerHello, (bytes) =>
    ++hellos === 2 ? bytes.fill(3, 40, 41) : bytes,
  );
  assertRefused(exchange({ server: RETRYING, tamper: switched }).client, "IllegalParameter", /suite/);
});

test("a client returns the cookie of a HelloRetryRequest", () => {
  const cookie = vector(2, Buffer.from("crumbs"));
  const { client } = exchange({
    server: RETRYING,
    tamper: setting(Type.ServerHello, Extension.Cookie, cookie),
  });
  assert.ok(client.sent[1].bytes.includes(concat(integer(2, Extension.Cookie), vector(2, cookie))));
});

test("a server asks once, and the second ClientHello may change only what it asked for", () => {
  for (const [extension, body] of [
    [Extension.KeyShare, vector(2)],
    [Extension.KeyShare, vector(2, writeKeyShare(0x1d, crypto.randomBytes(32)))],
    [Extension.Alpn, writeProtocols(["test", "more"])],
    [Extension.TransportParameters, Buffer.from("other")],
    [Extension.EarlyData, EMPTY],
  ]) {
    const run = exchange({ server: RETRYING, tamper: setting(Type.ClientHello, extension, body, 2) });
    assertRefused(run.server, "IllegalParameter", /second ClientHello/);
  }
});

test("pre-shared keys come last, with their modes and with a binder each", () => {
  const psks = [{ identity: Buffer.from("name"), key: Buffer.from("key") }];
  const name = concat(vector(2, psks[0].identity), integer(4, 0));
  const unbound = concat(vector(2, name, name), vector(2, vector(1, Buffer.alloc(32))));
  for (const [tamper, alert] of [
    [setting(Type.ClientHello, 0x1234, EMPTY), "IllegalParameter"],
    [setting(Type.ClientHello, Extension.PreSharedKey, unbound), "IllegalParameter"],
    [without(Type.ClientHello, Extension.PskKeyExchangeModes), "MissingExtension"],
    [onMessage("client", Type.ClientHello, flipLastByte), "DecryptError"],
  ]) {
    assertRefused(exchange({ client: { psks }, server: { psks }, tamper }).server, alert);
  }
  for (const tamper of [
    setting(Type.ServerHello, Extension.PreSharedKey, integer(2, 1)),
    patching("server", Type.ServerHello, 39, 0x13, 0x02),
  ]) {
    assertRefused(
      exchange({ client: { psks }, server: { psks }, tamper }).client,
      "IllegalParameter",
      /not fit/,
    );
  }
});

test("messages may arrive a byte at a time", () => {
  const tamper = ({ level, bytes }) => [...bytes].map((byte) => ({ level, bytes: Uint8Array.of(byte) }));
  assertConnected(exchange({ ...mutual, client: { ...mutual.client, groups: undefined }, tamper }));
});

test("a message that claims to be huge is refused at its header", () => {
  const tamper = onMessage("client", Type.ClientHello, () => Buffer.from([Type.ClientHello, 1, 0, 0]));
  assertRefused(exchange({ tamper }).server, "DecodeError", /over 65536/);
});

test("neither side can open 1-RTT packets before the peer's Finished", () => {
  for (const from of ["client", "server"]) {
    const run = exchange({ ...mutual, tamper: onMessage(from, Type.Finished, () => []) });
    assert.equal(run[other[from]].error, undefined);
    assert.equal(run[other[from]].secrets["Application open"], undefined);
  }
});

test("KeyUpdate and EndOfEarlyData are refused", () => {
  for (const message of [writeMessage(Type.KeyUpdate, integer(1, 0)), writeMessage(Type.EndOfEarlyData)]) {
    for (const side of ["client", "server"]) {
      const { handshake } = exchange()[side];
      assert.throws(() => handshake.receive(Level.Application, message), { alert: 10 });
    }
    const tamper = onMessage("client", Type.Finished, (bytes) => concat(message, bytes));
    assertRefused(exchange({ tamper }).server, "UnexpectedMessage");
  }
});

test("QUIC's own rules: no session ID, no late certificate request, no limit on early data", () => {
  const tamper = onMessage("client", Type.ClientHello, (bytes) =>
    writeMessage(Type.ClientHello, bytes.subarray(4, 38), vector(1, Buffer.alloc(32)), bytes.subarray(39)),
  );
  assert.ok(exchange({ tamper }).server.error instanceof QuicRuleError);
  const limit = writeExtensions([[Extension.EarlyData, integer(4, 1000)]]);
  const ticket = writeMessage(Type.NewSessionTicket, Buffer.alloc(9), vector(2, Buffer.alloc(1)), limit);
  for (const message of [writeCertificateRequest([0x0807]), ticket]) {
    assert.throws(() => exchange().client.handshake.receive(Level.Application, message), QuicRuleError);
  }
});
