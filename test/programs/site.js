// A test of real programs at real work, in a namespace whose TCP counter must stay at zero.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { hostOf, NOBODY } from "../launch/users.js";
import { needsNamespaces } from "../support/netns.js";
import { tempFolder } from "../support/processes.js";

export const CURL = ["curl", "-sSf", "--noproxy", "*"];

/** The server, the programs and `folder` are `user`'s. */
export function program(name, tools, work, user = "root") {
  test(user === "root" ? name : `${name}, as an ordinary user`, needsNamespaces(...tools), async (t) => {
    const machine = await hostOf(t, user);
    const { netns } = machine;
    const folder = tempFolder(t);
    fs.chmodSync(folder, 0o755);
    if (user !== "root") fs.chownSync(folder, NOBODY, NOBODY);
    const file = (relative, content) => {
      const whole = path.join(folder, relative);
      if (content === undefined) return whole;
      fs.mkdirSync(path.dirname(whole), { recursive: true });
      fs.writeFileSync(whole, content);
      return whole;
    };
    const output = async (argv, options) => (await machine.run(argv, options)).stdout;
    await work({ t, netns, machine, folder, file, output, user });
    netns.assertNoTcp();
    assert.doesNotMatch(machine.server.stderr, /"level":"error"/);
  });
}
