// Runs every property test on new inputs for a set time each. See docs/testing.md.
import { spawnSync } from "node:child_process";
import { randomInt } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { parseArgs } from "node:util";

function readArguments() {
  try {
    const options = { seconds: { type: "string" }, seed: { type: "string" } };
    const { values, positionals } = parseArgs({ options, allowPositionals: true });
    for (const [name, text] of Object.entries(values)) {
      if (!/^[1-9]\d{0,8}$/.test(text))
        throw new Error(`--${name} must be a whole number from 1 to 999999999`);
    }
    return { seconds: 10, seed: randomInt(2, 1e9), ...values, named: positionals };
  } catch (error) {
    console.error(`${error.message}\nUsage: npm run fuzz -- [--seconds N] [--seed N] [TEST_FILE]...`);
    process.exit(2);
  }
}

function filesWithProperties() {
  const root = path.join(import.meta.dirname, "../test");
  return fs
    .readdirSync(root, { recursive: true })
    .filter((name) => name.endsWith(".test.js"))
    .map((name) => path.join(root, name))
    .filter((file) => fs.readFileSync(file, "utf8").includes("support/property.js"))
    .sort();
}

const { seconds, seed, named } = readArguments();
const files = named.length > 0 ? named : filesWithProperties();

console.log(`Fuzzing each property for ${seconds} s with --seed ${seed}`);
const { status } = spawnSync(
  process.execPath,
  ["--test", "--test-reporter=spec", "--test-name-pattern=^property: ", ...files],
  { stdio: "inherit", env: { ...process.env, FUZZ_SEED: seed, FUZZ_SECONDS: seconds } },
);
process.exitCode = status ?? 1;
