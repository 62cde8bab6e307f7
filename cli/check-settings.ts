// The checks that settings get only when they are used, made ahead of that.
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import { findHome } from "../server/config/paths.js";
import { decodeText, readBytes, readTextIfPresent } from "../server/config/read.js";
import { checkAuthorityFlags, runSettings, type ServerSettings } from "../server/config/settings.js";
import { uidOf } from "../server/config/users.js";
import { UserError } from "../server/errors.js";
import { loadIdentity, loadSecret, ownDatesFault } from "../server/trust/identity.js";
import { SharedKeys } from "../server/trust/psk-file.js";
import { nativePath, printable } from "../src/core.js";

const LAUNCHER_FAILED = 125;

/**
 * Checks the settings of `run`. Only the hook parses rules, so this gives the launcher a program that cannot
 * exist, which it looks for after reading them and before starting anything.
 */
async function checkRules(chosen: string | undefined): Promise<void> {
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

/** All but the identity and the authorities. */
export async function checkOtherSettings(settings: ServerSettings): Promise<void> {
  for (const user of settings.allowUser) uidOf(user);
  checkAuthorityFlags(settings);
  if (settings.psk) new SharedKeys(settings.psk, decodeText(readBytes(settings.psk)));
  await checkRules(settings.config);
}

/** Reads every file that the settings name, and makes none. */
export async function checkSettings(settings: ServerSettings): Promise<void> {
  const home = findHome();
  const isNamed = settings.cert || settings.key || settings.signer !== "key";
  const identity = isNamed || fs.existsSync(home.identity) ? await loadIdentity(home, settings) : undefined;
  if (settings.secret) loadSecret(home, settings.secret);
  const { Authority } = await import("../server/trust/authority.js");
  const authority = await Authority.load(settings, readBytes);
  const outOfDate = (identity && ownDatesFault(identity)) ?? authority?.datesFault();
  if (outOfDate) throw new UserError(`${outOfDate}; renew it, or correct the clock`);
  await checkOtherSettings(settings);
}
