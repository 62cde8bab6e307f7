import fs from "node:fs";
import { toggle } from "../../server/config/flags.js";
import { findHome } from "../../server/config/paths.js";
import { SERVER_FLAGS, serverSettings } from "../../server/config/settings.js";
import { writeAtomically } from "../../server/config/write.js";
import { USAGE, UserError } from "../../server/errors.js";
import { loadIdentity } from "../../server/trust/identity.js";
import { defineCommand } from "../command.js";

const { config, cert, key, signer } = SERVER_FLAGS;

async function replaceKey(): Promise<void> {
  const home = findHome();
  const old = fs.existsSync(home.identity) ? await loadIdentity(home).catch(() => undefined) : undefined;
  const { makeIdentity } = await import("../../server/trust/self-signed.js");
  writeAtomically(home.identity, await makeIdentity());
  const { id } = await loadIdentity(home);
  console.log(id);
  console.error(`Run on each peer: quicify trust replace ${old?.id ?? "NAME"} ${id}`);
}

export default defineCommand({
  summary: "Print this host's public identity",
  description: "The first call makes it. Other hosts pass it to `quicify trust add`.",
  flags: { config, cert, key, signer, new: toggle("Replace the home's key with a new one") },
  examples: [
    ["quicify id", "Print the word that other hosts trust"],
    ["quicify id -c host.crt -k host.key", "The same for a server that runs with its own certificate"],
    ["quicify id --new", "Replace the key, and print the command for each peer"],
  ],
  async run({ flags, given }) {
    const settings = await serverSettings(given);
    if (!flags.new) return console.log((await loadIdentity(findHome(), settings)).id);
    if (settings.cert || settings.key || settings.signer !== "key") {
      throw new UserError("--new replaces the home's own key, but cert, key or signer names another", USAGE);
    }
    return replaceKey();
  },
});
