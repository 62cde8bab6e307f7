// Runs every property test on new inputs for a set time each. See docs/testing.md.
import { spawnSync } from "node:child_process";
import { randomInt } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { Command, InvalidArgumentError } from "commander";

function wholeNumber(text) {
  if (!/^[1-9]\d{0,8}$/.test(text))
    throw new InvalidArgumentError("Give a whole number from 1 to 999999999.");
  return Number(text);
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

const command = new Command("npm run fuzz --")
  .argument("[files...]", "test files; by default, all that hold a property")
  .option("--seconds <n>", "how long to run each property", wholeNumber, 10)
  .option("--seed <n>", "replay this seed; by default, a new one", wholeNumber)
  .parse();
const { seconds, seed = randomInt(2, 1e9) } = command.opts();
const files = command.args.length > 0 ? command.args : filesWithProperties();

console.log(`Fuzzing each property for ${seconds} s with --seed ${seed}`);
const { status } = spawnSync(
  process.execPath,
  ["--test", "--test-reporter=spec", "--test-name-pattern=^property: ", ...files],
  { stdio: "inherit", env: { ...process.env, FUZZ_SEED: seed, FUZZ_SECONDS: seconds } },
);
process.exitCode = status ?? 1;
