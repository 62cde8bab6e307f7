import assert from "node:assert/strict";
import { test } from "node:test";
import { needsNamespaces } from "../support/netns.js";
import { QUICIFY, run } from "../support/processes.js";

test(
  "the part for HTTP/3 gets its requests through both proxies",
  needsNamespaces("/usr/sbin/nginx", "caddy", "gtlsclient"),
  async (t) => {
    const { stdout } = await run(t, [QUICIFY, "bench", "http3", "-r", "1", "-t", "0.1"]);
    t.diagnostic(stdout);
    for (const measure of ["requests for 1 KiB, a second", "download, Gbit/s"])
      assert.match(
        stdout,
        new RegExp(`^HTTP/3 ${measure} +quicify .* Caddy .* at least 1x +(met|MISSED)$`, "m"),
      );
  },
);
