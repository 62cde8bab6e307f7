// Files that change under a running server.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { after, test } from "node:test";
import { findHome } from "#server/config/paths";
import { authority, selfSigned } from "../../support/certificates.js";
import {
  alive,
  dial,
  listen,
  movableClock,
  openHub,
  outcome,
  saved,
  settingsOf,
  trust,
} from "../../support/hubs.js";
import { needs } from "../../support/needs.js";
import { host, run, start, tempFolder, until } from "../../support/processes.js";
import { bundle, certified, HOUR, hubWith, logged, swap } from "./support.js";

const pass = movableClock({ after });
const REFUSED = "changed files are invalid, and the old ones still count";
const shown = (hub) => hub.security.credentials.chain[0];

test("files that are swapped through a link, as Kubernetes does, are taken with no signal", async (t) => {
  const folder = tempFolder(t);
  const at = (...names) => path.join(folder, ...names);
  const publish = (version, root, { cert, key }) => {
    fs.mkdirSync(at(version));
    for (const [name, text] of Object.entries({ cert, key, ca: root.cert }))
      fs.writeFileSync(at(version, name), text);
    fs.symlinkSync(version, at("..next"));
    fs.renameSync(at("..next"), at("..data"));
  };
  const [first, second] = [authority(), authority()];
  publish("..1", first, first.issue());
  for (const name of ["cert", "key", "ca"]) fs.symlinkSync(`..data/${name}`, at(name));
  const server = await openHub(t, { cert: at("cert"), key: at("key"), ca: at("ca") });
  const client = await hubWith(t, second.issue(), { ca: saved(t, second.cert) });
  const { address } = listen(server);
  assert.equal(await outcome(client, address), "we-distrust");
  publish("..2", second, second.issue());
  await until(() => logged(server, "took changed files").length === 2, "the renewal");
  assert.equal(await outcome(client, address), "ok");
});

test("half of a pair changes nothing, and holds up no revocation", async (t) => {
  const { root, client } = await certified(t);
  const [old, next] = [root.issue(), root.issue()];
  const files = {
    cert: saved(t, old.cert),
    key: saved(t, old.key),
    ca: client.ca,
    crl: saved(t, root.revoke().pem),
  };
  const server = await openHub(t, files);
  const { address } = listen(server);
  for (const text of ["", next.cert.slice(0, 100), next.cert]) {
    fs.writeFileSync(files.cert, text);
    await server.renew();
    await server.renew();
    assert.deepEqual(shown(server), old.chain[0]);
  }
  assert.equal(logged(server, REFUSED).length, 3);
  const held = await dial(client, address);
  fs.writeFileSync(files.crl, root.revoke([client.certificate]).pem);
  await server.renew();
  assert.equal(await alive(held), false);
  fs.writeFileSync(files.key, next.key);
  await server.renew();
  assert.deepEqual(shown(server), next.chain[0]);
});

test("a list that is missing, empty or stale holds up no revocation in another, and its own still count", async (t) => {
  const [root, other] = [authority(), authority()];
  const ca = saved(t, root.cert + other.cert);
  const outcast = await hubWith(t, other.issue(), { ca });
  const crl = [saved(t, other.revoke([outcast.certificate]).pem), saved(t, root.revoke().pem)];
  const server = await hubWith(t, root.issue(), { ca, crl });
  const { address } = listen(server);
  for (const text of [undefined, "", other.revoke([], { from: 0, to: 1000 }).pem]) {
    const client = await hubWith(t, root.issue(), { ca });
    const held = await dial(client, address);
    if (text === undefined) fs.rmSync(crl[0]);
    else fs.writeFileSync(crl[0], text);
    fs.writeFileSync(crl[1], root.revoke([client.certificate]).pem);
    await server.renew();
    assert.equal(await alive(held), false);
    assert.equal(await outcome(outcast, address), "they-distrust");
  }
  assert.equal(logged(server, REFUSED).length, 3);
});

test("an expired list beside its issuer's current one is no fault", async (t) => {
  const { root, server, client, address } = await certified(t);
  const lists = [root.revoke([client.certificate]), root.revoke([], { from: 0, to: 1000 })];
  fs.writeFileSync(server.crl, lists.map(({ pem }) => pem).join(""));
  await server.renew();
  assert.equal(server.security.rules().authority.datesFault(), undefined);
  assert.equal(await outcome(client, address), "they-distrust");
});

test("a change is not taken at first sight, since more may be written", async (t) => {
  const hub = await hubWith(t, selfSigned());
  hub.security.keyring.close();
  fs.writeFileSync(hub.file, bundle(selfSigned()));
  await hub.security.keyring.look(hub.log, () => {});
  assert.deepEqual(shown(hub), hub.certificate.chain[0]);
});

