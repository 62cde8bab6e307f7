// For each flag, the file and the title of a test that fails when the flag is ignored. audit.js writes the list.
import fs from "node:fs";
import path from "node:path";
import { ROOT } from "../support/processes.js";

export const WITNESS_FILE = path.join(ROOT, "test/effects/witnesses.json");
export const readWitnesses = () => JSON.parse(fs.readFileSync(WITNESS_FILE, "utf8"));

/** These tests see a flag's value arrive, which is no effect. */
const ONLY_READ_FLAGS = /^test\/(server\/config\/|launch\/plan\.|effects\/effects\.|structure\.)/;

export const mayWitness = (name, [file, title]) =>
  !ONLY_READ_FLAGS.test(file) &&
  !title.startsWith("every flag reaches the hook") &&
  (name.startsWith("lab ") || file !== "test/lab/scenarios.test.js");

/** Each test's title as the source has it, and the source from there to the next. */
export function testsIn(file) {
  if (!fs.existsSync(path.join(ROOT, file))) return [];
  const source = fs.readFileSync(path.join(ROOT, file), "utf8");
  const starts = [...source.matchAll(/^ *test\(\s*(["'`])(.*?)\1,/gm)];
  return starts.map(({ 2: title, index }, at) => ({
    title,
    source: source.slice(index, starts[at + 1]?.index),
  }));
}
