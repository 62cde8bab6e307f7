// A far host that is out of descriptors.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ECHO, echoServer } from "../../support/echo.js";
import { namespace, needsNamespaces } from "../../support/netns.js";
import { QUICIFY, servingHost } from "../../support/processes.js";

test(
  "neither a server nor a forward then lets a client fall back",
  needsNamespaces("/usr/bin/python3", "prlimit"),
  async (t) => {
    const netns = await namespace(t);
    const machine = await servingHost(t, { netns });
    const other = `${machine.socket}2`;
    const [near, forward] = [
      ["server", "-u", other],
      ["forward", "from-quic", 8, 9],
    ].map((words) => machine.startQuicify(words));
    await Promise.all([near.waitFor(/"serving"/), forward.waitFor(/"forwarding"/), echoServer(machine, 7)]);
    for (const [port, { pid }] of [
      [7, machine.server],
      [8, forward],
    ]) {
      await netns.run(["prlimit", "--pid", pid, "--nofile=8:"]);
      const client = [
        QUICIFY,
        "run",
        "-u",
        other,
        "--fallback",
        "tcp",
        "--",
        ...ECHO,
        "stream",
        "127.0.0.1",
        port,
      ];
      const { stdout } = await netns.run(["env", `QUICIFY_HOME=${machine.home}`, ...client], {
        check: false,
      });
      assert.equal(stdout, "client: ECONNREFUSED\n");
      await near.waitFor(new RegExp(`:${port} has a listener, but cannot take`));
    }
    netns.assertNoTcp();
  },
);
