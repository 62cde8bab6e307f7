import assert from "node:assert/strict";
import fs from "node:fs";
import { constants } from "node:os";
import path from "node:path";
import { test } from "node:test";
import { removeTrust } from "#server/trust/trust-edits";
import { authority, selfSigned } from "../../support/certificates.js";
import {
  dial,
  finish,
  LOOPBACK,
  listen,
  openHub,
  outcome,
  saved,
  settingsOf,
  trust,
} from "../../support/hubs.js";
import { needs } from "../../support/needs.js";
import { run, start, tempFolder, until } from "../../support/processes.js";

const identity = (t, { cert, key }) => ({ cert: saved(t, cert), key: saved(t, key) });

async function strangers(t, serverFlags, clientFlags) {
  const [server, client] = [await openHub(t, serverFlags), await openHub(t, clientFlags)];
  return { server, client, ...listen(server) };
}

async function friends(t, ...flags) {
  const all = await strangers(t, ...flags);
  await trust(all.server, all.client);
  await trust(all.client, all.server);
  return all;
}

test("each side refuses until it has the other's key, and names the command that mends it", async (t) => {
  const { server, client, address, arrivals } = await strangers(t);
  let { failure } = await dial(client, address);
  assert.deepEqual([failure.kind, failure.errno], ["we-distrust", constants.errno.EACCES]);
  assert.ok(failure.mend.endsWith(`quicify trust add ${server.id} ${LOOPBACK}`));
  assert.ok(failure.cause.includes(client.home.trust));

  await trust(client, server, { addresses: ["192.0.2.0/24"] });
  assert.equal(await outcome(client, address), "we-distrust");
  await trust(client, server);
  ({ failure } = await dial(client, address));
  assert.deepEqual([failure.kind, failure.errno], ["they-distrust", constants.errno.EACCES]);
  assert.ok(failure.mend.endsWith(`quicify trust add ${client.id}`));
  assert.ok(server.lines.some(({ mend }) => mend?.endsWith(`quicify trust add ${client.id}`)));
  assert.equal(arrivals.length, 0);

  await trust(server, client, { addresses: [] });
  assert.equal(await outcome(client, address), "ok");
});

test("our own key answers for another host only where no other is expected", async (t) => {
  const [hub, other] = [await openHub(t), await openHub(t)];
  const own = { id: hub.id, chain: hub.security.credentials.chain };
  const answers = (host) => !hub.security.passFor(own, { peer: "server", host }).refusal();
  await trust(hub, other, { addresses: ["192.0.2.1", LOOPBACK] });
  assert.deepEqual(["192.0.2.1", "192.0.2.2", LOOPBACK].map(answers), [false, true, true]);
});

test("an entry with ports opens only those", async (t) => {
  const { server, client, address } = await strangers(t);
  await trust(client, server);
  await trust(server, client, { ports: [[address.port, address.port]] });
  assert.equal(await outcome(client, address), "ok");
  assert.equal(await outcome(client, listen(server).address), "they-distrust");
  assert.match(server.failures.recent()[0].cause, /not allowed on port/);
});

for (const [side, kind] of [
  ["server", "they-distrust"],
  ["client", "we-distrust"],
]) {
  test(`removing a peer on the ${side} ends its sockets and voids its ticket, and spares others`, async (t) => {
    const all = await friends(t);
    const { server, client, address } = all;
    const [theirs, ours] = [await dial(client, address), await dial(server, address)];
    await removeTrust(all[side].home.trust, [(side === "server" ? client : server).id]);
    await until(() => theirs.closed, "the end");
    assert.ok(theirs.error && !theirs.stream.complete);
    assert.equal(await outcome(client, address), kind);
    assert.equal(await finish(ours), "hello");
  });
}

test("--allow-anyone opens its ports and no other, even to a ticket from one of them", async (t) => {
  const { server, client, address } = await strangers(t);
  await trust(client, server);
  await server.reload(settingsOf({ allowAnyone: address.port }));
  assert.equal(await outcome(client, address), "ok");
  assert.equal(await outcome(client, listen(server).address), "they-distrust");
  await server.reload(settingsOf());
  assert.equal(await outcome(client, address), "they-distrust");
});

