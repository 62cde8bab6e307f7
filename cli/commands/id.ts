import { findHome } from "../../server/config/paths.js";
import { SERVER_FLAGS, serverSettings } from "../../server/config/settings.js";
import { loadIdentity } from "../../server/trust/identity.js";
import { defineCommand } from "../command.js";

const { config, cert, key, signer } = SERVER_FLAGS;

export default defineCommand({
  summary: "Print this host's public identity",
  description: "The first call makes it. Other hosts pass it to `quicify trust add`.",
  flags: { config, cert, key, signer },
  examples: [
    ["quicify id", "Print the word that other hosts trust"],
    ["quicify id -c host.crt -k host.key", "The same for a server that runs with its own certificate"],
  ],
  async run({ given }) {
    console.log((await loadIdentity(findHome(), await serverSettings(given))).id);
  },
});