test("after a renewal, peers take a new connection and see the new certificate", async (t) => {
  const { root, server, client, address } = await certified(t);
  const held = await dial(client, address);
  await swap(server, root.issue());
  await until(() => [...client.connections.all][0].retired, "the notice");
  const { stream } = await dial(client, address);
  assert.ok(shown(server).equals(stream.connection.handshake.summary.peerCertificates[0]));
  assert.ok(await alive(held));
});

test("a certificate or list that is out of date never replaces a good one, and is taken once it is in date", async (t) => {
  const { root, server, client, address } = await certified(t);
  const early = root.issue({ notBefore: Date.now() + HOUR });
  for (const [certificate, cause] of [
    [root.issue({ notAfter: 1000 }), /expired at 1970/],
    [early, /is not valid until/],
  ]) {
    await swap(server, certificate);
    assert.match(server.lines.at(-1).cause, cause);
    await assert.rejects(server.reload(server.settings), cause);
  }
  fs.writeFileSync(server.crl, root.revoke([], { from: 0, to: 1000 }).pem);
  await server.renew();
  assert.match(server.lines.at(-1).cause, /revocation list expired/);
  assert.equal(await outcome(client, address), "ok");
  pass(2 * HOUR);
  await until(() => shown(server).equals(early.chain[0]), "the retry");
});

test("our own expired certificate is named at the start, at a reload, by config check and by ping", async (t) => {
  const hub = await hubWith(t, selfSigned({ notAfter: 1000 }));
  const named = /this host's certificate in \S+ expired at 1970/;
  assert.match(hub.lines[0].cause, named);
  await hub.reload(hub.settings);
  await until(() => hub.lines.filter(({ cause }) => named.test(cause)).length === 2, "a second line");
  const machine = host(t);
  fs.writeFileSync(path.join(machine.home, "config.toml"), `[server]\ncert = "${hub.file}"`);
  for (const words of [
    ["config", "check"],
    ["ping", `127.0.0.1:${listen(hub).address.port}`],
  ]) {
    const { status, stderr } = await machine.quicify(words, { check: false });
    assert.equal(status, 1);
    assert.match(stderr, named);
  }
});

test("a pipe is read once, and a reload waits for none", needs("mkfifo"), async (t) => {
  const [pipe, other] = ["pipe", "other"].map((name) => path.join(tempFolder(t), name));
  await run(t, ["mkfifo", pipe, other]);
  const line = `office ${"a".repeat(64)} 127.0.0.1`;
  start(t, ["sh", "-c", 'echo "$0" > "$1"', line, pipe]);
  const client = await openHub(t, { psk: pipe });
  const { address } = listen(await openHub(t, { psk: saved(t, line) }));
  await client.reload(settingsOf({ psk: pipe }));
  await assert.rejects(client.reload(settingsOf({ psk: other })), /is a pipe .* read only at the start/);
  assert.equal(await outcome(client, address), "ok");
});

test("the documented way to replace a key keeps the limits, drops the old key, and needs no restart", async (t) => {
  const [near, far] = [host(t), host(t)];
  const [client, server] = await Promise.all(
    [near, far].map(({ home }) => openHub(t, {}, findHome({ QUICIFY_HOME: home }))),
  );
  const [allowed, barred] = [listen(server).address, listen(server).address];
  await trust(client, server);
  await trust(server, client, { name: "app", ports: [[allowed.port, allowed.port]] });
  const thief = await openHub(t, { cert: saved(t, fs.readFileSync(client.home.identity)) });
  await trust(thief, server);
  const stolen = await dial(thief, allowed);

  const { stdout, stderr } = await near.quicify(["id", "--new"]);
  await far.quicify(/quicify (trust replace .*)/.exec(stderr)[1].split(" "));
  await until(() => client.security.identity.id === stdout.trim() && stolen.closed, "both servers to follow");
  assert.deepEqual(
    [await outcome(client, allowed), await outcome(client, barred), await outcome(thief, allowed)],
    ["ok", "they-distrust", "they-distrust"],
  );
  assert.equal(server.security.nameOf(stdout.trim()), "app");

  fs.rmSync(client.home.identity);
  await client.renew();
  assert.deepEqual(
    [client.security.identity.id, fs.existsSync(client.home.identity)],
    [stdout.trim(), false],
  );
});

test("a renewal that a reload overtakes does not undo the reload", async (t) => {
  const hub = await hubWith(t, selfSigned());
  const { keyring } = hub.security;
  keyring.close();
  fs.writeFileSync(hub.file, bundle(selfSigned()));
  await keyring.look(hub.log, () => {});
  const chosen = selfSigned();
  const { open } = fs.promises;
  const slow = t.mock.method(fs.promises, "open", async (...call) => {
    slow.mock.restore();
    await hub.reload(settingsOf({ cert: saved(t, bundle(chosen)) }));
    return open(...call);
  });
  await keyring.look(hub.log, () => {});
  assert.deepEqual(shown(hub), chosen.chain[0]);
});
