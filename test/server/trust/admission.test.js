// Admissions that depend on the order of events, and the cases that the model test leaves out.
import assert from "node:assert/strict";
import { createPublicKey } from "node:crypto";
import fs from "node:fs";
import { after, test } from "node:test";
import { CloseCode } from "#server/peers/wire";
import { statusOf } from "#server/status";
import { authority, selfSigned } from "../../support/certificates.js";
import {
  alive,
  dial,
  echo,
  LOOPBACK,
  listen,
  movableClock,
  openHub,
  outcome,
  saved,
  settingsOf,
  trust,
} from "../../support/hubs.js";
import { atEnd, until } from "../../support/processes.js";
import { ROUTES, serveEveryRoute } from "./routes.js";
import { certified, HOUR, hubWith, logged } from "./support.js";

const pass = movableClock({ after });

async function friends(t, flags) {
  const [server, client] = [await openHub(t, flags), await openHub(t, flags)];
  await trust(server, client, { name: "app" });
  await trust(client, server);
  return { server, client };
}

/** Empties a hub's trust file right after the next check of a handshake, so that only a later one can see that. */
function removeDuringHandshake(hub) {
  const { security } = hub;
  const verifier = security.verifier.bind(security);
  security.verifier = (place) => (peer, time) => {
    verifier(place)(peer, time);
    fs.writeFileSync(hub.home.trust, "");
  };
  // The sweep of open connections must not be what notices.
  hub.followTrust = () => {};
}

for (const side of ["server", "client"]) {
  for (const route of ["bridge", "plain", "api"]) {
    for (const resumed of [false, true]) {
      test(`a removal on the ${side} during a ${resumed ? "resumed" : "full"} handshake counts (${route})`, async (t) => {
        const all = await friends(t, { earlyData: true });
        const served = await serveEveryRoute(all.server);
        atEnd(t, () => served.service.close());
        if (resumed) {
          const first = await ROUTES[route](all.client, served);
          await new Promise((resolve) => setTimeout(resolve, 20));
          first.close();
          for (const peer of all.client.connections.all) peer.retire();
        }
        const before = logged(all[side], "admitted a peer").length;
        pass(2000);
        removeDuringHandshake(all[side]);
        assert.equal(await ROUTES[route](all.client, served), undefined);
        assert.equal(logged(all[side], "admitted a peer").length, before);
        // A program would get 0-RTT data from the moment that its streams have a connection.
        if (route === "api" && side === "server")
          assert.equal(served.accepted.at(-1).streams.connection, undefined);
      });
    }
  }

  test(`a removal on the ${side} stops the very next socket of a connection that is there`, async (t) => {
    const all = await friends(t);
    const { address, arrivals } = listen(all.server);
    assert.equal(await outcome(all.client, address), "ok");
    all[side].followTrust = () => {};
    fs.writeFileSync(all[side].home.trust, "");
    assert.match(await outcome(all.client, address), /distrust/);
    assert.equal(arrivals.length, 1);
  });
}

test("trust goes by the program's port, also after the UDP port has passed to another program", async (t) => {
  const { server, client } = await friends(t);
  await trust(server, client, { ports: [[5432, 5432]] });
  const first = listen(server, { programPort: 5432, reusePort: true });
  const { address } = first;
  assert.throws(() => listen(server, { address, programPort: 22, reusePort: true }), { code: "EADDRINUSE" });
  const held = await dial(client, address);
  first.close();
  const second = listen(server, { address, programPort: 22 });
  assert.equal(await outcome(client, address), "they-distrust");
  assert.deepEqual([second.arrivals.length, await alive(held)], [0, true]);
});

test("an entry for our own key limits the hosts that share it, and not this one", async (t) => {
  const hub = await openHub(t);
  const own = { id: hub.id, chain: hub.security.credentials.chain };
  const admits = (host) => !hub.security.passFor(own, { peer: "client", port: 80, host }).refusal();
  assert.deepEqual([LOOPBACK, "192.0.2.1"].map(admits), [true, true]);
  await trust(hub, hub, { ports: [[22, 22]] });
  assert.deepEqual([LOOPBACK, "192.0.2.1"].map(admits), [true, false]);
});

test("under an authority, our own key answers only at our own addresses", async (t) => {
  const hub = await openHub(t, { ca: saved(t, authority().cert) });
  const own = { id: hub.id, chain: hub.security.credentials.chain };
  const answers = (host) => !hub.security.passFor(own, { peer: "server", host }).refusal();
  assert.deepEqual([LOOPBACK, "192.0.2.1"].map(answers), [true, false]);
});

