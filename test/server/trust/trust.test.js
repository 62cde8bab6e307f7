import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { idOfKey, parseId } from "#server/trust/id";
import { formatEntry, parseEntry, parseTrust } from "#server/trust/trust";
import { addTrust, readTrust, removeTrust, TrustFile } from "#server/trust/trust-file";
import { atEnd, run, tempFolder, until } from "../../support/processes.js";
import { fc, mutated, property } from "../../support/property.js";
import { savedAs } from "../../support/saved-as.js";

const newId = () => idOfKey(generateKeyPairSync("ed25519").publicKey);
const [web, laptop, stranger] = [newId(), newId(), newId()];
const SAMPLE = `# Ours
version 1
${web} name=web 192.0.2.0/24 2001:DB8:0::7 # the shop
${laptop} ports=22,8000-8100
`;

function fileWith(t, content) {
  const file = path.join(tempFolder(t), "trust");
  fs.writeFileSync(file, content);
  return file;
}

test("an entry grants its ports and addresses, and no more", () => {
  const trust = parseTrust("trust", SAMPLE);
  const ports = [21, 22, 7999, 8000, 8100, 8101];
  assert.deepEqual(
    ports.filter((port) => trust.mayConnect(laptop, port)),
    [22, 8000, 8100],
  );
  assert.deepEqual([trust.mayConnect(web, 1), trust.mayConnect(stranger, 22)], [true, false]);
  const hosts = ["192.0.2.255", "192.0.3.0", "2001:db8::7", "2001:db8::7%eth0", "2001:db8::8"];
  const named = ["192.0.2.255", "2001:db8::7", "2001:db8::7%eth0"];
  assert.deepEqual(
    hosts.filter((host) => trust.mayAnswer(web, host)),
    named,
  );
  assert.deepEqual(
    hosts.filter((host) => trust.names(host)),
    named,
  );
  assert.deepEqual(
    hosts.filter((host) => trust.mayAnswer(laptop, host)),
    [],
  );
});

test("a network of one family covers no address of the other", () => {
  const trust = parseTrust("trust", `${web} ::/0\n${laptop} 0.0.0.0/0 \n${stranger} ::ffff:192.0.2.1`);
  assert.deepEqual(
    [web, laptop, stranger].map((id) => trust.mayAnswer(id, "192.0.2.1")),
    [false, true, true],
  );
  assert.deepEqual(
    [web, laptop, stranger].map((id) => trust.mayAnswer(id, "2001:db8::1")),
    [true, false, false],
  );
});

test("the file reads the same however it was saved", (t) => {
  const { entries } = parseTrust("trust", SAMPLE);
  assert.deepEqual(entries.map(formatEntry), [
    `${web} name=web 192.0.2.0/24 2001:db8::7`,
    `${laptop} ports=22,8000-8100`,
  ]);
  for (const [name, bytes] of savedAs(SAMPLE)) {
    const trust = readTrust(fileWith(t, bytes));
    assert.deepEqual([trust.entries, trust.problems], [entries, []], name);
  }
  assert.deepEqual(parseEntry(`${laptop.toUpperCase()}\tports = 22, 8000-8100`), entries[1]);
});

test("a bad line grants nothing, is named, and costs no other peer", () => {
  const trust = parseTrust(
    "trust",
    `${laptop} port=22\n${web}\n${stranger} example.com\n${web.slice(0, -1)}`,
  );
  assert.deepEqual(
    trust.entries.map(({ id }) => id),
    [web],
  );
  assert.match(
    trust.problems.join("\n"),
    /^trust:1: .*"port=22"\ntrust:3: .*"example.com"\ntrust:4: .*cut short/,
  );
});

test("a name in a legacy code page is refused with the cause", (t) => {
  const { problems } = readTrust(fileWith(t, Buffer.from(`# é\n${web} name=café`, "latin1")));
  assert.match(problems.join(), /^\S+trust:2: .*save the file as UTF-8$/);
});

