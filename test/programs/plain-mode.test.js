// `--alpn` joins a TCP program to a QUIC stack that knows nothing of the bridge.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { authority, writeIdentity } from "../support/certificates.js";
import { ECHO } from "../support/echo.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import { servingHost } from "../support/processes.js";
import { QUIC_GO, quicGoPeer, quicGoServer } from "../support/quic-go.js";

test(
  "hooked programs talk to quic-go, in both roles",
  needsNamespaces("nc", "/usr/bin/python3", ...QUIC_GO),
  async (t) => {
    const root = authority();
    const netns = await namespace(t);
    const trust = ["--ca", writeIdentity(t, root).certFile, "--allow-anyone", "7"];
    const machine = await servingHost(t, { netns, flags: trust });
    const flags = ["--alpn", "test"];

    const port = await quicGoServer(t, root.issue(), { enter: netns.enter });
    const input = randomBytes(1 << 20).toString("hex");
    assert.ok((await machine.run(["nc", "-N", "127.0.0.1", port], { input, flags })).stdout === input);
    assert.match(
      (await machine.quicify(["ping", ...flags, ...trust.slice(0, 2), `localhost:${port}`])).stdout,
      /: ok/,
    );

    for (const open of [7, 8]) await machine.start([...ECHO, "serve", open], { flags }).waitFor(/listening/);
    const client = async (to) => {
      const argv = [await quicGoPeer(t), "-connect", `127.0.0.1:${to}`, "-size", 2 << 20, "-connections", 2];
      return (await netns.run(argv, { check: false })).status;
    };
    assert.equal(await client(7), 0);
    assert.notEqual(await client(8), 0, "a client without a certificate is let in only where anyone is");
    netns.assertNoTcp();
  },
);
