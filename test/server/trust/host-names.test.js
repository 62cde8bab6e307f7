import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { readCertificate } from "#src/tls/certificate";
import {
  alive,
  dial,
  LOOPBACK,
  listen,
  openHub,
  outcome,
  resolveBy,
  saved,
  settingsOf,
  trust,
} from "../../support/hubs.js";
import { until } from "../../support/processes.js";

const OTHER = "127.0.0.2";
const never = new Promise(() => {});

async function byName(t, table) {
  const [server, client] = [await openHub(t), await openHub(t)];
  await trust(server, client);
  await trust(client, server, { addresses: ["db.example"] });
  resolveBy(client, table);
  const at = (host) => listen(server, { address: { host, port: 0 } }).address;
  return { server, client, here: at(LOOPBACK), there: at(OTHER) };
}

/** Moves the clock that answers age by. */
function later(t, milliseconds) {
  const real = performance.now.bind(performance);
  const { mock } = t.mock.method(performance, "now", () => real() + milliseconds);
  return () => mock.restore();
}

test("a peer follows its name to a new address, and its open sockets stay until the name is removed", async (t) => {
  const table = { "db.example": [LOOPBACK] };
  const { server, client, here, there } = await byName(t, table);
  const held = await dial(client, here);
  assert.equal(await outcome(client, there), "we-distrust");
  table["db.example"] = [OTHER];
  assert.deepEqual([await outcome(client, there), await outcome(client, here)], ["ok", "we-distrust"]);
  await client.renew();
  assert.ok(await alive(held));
  fs.writeFileSync(client.home.trust, `${server.id} other.example`);
  await client.renew();
  assert.equal(await alive(held), false);
});

test("a name that is in use is looked up again with no dial to prompt it", async (t) => {
  const table = { "db.example": [LOOPBACK] };
  const { client, here } = await byName(t, table);
  assert.equal(await outcome(client, here), "ok");
  table["db.example"] = "ENOTFOUND";
  client.security.hostNames.keepFresh();
  await until(() => client.security.hostNames.doubt("db.example"), "the answer");
  assert.equal(await outcome(client, here), "we-distrust");
});

test("a failing resolver's last answer counts for some minutes", async (t) => {
  const table = { "db.example": [LOOPBACK] };
  const { client, here } = await byName(t, table);
  const { hostNames } = client.security;
  assert.equal(await outcome(client, here), "ok");
  table["db.example"] = "EAI_AGAIN";
  await client.security.lookUpAll();
  const known = (minutes) => {
    const restore = later(t, minutes * 60_000);
    hostNames.addressesOf("db.example");
    hostNames.keepFresh();
    restore();
    return hostNames.has("db.example", LOOPBACK);
  };
  assert.deepEqual([known(4), known(6)], [true, false]);
});

test("a resolver that hangs holds up neither a known address nor another peer", async (t) => {
  const table = { "db.example": [LOOPBACK] };
  const { client, here, there } = await byName(t, table);
  assert.equal(await outcome(client, here), "ok");
  let answer;
  table["db.example"] = new Promise((resolve) => {
    answer = resolve;
  });
  const waiting = outcome(client, there);
  assert.equal(await outcome(client, here, { serverName: "a.new.connection" }), "ok");
  assert.equal(await outcome(client, listen(client).address), "ok");
  answer([OTHER]);
  assert.equal(await waiting, "ok");
});

test("a ticket is still of use after a restart, when no name has been looked up", async (t) => {
  const table = { "db.example": [LOOPBACK] };
  const { client, here } = await byName(t, table);
  assert.equal(await outcome(client, here), "ok");
  client.close();
  const again = await openHub(t, {}, client.home);
  resolveBy(again, table);
  assert.deepEqual([await outcome(again, here), again.connections.handshakes.resumed], ["ok", 1]);
});

test("there is no fallback to where a name is or has just moved, nor while it cannot be looked up", async (t) => {
  const table = {};
  const { client } = await byName(t, table);
  const gone = listen(client);
  gone.close();
  const falls = async (answer) => {
    table["db.example"] = answer;
    return (await dial(client, gone.address, { fallback: true })).failure.useTcp;
  };
  for (const answer of [[LOOPBACK], "EAI_AGAIN", "ENOTFOUND"]) {
    assert.deepEqual([await falls([OTHER]), await falls(answer)], [true, false], String(answer));
  }
  assert.equal(await falls([OTHER]), true);
  table["db.example"] = never;
  await client.security.hostNames.refresh(["db.example"], 0, 10);
  assert.match(client.security.expectationAt(LOOPBACK), /no answer in time/);
});

test("a dial that is cancelled while names are looked up hears nothing more", async (t) => {
  const table = {};
  const { client } = await byName(t, table);
  const gone = listen(client);
  gone.close();
  let answer;
  table["db.example"] = new Promise((resolve) => {
    answer = resolve;
  });
  const request = { remote: gone.address, local: { host: "0.0.0.0", port: 1 }, fallback: true };
  const attempt = client.dial(request, { onConnected: assert.fail, onFailed: assert.fail });
  await until(() => client.connections.all.size === 0, "the refusal");
  attempt.cancel();
  answer([OTHER]);
  await client.security.lookUpAll();
  assert.deepEqual(client.failures.recent(), []);
});

test("a shared key is offered to the addresses of its host name", async (t) => {
  const psk = saved(t, `office ${"a".repeat(64)} db.example`);
  const [server, client] = [await openHub(t, { psk }), await openHub(t, { psk })];
  resolveBy(client, { "db.example": [LOOPBACK] });
  assert.equal(await outcome(client, listen(server).address), "ok");
  assert.equal(
    await outcome(client, listen(server, { address: { host: OTHER, port: 0 } }).address),
    "we-distrust",
  );
  assert.match(client.security.expectationAt(LOOPBACK), /db.example has that address/);
});

test("our own key does not answer where a trusted name has just moved", async (t) => {
  const table = { "db.example": ["203.0.113.1"] };
  const { client } = await byName(t, table);
  await client.security.lookUpAll();
  table["db.example"] = ["203.0.113.2"];
  const { beforeVerify, verify } = client.security.clientOptions({ host: "203.0.113.2", port: 1 });
  const own = readCertificate(client.security.credentials.chain);
  await beforeVerify(own);
  assert.throws(() => verify(own, Date.now()), /is not trusted for 203.0.113.2/);
});

test("a dial that waits in vain for a name says so", async (t) => {
  const { client, here } = await byName(t, { "db.example": never });
  await client.reload(settingsOf({ handshakeTimeout: "2s" }));
  assert.match(
    (await dial(client, here)).failure.cause,
    /db.example cannot be looked up \(no answer in time\)/,
  );
});
