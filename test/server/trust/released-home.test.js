// A home as version 0.1.0 wrote it, with the lines that its user added by hand.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { findHome } from "#server/config/paths";
import { parseEntry } from "#server/trust/entry";
import { addTrust, removeTrust } from "#server/trust/trust-edits";
import { selfSigned } from "../../support/certificates.js";
import { openHub, resolveBy } from "../../support/hubs.js";
import { tempFolder } from "../../support/processes.js";

/** What follows the identity, and what that version granted for it: of the ports 22 and 80, and of two addresses. */
const LINES = [
  ["name=db.example 192.0.2.7", "22 80 192.0.2.7"],
  ["name=192.0.2.8 ports=22", "22"],
  ["ports = 80, 8000-8100 192.0.2.0/24#office", "80 192.0.2.7 192.0.2.8"],
  ["name= db.example", "22 80"],
  ["db.example", ""],
  ["ports=any", ""],
  ["ports=none 192.0.2.7", ""],
  ["name=my laptop", ""],
];

async function releasedHome(t, lines) {
  const home = findHome({ QUICIFY_HOME: tempFolder(t) });
  const own = selfSigned({ type: "p256" });
  const probe = await openHub(t);
  const peers = lines.map(() => probe.security.credentialOf({ peerCertificates: selfSigned().chain }));
  const files = {
    [home.identity]: `quicify identity, version 1. Keep this file private.\n${own.key}${own.cert}`,
    [home.secret]: `# quicify secret, version 1\n${"5a".repeat(32)}\n`,
    [home.trust]: `# The peers that this host trusts\nversion 1\n${lines.map(([rest], at) => `${peers[at].id} ${rest}\n`).join("")}`,
  };
  for (const [file, text] of Object.entries(files)) fs.writeFileSync(file, text);
  const hub = await openHub(t, {}, home);
  resolveBy(hub, { "db.example": ["192.0.2.8"], laptop: ["192.0.2.8"] });
  const granted = async () => {
    await hub.security.lookUpAll();
    return peers.map((peer) => {
      const place = (one) =>
        typeof one === "number" ? { peer: "client", port: one } : { peer: "server", host: one };
      return [22, 80, "192.0.2.7", "192.0.2.8"]
        .filter((one) => !hub.security.passFor(peer, place(one)).refusal())
        .join(" ");
    });
  };
  return { hub, home, own, files, peers, granted };
}

test("it opens unchanged, and grants what it did and no more", async (t) => {
  const { hub, own, files, granted } = await releasedHome(t, LINES);
  assert.deepEqual(hub.security.credentials.chain, own.chain);
  assert.deepEqual(
    await granted(),
    LINES.map(([, rights]) => rights),
  );
  hub.close();
  for (const [file, text] of Object.entries(files)) assert.equal(fs.readFileSync(file, "utf8"), text);
});

test("it stays at version 1 until an entry needs more, and no other line gains by that", async (t) => {
  const { home, peers, granted } = await releasedHome(t, LINES);
  const version = () => /^version (.*)/m.exec(fs.readFileSync(home.trust, "utf8"))[1];
  await addTrust(home.trust, parseEntry(`${peers[0].id} 198.51.100.1`));
  assert.equal(version(), "1");
  const named = parseEntry(`${peers[0].id} db.example`);
  await assert.rejects(addTrust(home.trust, named), /trust:6: correct or delete this line/);
  await removeTrust(
    home.trust,
    peers.slice(3).map(({ id }) => id),
  );
  await addTrust(home.trust, named);
  assert.equal(version(), "2");
  assert.deepEqual((await granted()).slice(0, 3), ["22 80 192.0.2.7 192.0.2.8", LINES[1][1], LINES[2][1]]);
});
