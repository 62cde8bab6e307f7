// Building programs as a user would, with the flags of `quicify cflags`.
import fs from "node:fs";
import path from "node:path";
import { authority, selfSigned } from "../support/certificates.js";
import { QUICIFY, run, servingHost, tempFolder } from "../support/processes.js";

export const GNUTLS = "/usr/include/gnutls/abstract.h";
export const source = (name) => path.join(import.meta.dirname, "programs", name);

const printedFlags = new Map();

export async function build(t, sources, { gnutls = false } = {}) {
  if (!printedFlags.has(gnutls))
    printedFlags.set(gnutls, run(t, [QUICIFY, "cflags", ...(gnutls ? ["--gnutls"] : [])]));
  const { stdout: flags } = await printedFlags.get(gnutls);
  const output = path.join(tempFolder(t), "program");
  const script = `cc -Wall -Wextra -Werror -D_GNU_SOURCE -pthread "$@" ${flags}`;
  await run(t, ["sh", "-c", script, "sh", "-o", output, ...sources]);
  return output;
}

/** A host whose server has --ca, and a folder of key files. `issued` is under that authority, and `stranger` not. */
export async function hostWithKeys(t, { flags = [], ...options } = {}) {
  const folder = tempFolder(t);
  const ca = authority({ type: "p256" });
  const issued = ca.issue({ type: "p256", names: ["server.test", "127.0.0.1"] });
  const stranger = selfSigned({ type: "p256", names: ["server.test"] });
  const files = {
    "ca.crt": ca.cert,
    "issued.crt": issued.cert,
    "issued.key": issued.key,
    "stranger.crt": stranger.cert,
    "stranger.key": stranger.key,
    "server.psk": `first:${"01".repeat(32)}\r\n\r\nsecond:${"AB".repeat(16)}`,
    "client.psk": `second:${"ab".repeat(16)}\n`,
    "wrong.psk": `second:${"cd".repeat(16)}\n`,
  };
  for (const [name, content] of Object.entries(files)) fs.writeFileSync(path.join(folder, name), content);
  const file = (name) => path.join(folder, name);
  const host = await servingHost(t, { flags: ["--ca", file("ca.crt"), ...flags], ...options });
  return { host, folder, file, issued };
}
