import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { test } from "node:test";
import { UserError } from "#server/errors";
import { asNetwork } from "#server/trust/addresses";
import { formatEntry, parseEntry } from "#server/trust/entry";
import { idOfKey, parseId } from "#server/trust/id";
import { parseTrust } from "#server/trust/trust";
import { addTrust, portChange, removeTrust, replaceTrust } from "#server/trust/trust-edits";
import { readTrust, TrustFile } from "#server/trust/trust-file";
import { movableClock } from "../../support/hubs.js";
import { needs } from "../../support/needs.js";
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
    ports.filter((port) => trust.find(laptop).mayConnect(port)),
    [22, 8000, 8100],
  );
  assert.deepEqual([trust.find(web).mayConnect(1), trust.find(stranger)], [true, undefined]);
  const hosts = ["192.0.2.255", "192.0.3.0", "2001:db8::7", "2001:db8::7%eth0", "2001:db8::8"];
  const named = ["192.0.2.255", "2001:db8::7", "2001:db8::7%eth0"];
  assert.deepEqual(
    hosts.filter((host) => trust.mayAnswer(web, host)),
    named,
  );
  assert.deepEqual(
    hosts.filter((host) => trust.addresses.covering(host).length > 0),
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
    `${laptop} port=22\n${web}\n${stranger} 192.0.2.300\n${web.slice(0, -1)}`,
  );
  assert.deepEqual(
    trust.entries.map(({ id }) => id),
    [web],
  );
  assert.match(
    trust.problems.join("\n"),
    /^trust:1: .*"port=22"\ntrust:3: .*"192.0.2.300"\ntrust:4: .*cut short/,
  );
});

test("a name in a legacy code page is refused with the cause", (t) => {
  const { problems } = readTrust(fileWith(t, Buffer.from(`# é\n${web} name=café`, "latin1")));
  assert.match(problems.join(), /^\S+trust:2: .*save the file as UTF-8$/);
});

