import { toggle } from "../../server/config/flags.js";
import { SERVER_FLAGS } from "../../server/config/settings.js";
import { columns } from "../columns.js";
import { defineCommand } from "../command.js";
import type { Finding } from "../doctor/finding.js";
import { homeChecks } from "../doctor/home.js";
import { machineChecks } from "../doctor/machine.js";

const { config, cert, key, ca } = SERVER_FLAGS;

export default defineCommand({
  summary: "Check this machine and your files, and say how to fix what is wrong",
  description: "A warning costs speed or a feature. The exit status is 1 if any check fails.",
  flags: { config, cert, key, ca, json: toggle("Print JSON") },
  examples: [
    ["quicify doctor", "Check the kernel, limits, configuration, keys and trust file"],
    ["quicify doctor -c host.crt -k host.key", "Check a certificate before a server uses it"],
  ],
  async run({ flags, given }) {
    const findings: ({ check: string } & Finding)[] = [];
    for (const [check, perform] of Object.entries({ ...machineChecks(), ...(await homeChecks(given)) })) {
      findings.push(...[await perform()].flat().map((finding) => ({ check, ...finding })));
    }
    const rows = findings.flatMap((finding) => [
      [finding.status, finding.check, finding.says],
      ...(finding.status === "ok" ? [] : [["", "", `fix: ${finding.mend}`]]),
    ]);
    console.log(flags.json ? JSON.stringify({ version: 1, findings }, null, 2) : columns(rows));
    return findings.some(({ status }) => status === "fail") ? 1 : 0;
  },
});