test("--ca checks the server name, or else the address, and the client's chain", async (t) => {
  const root = authority();
  const ca = saved(t, root.cert);
  const certified = (names, issuer = root) => ({ ca, ...identity(t, issuer.issue({ names })) });
  const { client, address } = await strangers(t, certified(["db.example"]), certified([]));
  assert.equal(await outcome(client, address, { serverName: "db.example" }), "ok");
  assert.equal(await outcome(client, address, { serverName: "www.example" }), "we-distrust");
  assert.match((await dial(client, address)).failure.cause, /--ca does not vouch for it: .*mismatch/);
  const outsider = await openHub(t, certified([], authority()));
  assert.equal(await outcome(outsider, address, { serverName: "db.example" }), "they-distrust");
  assert.equal(await outcome(client, listen(await openHub(t, certified([LOOPBACK]))).address), "ok");
});

test("an expired certificate is refused though its key is trusted", async (t) => {
  const { client, address } = await friends(t, identity(t, selfSigned({ notAfter: 86_400_000 })));
  assert.match((await dial(client, address)).failure.cause, /expired/);
});

test("a pre-shared key admits its holders, for the addresses on its line", async (t) => {
  const keys = (digit, scope = "") => ({
    psk: saved(t, `\uFEFF# keys\r\nlab ${digit.repeat(64)} ${scope}\r\n`),
  });
  const { server, client, address } = await strangers(t, keys("a"), keys("a", "127.0.0.0/8"));
  assert.equal(await outcome(client, address), "ok");
  assert.equal([...server.connections.all][0].credential.id, "psk:lab");
  assert.equal(await outcome(await openHub(t, keys("b", LOOPBACK)), address), "they-distrust");
  assert.equal(await outcome(await openHub(t, keys("a", "192.0.2.1")), address), "we-distrust");
});

test("--signer ssh-agent signs in both roles", needs("ssh-agent", "ssh-add"), async (t) => {
  const env = { SSH_AUTH_SOCK: path.join(tempFolder(t), "agent") };
  await start(t, ["ssh-agent", "-D", "-a", env.SSH_AUTH_SOCK]).waitFor(/Agent pid/);
  Object.assign(process.env, env);
  const { cert, key } = selfSigned({ type: "p256" });
  const flags = { signer: "ssh-agent", cert: saved(t, cert) };
  await assert.rejects(openHub(t, flags), /--signer ssh-agent: /);
  await run(t, ["ssh-add", "-"], { input: key });
  const { server, client, address } = await friends(t, flags);
  assert.equal(server.security.identity.privateKey, undefined);
  assert.equal(await outcome(client, address), "ok");
  assert.equal(await outcome(server, listen(client).address), "ok");
});

test("--crypto and --cc reach the connection", async (t) => {
  const { server, client, address } = await friends(
    t,
    { crypto: "noble" },
    { cc: "cubic", initialWindow: 10 },
  );
  const seen = await dial(client, address);
  assert.equal(await finish(seen), "hello");
  const { congestion, initialWindow } = seen.stream.connection.settings;
  assert.deepEqual([server.crypto.name, congestion, initialWindow], ["noble", "cubic", 10]);
});

test("a reload to another key keeps open sockets, even when the trust file changes next", async (t) => {
  const hub = await openHub(t);
  const { address } = listen(hub);
  const seen = await dial(hub, address);
  await assert.rejects(hub.reload(settingsOf({ cert: saved(t, "junk") })), /holds no certificate/);
  await hub.reload(settingsOf(identity(t, selfSigned())));
  fs.writeFileSync(hub.home.trust, "nonsense\n");
  await until(() => hub.lines.some(({ problem }) => problem), "the trust file's fault");
  const later = await dial(hub, address);
  assert.notEqual(later.stream.connection, seen.stream.connection);
  assert.deepEqual([await finish(seen), await finish(later)], ["hello", "hello"]);
});
