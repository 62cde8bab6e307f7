import assert from "node:assert/strict";
import { createPrivateKey, X509Certificate } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { findHome } from "#server/config/paths";
import { UserError } from "#server/errors";
import { idOfKey } from "#server/trust/id";
import { loadIdentity, loadSecret } from "#server/trust/identity";
import { authority, selfSigned } from "../../support/certificates.js";
import { datedCertificate } from "../../support/dated-certificate.js";
import { namespace, needsNamespaces } from "../../support/netns.js";
import { host, QUICIFY, run, start, tempFolder } from "../../support/processes.js";
import { fc, mutated, property } from "../../support/property.js";
import { savedAs } from "../../support/saved-as.js";

const [ours, other] = [await datedCertificate(), await datedCertificate()];
const id = idOfKey(new X509Certificate(ours.cert).publicKey);
const folder = tempFolder(test);
const home = findHome({ QUICIFY_HOME: folder });

function load(contents, settings = {}) {
  const files = Object.entries(contents).map(([name, content]) => {
    fs.writeFileSync(path.join(folder, name), content);
    return [name, path.join(folder, name)];
  });
  return loadIdentity(home, { ...Object.fromEntries(files), ...settings });
}

test("concurrent first runs agree on one private identity", async (t) => {
  const env = { QUICIFY_HOME: path.join(tempFolder(t), "new/home") };
  const results = await Promise.all([1, 2, 3].map(() => run(t, [QUICIFY, "id"], { env })));
  const kept = await loadIdentity(findHome(env));
  for (const { stdout } of results) assert.equal(stdout, `${kept.id}\n`);
  assert.match(kept.id, /^quic1[0-9a-z]{53}$/);
  assert.deepEqual(fs.readdirSync(env.QUICIFY_HOME), ["identity.pem"]);
  assert.deepEqual(
    [env.QUICIFY_HOME, kept.file].map((file) => fs.statSync(file).mode & 0o777),
    [0o700, 0o600],
  );
});

test("PEM reads the same however it was saved", async () => {
  for (const [name, cert] of savedAs(
    `Bag Attributes\n  friendlyName: é\n${ours.cert}and a key:\n${ours.key}`,
  )) {
    assert.equal((await load({ cert })).id, id, name);
  }
  assert.equal((await load({ cert: JSON.stringify(ours) })).id, id);
});

test("DER, the older key format and a chain in either order are read", async () => {
  const key = createPrivateKey(ours.key);
  const der = { cert: new X509Certificate(ours.cert).raw, key: key.export({ type: "pkcs8", format: "der" }) };
  assert.equal((await load(der)).id, id);
  const { chain } = await load({
    cert: other.cert + ours.cert,
    key: key.export({ type: "sec1", format: "pem" }),
  });
  assert.deepEqual(chain.map(String), [ours.cert, other.cert]);
});

