import { formatConfig } from "../../server/config/config-file.js";
import type { Given } from "../../server/config/flags.js";
import { defaultSocket, findHome, serverLog } from "../../server/config/paths.js";
import { gatherSettings, SECTIONS, serverSettings } from "../../server/config/settings.js";
import { checkSettings } from "../check-settings.js";
import { columns } from "../columns.js";
import { defineCommand, type Group } from "../command.js";

const check = defineCommand({
  summary: "Check the configuration, and print every setting that results",
  description:
    "It also reads the keys and certificates that the settings name. The output is itself a configuration file, with each default as a comment.",
  operands: "[FILE]",
  flags: {},
  examples: [
    ["quicify config check", "Check the home's config.toml"],
    ["quicify config check new.toml", "Check a file before putting it in place"],
  ],
  async run({ operands }) {
    const chosen: Given = operands.length > 0 ? { config: operands } : {};
    await checkSettings(await serverSettings(chosen));
    const given = {
      server: await gatherSettings("server", chosen),
      run: await gatherSettings("run", chosen),
    };
    console.log(formatConfig(SECTIONS, given));
  },
});

const paths = defineCommand({
  summary: "Show where quicify keeps its files",
  flags: {},
  examples: [["quicify config paths", "Find the configuration, the trust file and the log"]],
  run() {
    const home = findHome();
    const { folder: _folder, ...files } = home;
    console.log(columns(Object.entries({ ...files, log: serverLog(home), socket: defaultSocket(home) })));
  },
});

export default {
  summary: "Check the configuration, or find its files",
  commands: { check, paths },
} satisfies Group;
