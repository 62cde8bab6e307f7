import assert from "node:assert/strict";
import crypto from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { readBytes } from "#server/config/read";
import { Authority } from "#server/trust/authority";
import { AS_ANY_SERVER, AS_CLIENT } from "#src/tls/chains";
import { certificatesFromPem } from "#src/tls/pem";
import { authority } from "../../support/certificates.js";
import { saved } from "../../support/hubs.js";
import { needs } from "../../support/needs.js";
import { run, tempFolder } from "../../support/processes.js";
import { savedAs } from "../../support/saved-as.js";
import { HOUR } from "./support.js";

const [root, other] = [authority(), authority()];
const middle = root.issue({ isAuthority: true });
const [leaf, lower, outsider] = [root.issue(), middle.issue(), other.issue()];

const load = (t, ca, ...lists) =>
  Authority.load({ ca: [saved(t, ca)], crl: lists.map((list) => saved(t, list)) }, readBytes);
const verdict = (loaded, { chain }, time = Date.now()) => loaded.check(chain, AS_CLIENT, time)?.kind ?? "ok";

test("a peer's issuer needs a current list, and any list may revoke it or an authority above it", async (t) => {
  const verdicts = async (...lists) => {
    const loaded = await load(t, root.cert + other.cert, ...lists.map(({ pem }) => pem));
    return [leaf, lower, outsider].map((one) => verdict(loaded, one)).join(" ");
  };
  assert.equal(await verdicts(), "ok ok ok");
  assert.equal(await verdicts(root.revoke()), "ok list list");
  assert.equal(await verdicts(middle.revoke(), other.revoke([outsider])), "list ok revoked");
  assert.equal(await verdicts(root.revoke([middle]), middle.revoke()), "ok revoked list");
  assert.equal(await verdicts(root.revoke([], { from: 0, to: 1000 }), middle.revoke()), "list list list");
  assert.equal(await verdicts(root.revoke([leaf], { from: 0 }), root.revoke()), "revoked list list");
  assert.equal(await verdicts(root.revoke([], { from: Date.now() + HOUR })), "ok list list");
  assert.equal(await verdicts(authority({ commonName: middle.commonName }).revoke()), "list list list");
  assert.equal(
    verdict(await load(t, middle.cert, middle.revoke().pem, root.revoke([middle]).der), lower),
    "revoked",
  );
});

test("a list that has passed once still expires, and that ends no open socket", async (t) => {
  const loaded = await load(t, root.cert, root.revoke([], { to: Date.now() + HOUR }).pem);
  const times = [Date.now(), Date.now() + 1000, Date.now() + 2 * HOUR, "any time"];
  assert.deepEqual(
    times.map((time) => verdict(loaded, leaf, time)),
    ["ok", "ok", "list", "ok"],
  );
});

test("a list that has passed under one authority does not pass under its namesake", async (t) => {
  const twin = root.issue({ isAuthority: true, commonName: middle.commonName });
  const loaded = await load(t, root.cert, middle.revoke().pem);
  assert.deepEqual(
    [lower, twin.issue()].map((one) => verdict(loaded, one)),
    ["ok", "list"],
  );
});

test("a list is read however it was saved, and also from the authority's own file", async (t) => {
  const { pem, der } = root.revoke([leaf]);
  for (const [name, bytes] of [...savedAs(`Lists\n${middle.revoke().pem}${pem}`), ["DER", der]]) {
    assert.equal(verdict(await load(t, root.cert, bytes), leaf), "revoked", name);
  }
  assert.equal(verdict(await load(t, root.cert + pem), leaf), "revoked");
});

test("a file of lists that is not understood is refused by name", async (t) => {
  const { pem, der } = root.revoke([leaf]);
  const cases = [
    ["", /holds no revocation list$/],
    [root.cert, /holds no revocation list, only a certificate/],
    [pem.slice(0, 100), /file:1: .* cut short/],
    [pem + pem.replace("-----BEGIN", "–––BEGIN"), /a damaged BEGIN line/],
    [Buffer.concat([der, der]), /file: this revocation list is damaged/],
    [
      `\n${authority({ commonName: root.commonName }).revoke().pem}`,
      /file:2: .* not signed by the authority/,
    ],
    [pem.repeat(1025), /over 1024 revocation lists/],
  ];
  for (const [content, message] of cases) await assert.rejects(load(t, root.cert, content), message);
  await assert.rejects(load(t, root.cert.repeat(1025)), /over 1024 certificates/);
});

test("the last of a long list is revoked", async (t) => {
  const many = Array.from({ length: 20_000 }, () => ({
    serial: Buffer.concat([Buffer.of(2), crypto.randomBytes(7)]),
  }));
  const loaded = await load(t, root.cert, root.revoke([...many, leaf]).der);
  assert.deepEqual(
    [leaf, root.issue()].map((one) => verdict(loaded, one)),
    ["revoked", "ok"],
  );
});

test(
  "the verdicts on OpenSSL's own lists and trust settings are those of `openssl verify`",
  needs("openssl"),
  async (t) => {
    const cwd = tempFolder(t);
    const at = (name) => path.join(cwd, name);
    const part = (name) => `[${name}]\ncrlDistributionPoints = URI:http://ca.example/${name}\n`;
    fs.writeFileSync(at("index"), "");
    fs.writeFileSync(
      at("cnf"),
      `[ca]\ndefault_ca = own\n[own]\ndatabase = index\ndefault_md = sha256\ndefault_crl_days = 1\ncrl_extensions = scope
    [scope]\nissuingDistributionPoint = critical, @point\n[point]\nfullname = URI:http://ca.example/a\n${part("a")}${part("b")}`,
    );
    const script = `new="openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    $new -x509 -keyout key -out ca -subj /CN=ca
    for one in good:a bad:a beside:b; do
      $new -keyout spare -subj /CN=$one | openssl x509 -req -CA ca -CAkey key -extfile cnf -extensions \${one#*:} -out \${one%:*}
    done
    openssl ca -config cnf -cert ca -keyfile key -revoke bad
    openssl ca -config cnf -cert ca -keyfile key -gencrl -out crl
    openssl x509 -in ca -addtrust serverAuth -addreject clientAuth -out servers-only`;
    await run(t, ["sh", "-ec", script], { cwd });
    const agree = async (ca, crl, name, purpose) => {
      const flags = [
        ...crl.flatMap((file) => ["-crl_check", "-CRLfile", file]),
        "-purpose",
        purpose,
        "-CAfile",
        ca,
      ];
      const theirs =
        (await run(t, ["openssl", "verify", ...flags, name], { cwd, check: false })).status === 0;
      stores[ca] ??= await Authority.load({ ca: [at(ca)], crl: crl.map(at) }, readBytes);
      const chain = certificatesFromPem(fs.readFileSync(at(name), "utf8"));
      assert.equal(
        !stores[ca].check(chain, purpose === "sslclient" ? AS_CLIENT : AS_ANY_SERVER, Date.now()),
        theirs,
        name,
      );
      return theirs;
    };
    const stores = {};
    const results = [];
    for (const name of ["good", "bad", "beside"]) results.push(await agree("ca", ["crl"], name, "sslclient"));
    for (const purpose of ["sslserver", "sslclient"])
      results.push(await agree("servers-only", [], "good", purpose));
    assert.deepEqual(results, [true, false, false, true, false]);
  },
);
