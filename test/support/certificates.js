// Certificates for tests, made at once and in memory, with whatever faults a test wants in them.
import crypto from "node:crypto";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { clientHandshake, keySigner, pinnedKey, serverHandshake } from "#src/tls/index";
import { tempFolder } from "./processes.js";

const DAY = 24 * 3600 * 1000;
const KEYS = {
  ed25519: ["ed25519"],
  p256: ["ec", { namedCurve: "P-256" }],
  p384: ["ec", { namedCurve: "P-384" }],
  p521: ["ec", { namedCurve: "P-521" }],
  rsa: ["rsa", { modulusLength: 2048 }],
  rsa1024: ["rsa", { modulusLength: 1024 }],
  "rsa-pss": ["rsa-pss", { modulusLength: 2048 }],
};

function der(tag, ...parts) {
  const content = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const size = content.length;
  const digits = [size >> 16, size >> 8, size].filter((part) => part > 0).map((part) => part & 0xff);
  const length = size < 0x80 ? [size] : [0x80 + digits.length, ...digits];
  return Buffer.concat([Buffer.from([tag, ...length]), content]);
}
const sequence = (...parts) => der(0x30, ...parts);
const oid = (hex) => der(0x06, Buffer.from(hex, "hex"));
const extension = (id, value) => sequence(oid(id), der(0x04, value));
const distinguished = (name) => sequence(der(0x31, sequence(oid("550403"), der(0x0c, name))));

function time(milliseconds) {
  const text = new Date(milliseconds).toISOString().replace(/[-:T]|\.\d+/g, "");
  return text < "2050" ? der(0x17, text.slice(2)) : der(0x18, text);
}

function alternativeName(name) {
  if (net.isIPv4(name)) return der(0x87, name.split(".").map(Number));
  if (!net.isIPv6(name)) return der(name.includes("://") ? 0x86 : 0x82, name);
  const [head, tail = ""] = name
    .split("::")
    .map((part) => part.replace(/([^:]+):?/g, (_, group) => group.padStart(4, "0")));
  return der(0x87, Buffer.from(head + tail.padStart(32 - head.length, "0"), "hex"));
}

const ALGORITHMS = {
  ed25519: sequence(oid("2b6570")),
  ec: sequence(oid("2a8648ce3d040302")),
  rsa: sequence(oid("2a864886f70d01010b"), der(0x05)),
};
const PURPOSES = { server: oid("2b06010505070301"), client: oid("2b06010505070302") };

export const pem = (label, bytes) =>
  `-----BEGIN ${label}-----\n${Buffer.from(bytes)
    .toString("base64")
    .replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;

function signed(body, key) {
  const signature = crypto.sign(key.asymmetricKeyType === "ed25519" ? null : "sha256", body, key);
  return sequence(body, ALGORITHMS[key.asymmetricKeyType], der(0x03, [0], signature));
}

function revocationList(
  { commonName, privateKey },
  revoked,
  { from = Date.now() - DAY, to = Date.now() + 30 * DAY },
) {
  const entries = Buffer.concat(revoked.map(({ serial }) => sequence(der(0x02, serial), time(0))));
  const body = sequence(
    der(0x02, [1]),
    ALGORITHMS[privateKey.asymmetricKeyType],
    distinguished(commonName),
    time(from),
    time(to),
    revoked.length > 0 ? sequence(entries) : [],
  );
  const bytes = signed(body, privateKey);
  return { der: bytes, pem: pem("X509 CRL", bytes) };
}

function make(options, issuer) {
  const { type = "ed25519", names = ["localhost", "127.0.0.1", "::1"], isAuthority, purpose } = options;
  const { notBefore = 0, notAfter = Date.now() + 365 * DAY } = options;
  const { commonName = `test ${crypto.randomBytes(4).toString("hex")}` } = options;
  const { publicKey: ownKey, privateKey: key } = crypto.generateKeyPairSync(KEYS[type][0], {
    ...KEYS[type][1],
    publicKeyEncoding: { type: "spki", format: "der" },
    privateKeyEncoding: { type: "pkcs8", format: "pem" },
  });
  const spki = options.publicKey?.export({ type: "spki", format: "der" }) ?? ownKey;
  const privateKey = crypto.createPrivateKey(key);
  const signingKey = issuer?.privateKey ?? privateKey;
  const algorithm = ALGORITHMS[signingKey.asymmetricKeyType];
  const extensions = [extension("551d13", isAuthority ? sequence(der(0x01, [0xff])) : sequence())];
  if (names.length > 0) extensions.push(extension("551d11", sequence(...names.map(alternativeName))));
  if (purpose) extensions.push(extension("551d25", sequence(PURPOSES[purpose])));
  const serial = Buffer.concat([Buffer.from([1]), crypto.randomBytes(7)]);
  const body = sequence(
    der(0xa0, der(0x02, [2])),
    der(0x02, serial),
    algorithm,
    distinguished(issuer?.commonName ?? commonName),
    sequence(time(notBefore), time(notAfter)),
    distinguished(commonName),
    spki,
    der(0xa3, sequence(...extensions)),
  );
  // A chain leaves out its root.
  const chain = [signed(body, signingKey), ...(issuer?.isRoot ? [] : (issuer?.chain ?? []))];
  const made = {
    commonName,
    isRoot: !issuer,
    chain,
    serial,
    spki,
    privateKey,
    key,
    cert: chain.map((one) => pem("CERTIFICATE", one)).join(""),
    /** These sign inline, so that a handshake needs no event loop. */
    get credentials() {
      return { chain, signer: keySigner(privateKey, { inline: true }) };
    },
    /** A verifier that trusts this key and no other. */
    pin: pinnedKey((shown) => spki.equals(shown)),
    /** A revocation list, as `der` and `pem`, of these certificates. It holds `from` one time `to` another. */
    revoke: (revoked = [], dates = {}) => revocationList(made, revoked, dates),
    issue: (subject = {}) => make(subject, made),
  };
  return made;
}

/**
 * Options: `type` (a name in KEYS), `names` (DNS names, URIs and addresses), `commonName`, `notBefore`, `notAfter`,
 * `isAuthority`, `purpose` ("server" or "client"), `publicKey` (of a key held elsewhere). `cert` and `key` of
 * the result are PEM.
 */
export const selfSigned = (options = {}) => make(options);

/** A root, whose `issue(options)` makes a certificate under it. */
export const authority = (options = {}) => make({ names: [], isAuthority: true, ...options });

/** Writes an identity's PEM files into a folder that goes when the test ends. */
export function writeIdentity(t, { cert, key }) {
  const folder = tempFolder(t);
  const [certFile, keyFile] = ["cert.pem", "key.pem"].map((name) => path.join(folder, name));
  fs.writeFileSync(certFile, cert);
  fs.writeFileSync(keyFile, key, { mode: 0o600 });
  return { certFile, keyFile };
}

let sharedIdentity;

/**
 * Handshake factories for a client and a server that it trusts, with options for either laid on top. The
 * certificate's dates fit a simulated clock that starts at zero as well as the real one.
 */
export function tlsPair({ client = {}, server = {} } = {}) {
  sharedIdentity ??= selfSigned();
  return {
    client: clientHandshake({
      alpn: ["test"],
      serverName: "localhost",
      verify: sharedIdentity.pin,
      ...client,
    }),
    server: serverHandshake({ alpn: ["test"], credentials: sharedIdentity.credentials, ...server }),
  };
}
