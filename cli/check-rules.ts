import { spawnSync } from "node:child_process";
import { UserError } from "../server/home/errors.js";
import { findHome } from "../server/home/paths.js";
import { readTextIfPresent } from "../server/home/read.js";
import { runSettings } from "../server/home/settings.js";
import { nativePath } from "../src/addon/load.js";
import { printable } from "../src/text.js";

const LAUNCHER_FAILED = 125;

/**
 * Checks the settings of `run`. Only the hook parses rules, so this gives the launcher a program that cannot
 * exist, which it looks for after reading them and before starting anything.
 */
export async function checkRunSettings(chosen: string | undefined): Promise<void> {
  const { only, except, quicPort, protocol } = await runSettings(chosen ? { config: [chosen] } : {});
  const rules = [...only, ...except, ...quicPort];
  if (rules.length + protocol.length === 0) return;
  const words = [...(chosen ? ["--config", chosen] : []), "--", ""];
  const { status, stderr } = spawnSync(nativePath("quicify-launch"), words, { encoding: "utf8" });
  if (status !== LAUNCHER_FAILED) return;

  const cause = stderr.replace(/^quicify: (--)?/, "").trim();
  const file = chosen ?? findHome().config;
  const named = rules.filter((rule) => cause.includes(` ${rule}: `) || cause.includes(`"${rule}"`));
  const lines = readTextIfPresent(file)?.split("\n") ?? [];
  const line =
    lines.findIndex((text) => named.some((rule) => text.replaceAll("'", '"').includes(`"${rule}"`))) + 1;
  throw new UserError(line > 0 ? `${printable(file)}:${line}: ${cause}` : cause);
}
