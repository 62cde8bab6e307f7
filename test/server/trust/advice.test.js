// For each kind of refusal, on each side that reports it: the cause is the true one, and the printed fix cures it.
import assert from "node:assert/strict";
import { createPublicKey } from "node:crypto";
import fs from "node:fs";
import { after, test } from "node:test";
import { diagnoseEnd } from "#server/socket-api/failure";
import { TOLD } from "#server/trust/refusals";
import { portChange } from "#server/trust/trust-edits";
import { QuicError } from "#src/quic/errors";
import { authority, selfSigned } from "../../support/certificates.js";
import {
  dial,
  LOOPBACK,
  listen,
  movableClock,
  openHub,
  outcome,
  resolveBy,
  saved,
  settingsOf,
  trust,
} from "../../support/hubs.js";
import { QUICIFY, run, until } from "../../support/processes.js";
import { certified, HOUR, hubWith, swap } from "./support.js";

const pass = movableClock({ after });
const soon = () => ({ notAfter: Date.now() + HOUR });

async function pinned(t, serverCertificate = selfSigned(), clientCertificate = selfSigned()) {
  const [server, client] = [await hubWith(t, serverCertificate), await hubWith(t, clientCertificate)];
  await trust(client, server);
  await trust(server, client);
  return { server, client, ...listen(server) };
}

const tap = (step) => (all) => {
  step(all);
  return all;
};

function forget(hub, text = "") {
  fs.writeFileSync(hub.home.trust, text);
}

/**
 * `make` sets the refusal up. `says` has a pattern for the cause and the fix that each side must print. A fix is a
 * command, which is run where it says; or else `cure` does what its words ask.
 */
