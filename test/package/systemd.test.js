import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { needs } from "../support/needs.js";
import { QUICIFY, ROOT, run, tempFolder } from "../support/processes.js";

test(
  "systemd accepts the unit, and a service under the drop-in",
  needs("root", "unshare", "systemd-analyze"),
  async (t) => {
    const folder = tempFolder(t);
    fs.cpSync(path.join(ROOT, "systemd/quicify.service"), path.join(folder, "quicify.service"));
    fs.cpSync(path.join(ROOT, "systemd/wrap-service.conf"), path.join(folder, "web.service.d/quicify.conf"));
    fs.writeFileSync(path.join(folder, "web.service"), "[Service]\nExecStart=/no/such/program\n");
    // The units go unchanged, so quicify must be where systemd looks: in a private /usr/local/sbin.
    const script = `mount -t tmpfs none /usr/local/sbin && ln -s "$0" /usr/local/sbin/quicify &&
    exec systemd-analyze verify ./quicify.service ./web.service`;
    const { stdout, stderr } = await run(t, ["unshare", "--mount", "sh", "-c", script, QUICIFY], {
      cwd: folder,
    });
    assert.equal(stdout + stderr, "");
  },
);
