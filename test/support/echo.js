// Hooked echo servers and clients, for tests that act while bytes are flowing.
import assert from "node:assert/strict";
import path from "node:path";
import { findHome } from "#server/config/paths";
import { loadIdentity } from "#server/trust/identity";
import { addTrust } from "#server/trust/trust-edits";
import { linkedNamespaces } from "./netns.js";
import { host, ROOT } from "./processes.js";

export const ECHO = ["/usr/bin/python3", "-S", path.join(ROOT, "test/support/echo.py")];

export async function echoServer(machine, port) {
  const server = machine.start([...ECHO, "serve", port]);
  await server.waitFor(/listening/);
  return server;
}

/** Resolves once bytes come back. `finish` ends the transfer and asserts that its checksum held. */
export async function transfer(machine, address, port) {
  const client = machine.start([...ECHO, "stream", address, port]);
  await client.waitFor(/flowing/);
  return Object.assign(client, {
    async finish() {
      client.child.stdin.end();
      assert.match((await client.exited).stdout, /^intact [1-9]/m, client.describe());
    },
  });
}

/** As `trust add`, without the cost of starting the CLI. */
async function admit(machine, peer, name, addresses) {
  const [ours, theirs] = [machine, peer].map(({ home }) => findHome({ QUICIFY_HOME: home }));
  await addTrust(ours.trust, { id: (await loadIdentity(theirs)).id, name, addresses });
}

/** Two serving hosts that trust each other: `near` at 10.0.0.1, and `far` at 10.0.0.2. */
export async function pairedHosts(t, { nearFlags, farFlags } = {}) {
  const [nearNet, farNet] = await linkedNamespaces(t);
  const [near, far] = [host(t, { netns: nearNet }), host(t, { netns: farNet })];
  await Promise.all([near.startServer(nearFlags), far.startServer(farFlags)]);
  await Promise.all([admit(near, far, "far", ["10.0.0.2"]), admit(far, near, "near", [])]);
  return { near, far };
}

export async function statusOf(machine) {
  return JSON.parse((await machine.quicify(["status", "-u", machine.socket, "--json"])).stdout);
}