test("a later version is neither read nor rewritten", async (t) => {
  const file = fileWith(t, `version 2\n${web}\n`);
  assert.throws(() => readTrust(file), /trust:1: this quicify reads version 1, not "2"/);
  await assert.rejects(addTrust(file, parseEntry(laptop)), /reads version 1/);
  assert.equal(fs.readFileSync(file, "utf8"), `version 2\n${web}\n`);
});

test("edits keep comments, bad lines, limits, the mode and a link", async (t) => {
  const target = fileWith(t, `${SAMPLE}not an entry\n`);
  fs.chmodSync(target, 0o640);
  const file = `${target}-link`;
  fs.symlinkSync(target, file);
  await addTrust(file, parseEntry(`${web} 192.0.2.0/24 198.51.100.1`));
  await addTrust(file, parseEntry(`${laptop} name=laptop`));
  await assert.rejects(addTrust(file, parseEntry(`${stranger} name=web`)), /another identity is named web/);
  await assert.rejects(removeTrust(file, ["web", "nobody"]), /no identity or name "nobody"/);
  const edited = SAMPLE.replace("DB8:0::7", "db8::7 198.51.100.1").replace("ports", "name=laptop ports");
  assert.equal(fs.readFileSync(target, "utf8"), `${edited}not an entry\n`);
  await removeTrust(file, ["web", laptop]);
  assert.equal(fs.readFileSync(target, "utf8"), "# Ours\nversion 1\nnot an entry\n");
  assert.equal(fs.statSync(target).mode & 0o777, 0o640);
});

test("concurrent writers lose nothing", async (t) => {
  const file = path.join(tempFolder(t), "new/trust");
  const batches = Array.from({ length: 4 }, () => Array.from({ length: 10 }, newId));
  const writer = `const { addTrust } = await import("${import.meta.resolve("#server/trust/trust-file")}");
    const [file, ...ids] = process.argv.slice(1);
    await Promise.all(ids.map((id) => addTrust(file, { id, addresses: [] })));`;
  await Promise.all(
    batches.map((ids) => run(t, [process.execPath, "--input-type=module", "-e", writer, file, ...ids])),
  );
  assert.deepEqual(
    readTrust(file)
      .entries.map(({ id }) => id)
      .sort(),
    batches.flat().sort(),
  );
});

test("a follower sees a change at its next look, is told without looking, and fails closed", async (t) => {
  const file = path.join(tempFolder(t), "trust");
  let told;
  const follower = new TrustFile(file, (trust) => {
    told = trust;
  });
  atEnd(t, () => follower.close());
  assert.equal(follower.current().mayConnect(web, 1), false);
  await addTrust(file, parseEntry(web));
  assert.equal(follower.current().mayConnect(web, 1), true);
  fs.appendFileSync(file, "version 9\n");
  await until(() => told?.problems.length === 1, "the change to be noticed");
  assert.deepEqual(told.entries, []);
});

property(
  "one wrong digit in an identity shows",
  [fc.integer({ min: 5, max: 57 }), fc.nat(35)],
  (at, value) => {
    const typed = web.slice(0, at) + value.toString(36) + web.slice(at + 1);
    if (typed === web) assert.equal(parseId(typed), web);
    else assert.throws(() => parseId(typed), /mistyped/);
  },
);

property(
  "what a damaged file grants reads back the same",
  [mutated(fc.constant(Buffer.from(SAMPLE.slice(17))))],
  (bytes) => {
    const trust = parseTrust("trust", Buffer.from(bytes).toString());
    for (const entry of trust.entries) assert.deepEqual(parseEntry(formatEntry(entry)), entry);
    assert.equal(trust.mayAnswer(laptop, "198.51.100.1"), false);
    assert.doesNotMatch(trust.problems.join(""), /\p{Cc}/u);
  },
);