test("a missing, mismatched or unusable key is named", async () => {
  const locked = (type) =>
    createPrivateKey(ours.key).export({ type, format: "pem", cipher: "aes-128-cbc", passphrase: "word" });
  const weak = { name: "RSASSA-PKCS1-v1_5", modulusLength: 1024, publicExponent: Uint8Array.of(1, 0, 1) };
  const cases = [
    [{ cert: ours.cert, key: other.key }, /key in .*key does not match the certificate in .*cert/],
    [{ cert: ours.cert }, /cert holds no private key; name the key's file with -k/],
    [{ key: ours.key }, /needs its certificate/],
    [{ cert: ours.key, key: ours.cert }, /cert holds no certificate, only a private key/],
    [{ cert: `\n${ours.cert.slice(0, 200)}`, key: ours.key }, /cert:2: .*cut short/],
    [{ cert: ours.cert.replace(/\n.*\n/, "\n"), key: ours.key }, /cert:1: this certificate is damaged/],
    [{ cert: ours.cert, key: locked("pkcs8") }, /has a passphrase/],
    [{ cert: ours.cert, key: locked("sec1") }, /has a passphrase/],
    [await datedCertificate(0, 1, weak), /its key is rsa of 1024 bits; use Ed25519/],
  ];
  for (const [contents, message] of cases) await assert.rejects(load(contents), message);
  await assert.rejects(load({ cert: ours.cert }, { key: "/no/key" }), /cannot read \/no\/key: no such file/);
});

test("a bundle that is longer than peers take is cut to the leaf's issuers, or refused", async () => {
  const below = (depth) => (depth === 0 ? authority() : below(depth - 1).issue({ isAuthority: true }));
  const leaf = below(2).issue();
  const spare = Array.from({ length: 10 }, () => selfSigned().cert).join("");
  const { chain } = await load({ cert: spare + leaf.cert + leaf.key });
  assert.deepEqual(
    chain.map(({ raw }) => raw),
    leaf.chain,
  );
  const deep = below(10).issue();
  await assert.rejects(load({ cert: deep.cert + deep.key }), /at most 10 certificates/);
});

test("the leaf is found behind its authority without the key, and behind its own expired forerunner", async () => {
  const root = authority();
  const leaf = root.issue();
  const expired = root.issue({ publicKey: new X509Certificate(leaf.cert).publicKey, notAfter: 1000 });
  const cert = root.cert + expired.cert + leaf.cert;
  for (const loaded of [await load({ cert }, { signer: "ssh-agent" }), await load({ cert, key: leaf.key })]) {
    assert.deepEqual(loaded.chain[0].raw, leaf.chain[0]);
  }
});

test("with ssh-agent as the signer no key is read", async () => {
  assert.equal((await load({ cert: ours.cert + ours.key }, { signer: "ssh-agent" })).privateKey, undefined);
});

test(
  "an ssh-agent's one key is an identity that carries connections",
  needsNamespaces("ssh-agent", "nc"),
  async (t) => {
    const keys = tempFolder(t);
    const env = { SSH_AUTH_SOCK: path.join(keys, "agent") };
    await start(t, ["ssh-agent", "-D", "-a", env.SSH_AUTH_SOCK]).waitFor(/SSH_AUTH_SOCK/);
    const addKey = (name) =>
      run(t, ["sh", "-c", 'ssh-keygen -qt ed25519 -N "" -f "$0" && ssh-add "$0" && rm "$0"', name], {
        env,
        cwd: keys,
      });
    const flags = ["--signer", "ssh-agent"];
    const netns = await namespace(t);
    const here = host(t, { netns, env });
    const complaint = async () => (await here.quicify(["id", ...flags], { check: false })).stderr;
    assert.match(await complaint(), /holds no Ed25519 or ECDSA key/);

    await addKey("first");
    await here.startServer(flags);
    const listener = here.start(["nc", "-l", "127.0.0.1", "7000"], { input: "" });
    await netns.waitForPort(7000);
    await here.run(["nc", "-N", "127.0.0.1", "7000"], { input: "signed\n" });
    assert.equal((await listener.exited).stdout, "signed\n");
    netns.assertNoTcp();

    await addKey("second");
    assert.match(await complaint(), /holds several keys/);
  },
);

test("a secret is made once, survives an editor, and must be long enough", () => {
  const secret = loadSecret(home);
  assert.equal(fs.statSync(home.secret).mode & 0o777, 0o600);
  for (const [name, bytes] of savedAs(fs.readFileSync(home.secret, "utf8"))) {
    fs.writeFileSync(home.secret, bytes);
    assert.deepEqual(loadSecret(home), secret, name);
  }
  fs.writeFileSync(home.secret, "password\n");
  assert.throws(() => loadSecret(home), /holds no secret/);
});

property(
  "damaged PEM gives the same identity or a clear error",
  [mutated(fc.constant(Buffer.from(ours.cert + ours.key)))],
  async (cert) => {
    const outcome = await load({ cert }).catch((error) => error);
    assert.ok(outcome instanceof UserError || outcome.id === id, outcome.stack);
  },
);
