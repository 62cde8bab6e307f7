import { spawnSync } from "node:child_process";
import { quoted, UserError } from "../errors.js";

/** Node cannot look a user up by name, and `id` asks every source that the system does. */
export function uidOf(user: string): number {
  const digits = /^\d+$/.test(user) ? user : spawnSync("id", ["-u", "--", user], { encoding: "utf8" }).stdout;
  if (/^\d{1,10}\s*$/.test(digits ?? "") && Number(digits) < 2 ** 32 - 1) return Number(digits);
  throw new UserError(`--allow-user: there is no user ${quoted(user)}`);
}
