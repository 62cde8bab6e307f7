import assert from "node:assert/strict";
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
  },
);