test("a name counts only whole, of its own kind, and under the authority", async (t) => {
  const { server, root, address } = await certified(t, { flags: { caAdmits: "listed" } });
  fs.writeFileSync(server.home.trust, "dns:App.example\nuri:spiffe://example/app\n");
  const attempt = async (names, issuer = root, more = {}) =>
    outcome(await hubWith(t, issuer.issue({ names, ...more }), { ca: server.ca }), address);
  assert.equal(await attempt(["x.example", "APP.example"]), "ok");
  assert.equal(await attempt(["spiffe://example/app"]), "ok");
  const near = [
    "*.example",
    "app.example\0.evil",
    "x.example, DNS:app.example",
    "spiffe://example/App",
    "a://app.example",
  ];
  assert.equal(await attempt(near, root, { commonName: "app.example" }), "they-distrust");
  assert.equal(await attempt(["app.example"], authority()), "they-distrust");
});

test("a program that asks for a certificate on an open port has it checked", async (t) => {
  const hub = await openHub(t, { allowAnyone: 80 });
  const { chain, privateKey } = selfSigned();
  assert.throws(
    () => hub.security.clientVerifier(80)({ chain, publicKey: createPublicKey(privateKey) }, Date.now()),
    /not trusted/,
  );
});

test("a shared key that loses its address stops answering there, and at most 32 are offered", async (t) => {
  const line = (n, where) => `k${n} ${n.toString(16).padStart(64, "0")} ${where}\n`;
  const broad = Array.from({ length: 2000 }, (_, n) => line(n + 1, "127.0.0.0/8")).join("");
  const psk = saved(t, broad + line(0, LOOPBACK));
  const [server, client] = [await openHub(t, { psk: saved(t, line(0, "")) }), await openHub(t, { psk })];
  const { address } = listen(server);
  assert.equal(client.security.clientOptions(address).psks.length, 32);
  const held = await dial(client, address);
  assert.ok(await alive(held));
  fs.writeFileSync(psk, line(0, "192.0.2.1"));
  await client.renew();
  assert.deepEqual([await alive(held), await outcome(client, address)], [false, "we-distrust"]);
});

test("an unusable trust file refuses new sockets and leaves the open", async (t) => {
  const { server, client } = await friends(t);
  const { address } = listen(server);
  const held = await dial(client, address);
  for (const hub of [server, client]) {
    fs.appendFileSync(hub.home.trust, "version 9\n");
    await hub.renew();
    assert.equal(await outcome(client, address), hub === server ? "they-distrust" : "we-distrust");
  }
  assert.ok(await alive(held));
  assert.match(client.security.expectationAt("192.0.2.1"), /has a fault/);
});

test("a trust file that is empty for a moment, while it is rewritten, ends no socket", async (t) => {
  const { server, client } = await friends(t);
  const held = await dial(client, listen(server).address);
  await until(() => server.trust.noticeDue === undefined, "the first change to be followed");
  const text = fs.readFileSync(server.home.trust);
  fs.writeFileSync(server.home.trust, "");
  server.trust.poll();
  await new Promise(setImmediate);
  fs.writeFileSync(server.home.trust, text);
  assert.ok(await alive(held));
});

test("nor does it lift a limit, or allow a fallback", async (t) => {
  const { server, client, address } = await certified(t);
  server.trust.close();
  for (const empty of [fs.rmSync, fs.truncateSync]) {
    fs.writeFileSync(server.home.trust, "dns:app.example ports=none 192.0.2.1");
    server.trust.current();
    empty(server.home.trust);
    const credential = { id: client.id, chain: client.certificate.chain };
    const refusal = server.security.passFor(credential, { peer: "client", port: 1 }).refusal();
    assert.match(refusal.message, /emptied a moment ago/);
    assert.match(server.security.expectationAt("192.0.2.1"), /emptied a moment ago/);
  }
  await until(() => !server.security.expectationAt("192.0.2.1"), "the file to count as empty");
  assert.equal(await outcome(client, address), "ok");
});

test("settings that would do nothing without an authority are refused", async (t) => {
  await assert.rejects(openHub(t, { crl: saved(t, authority().revoke().pem) }), /--crl needs --ca/);
  const hub = await openHub(t);
  await assert.rejects(hub.reload(settingsOf({ caAdmits: "listed" })), /--ca-admits listed needs --ca/);
  fs.writeFileSync(hub.home.trust, "dns:db.example");
  await hub.renew();
  assert.match(hub.lines.at(-1).problem, /admit no one without --ca/);
});