const REFUSALS = {
  "an unknown server": {
    make: (t) => pinned(t).then(tap((all) => forget(all.client))),
    says: { client: /is not trusted for 127.0.0.1 .* run here/ },
  },
  "an unknown client": {
    make: (t) => pinned(t).then(tap((all) => forget(all.server))),
    says: {
      client: /does not trust this host's key.* run on that host/,
      server: /is not trusted in .* run here/,
    },
  },
  "a port that a key's entry lacks": {
    async make(t) {
      const all = await pinned(t);
      await trust(all.server, all.client, { ports: portChange.parse("22") });
      return all;
    },
    says: { client: /does not allow it on that port/, server: /is not allowed on port/ },
    check: ({ server, client }) => assert.ok(server.security.rules().trust.find(client.id).mayConnect(22)),
  },
  "a port that is carried on another UDP port": {
    async make(t) {
      const all = await pinned(t);
      await trust(all.server, all.client, { ports: [] });
      return { ...all, ...listen(all.server, { programPort: 5432 }) };
    },
    says: { client: /--ports \+5432$/, server: /--ports \+5432$/ },
  },
  "a port that a certificate name's entry lacks": {
    async make(t) {
      const all = await certified(t);
      forget(all.server, "uri:spiffe://example/app ports=none");
      return all;
    },
    says: {
      client: /does not allow it on that port.* add uri:spiffe/,
      server: /uri:spiffe:\/\/example\/app is not allowed on port/,
    },
    check: ({ server, client }) => assert.equal(server.security.rules().trust.find(client.id), undefined),
  },
  "a certified client that is not listed": {
    make: (t) => certified(t, { flags: { caAdmits: "listed" } }),
    says: {
      client: /no entry for this host.* dns:app.example$/,
      server: /--ca-admits is listed.* dns:app.example$/,
    },
  },
  "a certificate that names the host and not its address": {
    make: (t) => certified(t, { server: { names: ["db.example"] } }),
    says: { client: /mismatch.* --server-name db.example, or .* dns:db.example 127.0.0.1$/ },
  },
  "a wildcard certificate": {
    make: (t) => certified(t, { server: { names: ["*.db.example"] } }),
    says: { client: /a host under \*.db.example, give its name with --server-name/ },
  },
  "a client that shows no intermediate authority": {
    async make(t) {
      const all = await certified(t);
      await swap(all.client, authority().issue());
      return all;
    },
    says: { server: /unable to get local issuer.* add the intermediate authorities/ },
  },
  "a server under another authority": {
    async make(t) {
      const all = await certified(t);
      await swap(all.server, authority().issue());
      return all;
    },
    says: { client: /--ca does not vouch for it: unable to get/ },
  },
  "a host name that is elsewhere": {
    async make(t) {
      const all = await pinned(t);
      forget(all.client, `${all.server.id} db.example gone.example`);
      resolveBy(all.client, { "db.example": ["192.0.2.1"] });
      return all;
    },
    says: { client: /db.example is at 192.0.2.1; gone.example cannot be looked up \(ENOTFOUND\)/ },
  },
  "a pinned client's expired certificate": {
    make: (t) => pinned(t, undefined, selfSigned({ notAfter: 1000 })),
    says: {
      client: /this host's certificate in .* expired at .* renew that/,
      server: /has expired.* renew the/,
    },
    cure: renewPinned("client"),
  },
  "a pinned server's certificate from the future": {
    make: (t) => pinned(t, selfSigned({ notBefore: Date.now() + HOUR })),
    says: { client: /is not yet valid.* correct the clock/ },
    cure: () => pass(2 * HOUR),
  },
  "a certified server's expired certificate": {
    make: (t) => certified(t, { server: soon() }).then(tap(() => pass(2 * HOUR))),
    says: { client: /certificate has expired.* renew the certificate on that host/ },
    cure: ({ server, root }) => swap(server, root.issue()),
  },
  "an expired authority above the client": {
    async make(t) {
      const all = await certified(t);
      const middle = all.root.issue({ isAuthority: true, notAfter: 1000 });
      fs.appendFileSync(all.server.crl, middle.revoke().pem);
      await all.server.renew();
      await swap(all.client, middle.issue());
      return all;
    },
    says: {
      client: /or one above it, out of date/,
      server: /certificate has expired.* the authority's above it/,
    },
    cure: ({ client, root }) => swap(client, root.issue()),
  },
  "a revoked certificate": {
    async make(t) {
      const all = await certified(t);
      await trust(all.server, all.client);
      fs.writeFileSync(all.server.crl, all.root.revoke([all.client.certificate]).der);
      await all.server.renew();
      return all;
    },
    says: {
      client: /on a revocation list.* new key and certificate/,
      server: /revoked.* new key and certificate/,
    },
    cure: ({ client, root }) => swap(client, root.issue()),
  },
  "an expired revocation list": {
    async make(t) {
      const all = await certified(t);
      fs.writeFileSync(all.server.crl, all.root.revoke([], { to: Date.now() + HOUR }).pem);
      await all.server.renew();
      pass(2 * HOUR);
      return all;
    },
    says: {
      client: /its revocation list or/,
      server: /CRL has expired \(\/.*:1: this revocation list expired.* a current list/,
    },
    cure({ server, root }) {
      fs.writeFileSync(server.crl, root.revoke().pem);
      return server.renew();
    },
  },
  "a certificate for servers alone": {
    make: (t) => certified(t, { client: { purpose: "server" } }),
    says: {
      client: /invalid for a client.* both clients and servers/,
      server: /purpose.* both clients and servers/,
    },
    cure: ({ client, root }) => swap(client, root.issue()),
  },
  "an invalid line about a certified client": {
    make: (t) => certified(t).then(tap((all) => forget(all.server, "dns:app.example ports=22x"))),
    says: {
      client: /its trust file has a fault/,
      server: /trust:1: expected ports.* correct the trust file/,
    },
    cure: ({ server }) => forget(server, "dns:app.example"),
  },
  "a trust file of another version, under an authority": {
    make: (t) => certified(t).then(tap((all) => forget(all.server, "version 9"))),
    says: { client: /its trust file has a fault/, server: /not "9".* correct the trust file/ },
    cure: ({ server }) => forget(server, "version 2"),
  },
  "shared keys that differ": {
    async make(t) {
      const [ours, theirs] = ["a", "b"].map((digit) => saved(t, `office ${digit.repeat(64)} ${LOOPBACK}`));
      const [server, client] = [await openHub(t, { psk: theirs }), await openHub(t, { psk: ours })];
      return { server, client, ours, ...listen(server) };
    },
    says: {
      client: /our shared key.* the same line/,
      server: /does not hold the pre-shared key.* the same shared key/,
    },
    cure: ({ server, ours }) => server.reload(settingsOf({ psk: ours })),
  },
  "a client without a certificate": {
    async make(t) {
      const all = await pinned(t);
      all.client.security.keyring.current.keys.own.credentials = undefined;
      return all;
    },
    says: { server: /sent no certificate.* --allow-anyone/ },
    cure: ({ server, address }) =>
      server.reload(settingsOf({ cert: server.file, allowAnyone: address.port })),
  },
};

function renewPinned(side) {
  return (all) => {
    const { key, privateKey } = all[side].certificate;
    return swap(all[side], { key, cert: selfSigned({ publicKey: createPublicKey(privateKey) }).cert });
  };
}

test("every alert of a refusal is one after which version 0.1.0 does not fall back", () => {
  const known = [42, 43, 44, 45, 46, 48, 49, 51, 115, 116];
  assert.deepEqual(
    Object.values(TOLD).filter((alert) => !known.includes(alert)),
    [],
  );
});

test("a server's new key is given the old one's limits by the first command that is printed", async (t) => {
  const { server, client, address } = await pinned(t);
  forget(client, `${server.id} name=db ports=none ${LOOPBACK}`);
  await swap(server, selfSigned());
  const [, command] = /quicify (trust [^`]*)/.exec((await dial(client, address)).failure.mend);
  await run(t, [QUICIFY, ...command.split(" ")], { env: { QUICIFY_HOME: client.home.folder } });
  assert.equal(await outcome(client, address), "ok");
  assert.deepEqual(client.security.rules().trust.entries, [
    { id: server.security.identity.id, name: "db", ports: [], addresses: [LOOPBACK] },
  ]);
});

test("a server of the socket API that its client turns down is not given a client's fix", async (t) => {
  const { identity } = (await openHub(t)).security;
  const error = new QuicError("peer", "", { code: 0x100 + TOLD.unknown });
  const mend = (isServer) => diagnoseEnd(error, { host: LOOPBACK, port: 1 }, identity, false, isServer).mend;
  assert.match(mend(false), /quicify trust add/);
  assert.match(mend(true), /^`quicify status` on that host/);
});

for (const [name, { make, says, cure, check }] of Object.entries(REFUSALS)) {
  for (const [side, pattern] of Object.entries(says)) {
    test(`${name}: the ${side}'s advice works`, async (t) => {
      const all = await make(t);
      const { server, client, address, arrivals } = all;
      const { failure } = await dial(client, address, { fallback: true });
      assert.deepEqual(
        [failure?.kind.endsWith("distrust"), failure?.useTcp, arrivals.length],
        [true, false, 0],
      );
      const { cause, mend } =
        side === "client" ? failure : await until(() => server.failures.recent()[0], "a record");
      assert.match(`${cause}; ${mend}`, pattern);
      const [, where, command] = /run (here|on that host): quicify (.*)/.exec(mend) ?? [];
      assert.equal(command === undefined, cure !== undefined, mend);
      const env = { QUICIFY_HOME: all[where === "here" ? side : "server"].home.folder };
      await (cure ? cure(all) : run(t, ["sh", "-c", `"$0" ${command}`, QUICIFY], { env }));
      assert.equal(await outcome(client, address), "ok");
      check?.(all);
    });
  }
}