test("a later version is neither read nor rewritten", async (t) => {
  const file = fileWith(t, `version 3\n${web}\n`);
  assert.throws(() => readTrust(file), /trust:1: this quicify reads versions 1 and 2, not "3"/);
  await assert.rejects(addTrust(file, parseEntry(laptop)), /reads versions 1 and 2/);
  assert.equal(fs.readFileSync(file, "utf8"), `version 3\n${web}\n`);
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
  const writer = `const { addTrust } = await import("${import.meta.resolve("#server/trust/trust-edits")}");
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
  assert.equal(follower.current().find(web), undefined);
  await addTrust(file, parseEntry(web));
  assert.equal(follower.current().find(web).mayConnect(1), true);
  fs.appendFileSync(file, "version 9\n");
  await until(() => told && follower.fault, "the change to be noticed");
  assert.match(follower.fault, /not "9"/);
});

test("a failed read changes nothing and is tried again; one that lasts admits no one, unless it is a shortage", (t) => {
  const pass = movableClock(t);
  const file = fileWith(t, web);
  const follower = new TrustFile(file);
  atEnd(t, () => follower.close());
  const state = () => [follower.current().entries.length, follower.fault !== undefined];
  const failing = (code) =>
    t.mock.method(fs, "openSync", () => {
      throw Object.assign(new Error(code), { code });
    }).mock;
  for (const [code, lasting] of [
    ["EMFILE", false],
    ["EACCES", true],
  ]) {
    const [count] = state();
    fs.appendFileSync(file, `\n${newId()}`);
    const mock = failing(code);
    assert.deepEqual(state(), [count, false], code);
    pass(60_000);
    assert.deepEqual(state(), [count, lasting], code);
    mock.restore();
    assert.deepEqual(state(), [count + 1, false], code);
  }
});

test("a file that cannot be read from the start admits no one", (t) => {
  const follower = new TrustFile(tempFolder(t));
  follower.close();
  assert.match(follower.fault, /it is a folder/);
  const link = path.join(follower.file, "trust");
  fs.symlinkSync("gone", link);
  assert.throws(() => readTrust(link), /no such file/);
});

test("two changes in the same instant are both seen", (t) => {
  const file = fileWith(t, web);
  const status = fs.statSync(file);
  t.mock.method(fs, "statSync", () => status);
  t.mock.method(Date, "now", () => status.ctimeMs);
  const follower = new TrustFile(file);
  follower.close();
  fs.writeFileSync(file, laptop);
  assert.equal(follower.current().find(web), undefined);
});

test("version 1 has no certificate names", () => {
  assert.match(
    parseTrust("trust", "version 1\ndns:db.example").problems[0],
    /trust:2: .* version line to say 2/,
  );
});

test("a trust file that is a pipe is refused, not waited for", needs("mkfifo"), async (t) => {
  const file = path.join(tempFolder(t), "trust");
  await run(t, ["mkfifo", file]);
  assert.throws(() => readTrust(file), /it is a pipe/);
});

test("a line is read as it was meant, or refused", () => {
  const read = (rest, who = web) => formatEntry(parseEntry(`${who} ${rest}`)).replace(`${web} `, "");
  assert.equal(
    read("DB.Example. bücher.example,_x ports=NONE"),
    "ports=none db.example xn--bcher-kva.example _x",
  );
  assert.equal(read("ports=any 192.0.2.7#old"), "192.0.2.7");
  assert.equal(read("name = 192.0.2.7 # ports=1"), "name=192.0.2.7");
  assert.equal(read("", "DNS:DB.example."), "dns:db.example");
  assert.equal(read("ports=1", "uri:spiffe://a/B?c=d,e"), "uri:spiffe://a/B?c=d,e ports=1");
  const slips = [
    ...["name=db#1 ports=22", "name=db#1", "192.0.2.7#x ports=22", "name= 192.0.2.7", "name= db.example"],
    ...["ports=22 80", "ports=22 80-90", "ports 22", "none", "ports=none,22", "ports=any ports=22", "ports="],
    ...[
      "192.0.2",
      "0x7f.1",
      "0x7f000001",
      "192.0.2.7x",
      "db.example:22",
      "db/24",
      "-db",
      "*.example",
      laptop,
    ],
  ];
  for (const rest of slips) assert.throws(() => read(rest), UserError, rest);
  for (const who of ["dns:*.example", "dns:", "dns:192.0.2.7", "uri:db", "uri:a://b/*", "uri:a://b#c"]) {
    assert.throws(() => read("", who), UserError, who);
  }
  assert.throws(() => parseTrust("trust", `version 1 ${web}`), /stand alone/);
  assert.throws(() => parseTrust("trust", "junk\n".repeat(1001)), /over 1000 lines .* trust:1:/);
});

test("ports are set, added to and lifted, and a new key takes over a whole entry", async (t) => {
  const file = fileWith(t, SAMPLE);
  const set = async (text) =>
    formatEntry(await addTrust(file, { id: laptop, addresses: [], ports: portChange.parse(text) })).slice(59);
  assert.equal(await set("+80"), "ports=22,80,8000-8100");
  assert.equal(await set("any"), "");
  assert.equal(await set("+80"), "");
  assert.equal(await set("none"), "ports=none");
  assert.equal(await set("+80"), "ports=80");
  await addTrust(file, parseEntry(`${web} ports=443`));
  await addTrust(file, parseEntry(stranger));
  await assert.rejects(replaceTrust(file, "web", web), /has that identity already/);
  await assert.rejects(
    replaceTrust(fileWith(t, `${web} name=a\n${laptop} name=a`), "a", stranger),
    /several peers/,
  );
  await replaceTrust(file, "web", stranger);
  assert.deepEqual(fs.readFileSync(file, "utf8").split("\n").slice(2), [
    `${stranger} name=web ports=443 192.0.2.0/24 2001:db8::7 # the shop`,
    `${laptop} ports=80`,
    "",
  ]);
});

test("no edit lifts the limit that a bad line was meant to be, or makes a file too large to read", async (t) => {
  const file = fileWith(t, `${web} ports=22x\n`);
  await assert.rejects(addTrust(file, parseEntry(`${web} 192.0.2.7`)), /trust:1: correct or delete/);
  await removeTrust(file, [web]);
  assert.deepEqual(readTrust(file).problems, []);
  fs.writeFileSync(file, `${web} `.padEnd(2 ** 24 - 9, "#"));
  await assert.rejects(addTrust(file, parseEntry(laptop)), /larger than 16 MiB/);
  assert.equal(readTrust(file).entries.length, 1);
});

property(
  "the index of addresses agrees with Node's BlockList",
  [
    fc.oneof(fc.tuple(fc.ipV4(), fc.ipV4(), fc.nat(32)), fc.tuple(fc.ipV6(), fc.ipV6(), fc.nat(128))),
    fc.boolean(),
  ],
  ([network, other, length], isSame) => {
    const [base, host] = [network, isSame ? network : other].map(asNetwork);
    fc.pre(net.isIP(base) === net.isIP(network) && net.isIP(host) === net.isIP(network));
    const family = `ipv${net.isIP(base)}`;
    const list = new net.BlockList();
    list.addSubnet(base, length, family);
    assert.equal(
      parseTrust("trust", `${web} ${base}/${length}`).mayAnswer(web, host),
      list.check(host, family),
    );
  },
);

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
