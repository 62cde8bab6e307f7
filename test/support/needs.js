import { spawnSync } from "node:child_process";
import fs from "node:fs";

function present(need) {
  if (need === "root") return process.getuid() === 0;
  if (need.startsWith("/")) return fs.existsSync(need);
  return spawnSync("sh", ["-c", 'command -v "$0"', need]).status === 0;
}

/**
 * Options for a test that needs programs, files (absolute paths) or "root". What is missing skips the test
 * with the reason, and fails it in CI.
 */
export function needs(...wanted) {
  const missing = wanted.filter((need) => !present(need));
  if (missing.length === 0) return {};
  if (process.env.CI) throw new Error(`this test needs ${missing.join(", ")}`);
  return { skip: `needs ${missing.join(", ")}` };
}
