import assert from "node:assert/strict";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { test } from "node:test";
import { formatEntry } from "#server/trust/entry";
import { readTrust } from "#server/trust/trust-file";
import { linkedNamespaces, needsNamespaces } from "../support/netns.js";
import { host, QUICIFY } from "../support/processes.js";
import { startSshd } from "../support/sshd.js";

const trusted = ({ home }) => readTrust(path.join(home, "trust")).entries.map(formatEntry);

test(
  "pair makes two hosts trust each other over SSH",
  needsNamespaces("ssh", "/usr/sbin/sshd"),
  async (t) => {
    const [here, there] = (await linkedNamespaces(t)).map((netns) => host(t, { netns }));
    const PATH = `${path.dirname(QUICIFY)}:${process.env.PATH}`;
    const ssh = await startSshd(t, there.netns, { QUICIFY_HOME: there.home, HOME: there.home, PATH });
    const pair = (...args) => here.quicify(["pair", "-e", ssh, ...args], { check: false });

    const missing = await pair("root@10.0.0.2", "--remote-command", "/no/quicify");
    assert.match(missing.stderr, /quicify was not found on root@10.0.0.2; install it there/);
    assert.match((await pair("root@10.0.0.2", "-p", "1")).stderr, /there is no flag "-p"/);
    assert.match(
      (await pair("ssh://10.0.0.2:1")).stderr,
      /refused[\s\S]*SSH to .* failed; nothing changed here/,
    );
    assert.deepEqual([trusted(here), trusted(there)], [[], []]);

    assert.equal((await pair("root@10.0.0.2", "--remote-ports", "7000")).status, 0);
    assert.equal((await pair("root@fd00:0::2")).status, 0);
    assert.deepEqual(trusted(here), [`${await there.id()} name=10.0.0.2 10.0.0.2 fd00::2`]);
    assert.deepEqual(trusted(there), [
      `${await here.id()} name=${os.hostname()} ports=7000 10.0.0.1 fd00::1`,
    ]);

    fs.rmSync(path.join(here.home, "trust"));
    assert.equal((await pair("root@10.0.0.2", "--name", "db", "--address", "192.0.2.9")).status, 0);
    assert.deepEqual(trusted(here), [`${await there.id()} name=db 192.0.2.9`]);
  },
);

test(
  "pair records the name that was typed and no jump host, and a new key keeps the old one's limits",
  needsNamespaces("ssh", "/usr/sbin/sshd"),
  async (t) => {
    const [here, there] = (await linkedNamespaces(t)).map((netns) => host(t, { netns }));
    const PATH = `${path.dirname(QUICIFY)}:${process.env.PATH}`;
    const ssh = await startSshd(t, there.netns, { QUICIFY_HOME: there.home, HOME: there.home, PATH });
    const hosts = path.join(here.home, "hosts");
    fs.writeFileSync(hosts, "10.0.0.2 db.example\n");
    const script = 'mount --bind "$0" /etc/hosts && exec "$@"';
    // The far host is its own jump host, so SSH comes from its address.
    const jump = `${ssh} -o 'ProxyCommand=${ssh} -W 10.0.0.2:22 root@10.0.0.2'`;
    const pair = (...args) =>
      here.netns.run(
        ["unshare", "--mount", "sh", "-c", script, hosts, QUICIFY, "pair", "-e", jump, ...args],
        {
          env: { QUICIFY_HOME: here.home },
        },
      );

    await pair("root@db.example", "--remote-ports", "7000", "--ports", "none");
    assert.deepEqual(trusted(here), [`${await there.id()} name=db.example ports=none db.example`]);
    assert.deepEqual(trusted(there), [`${await here.id()} name=${os.hostname()} ports=7000`]);

    fs.rmSync(path.join(here.home, "identity.pem"));
    const { stderr } = await pair("root@db.example");
    assert.equal(trusted(there)[1], `${await here.id()} name=${os.hostname()}-2 ports=7000`);
    await there.quicify(/`quicify (trust replace .*?)`/.exec(stderr)[1].split(" "));
    assert.deepEqual(trusted(there), [`${await here.id()} name=${os.hostname()} ports=7000`]);

    fs.rmSync(path.join(there.home, "identity.pem"));
    const { stdout } = await pair("root@db.example", "--remote-ports", "any");
    await here.quicify(/`quicify (trust remove .*?)`/.exec(stdout)[1].split(" "));
    assert.deepEqual(trusted(here), [`${await there.id()} name=db.example-2 ports=none db.example`]);
    assert.deepEqual(trusted(there), [`${await here.id()} name=${os.hostname()}`]);
  },
);

test("an offer or an answer names a key, and cannot enrol all the holders of a certificate name", async (t) => {
  const there = host(t);
  const input = "quicify-pair/1 dns:db.example\n";
  assert.equal((await there.quicify(["pair", "--answer", "."], { input, check: false })).status, 2);
  assert.deepEqual(trusted(there), []);
});