test("the log names each peer that is admitted or refused, and status each socket's peer", async (t) => {
  const { server, client, address } = await certified(t, { client: { notAfter: Date.now() + HOUR } });
  await trust(client, server, { name: "db" });
  await dial(client, address);
  const pick = ({ level, direction, peer, name, certified, by }) => [
    level,
    direction,
    peer,
    name ?? certified,
    by,
  ];
  assert.deepEqual(
    [server, client].flatMap((hub) => logged(hub, "admitted a peer").map(pick)),
    [
      ["info", "in", client.id, "dns:app.example uri:spiffe://example/app", "authority"],
      ["info", "out", server.id, "db", "trust file"],
    ],
  );
  const [{ id, name }] = statusOf(client, [], []).connections[0].sockets;
  assert.deepEqual([id, name], [server.id, "db"]);

  // More than the log takes of an ordinary message in a second.
  const crowd = await Promise.all(
    Array.from({ length: 45 }, () => hubWith(t, selfSigned(), { ca: server.ca })),
  );
  await Promise.all(crowd.map((hub) => dial(hub, address)));
  assert.deepEqual(
    logged(server, "refused a peer")
      .map(({ peer }) => peer)
      .sort(),
    crowd.map((hub) => hub.id).sort(),
  );
});

test("a fast open sends no 0-RTT to a peer that was removed while its handshake was under way", async (t) => {
  const { server, client } = await friends(t, { earlyData: true });
  const { address, arrivals } = listen(server);
  assert.equal(await outcome(client, address), "ok");
  for (const peer of client.connections.all) peer.retire();
  let late;
  await dial(client, address, { fastOpen: true }, ({ stream }) => {
    assert.equal(stream.connection.state, "handshaking");
    fs.writeFileSync(client.home.trust, "");
    late = dial(client, address, { fastOpen: true });
  });
  assert.equal((await late).failure?.kind, "we-distrust");
  assert.ok(arrivals.length <= 2);
});

test("in plain mode, a removal between the handshake and the stream is not taken for a missing listener", async (t) => {
  const { server, client } = await friends(t);
  const { address, arrivals } = listen(server, { alpn: "plain" });
  server.audit.admitted = () => fs.writeFileSync(server.home.trust, "");
  server.followTrust = () => {};
  const seen = await dial(client, address, { alpn: "plain" });
  await until(() => seen.failure || seen.closed, "the close");
  assert.ok(seen.failure?.kind === "they-distrust" || seen.error.code === CloseCode.Distrusted);
  assert.equal(arrivals.length, 0);
});

test("a shared key that is changed under the same name ends the sockets of the old one", async (t) => {
  const line = (digit) => `office ${digit.repeat(64)} ${LOOPBACK}`;
  const psk = saved(t, line("a"));
  const [server, client] = [await openHub(t, { psk }), await openHub(t, { psk: saved(t, line("a")) })];
  const held = await dial(client, listen(server).address);
  fs.writeFileSync(psk, line("b"));
  await server.renew();
  assert.equal(await alive(held), false);
});

for (const side of ["server", "client"]) {
  test(`the expiry of the ${side}'s certificate stops new sockets on its connection, and not the open`, async (t) => {
    const { server, client, address } = await certified(t, { [side]: { notAfter: Date.now() + HOUR } });
    const held = await dial(client, address);
    pass(2 * HOUR);
    assert.equal(await outcome(client, address), side === "server" ? "we-distrust" : "they-distrust");
    for (const hub of [server, client]) await hub.reload(hub.settings);
    assert.ok(await alive(held));
  });
}

test("an answer to 0-RTT from a peer that was removed meanwhile connects nothing", async (t) => {
  const { server, client } = await friends(t, { earlyData: true });
  let audited;
  const free = listen(server);
  free.close();
  const { address, arrivals } = listen(server, { address: free.address }, (incoming) => {
    audited = server.lines.length;
    if (arrivals.length > 1) fs.writeFileSync(client.home.trust, "");
    echo(incoming.accept());
  });
  assert.equal(await outcome(client, address), "ok");
  for (const peer of client.connections.all) peer.retire();
  pass(2000);
  assert.equal((await dial(client, address)).failure?.kind, "we-distrust");
  assert.deepEqual([arrivals.length, audited], [2, 2], "each was in the log before it reached the program");
});
