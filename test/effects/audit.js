// Proves witnesses. In a copy of the built tree, a flag is parsed as ever and then ignored. Its witness must pass
// there before that change, and fail after it.
//
//   node test/effects/audit.js                            proves every witness again, and looks for the missing
//   node test/effects/audit.js 'server --retry' [FILE [WORDS OF A TITLE]]
//                                                         finds one for a flag; or for all that begin so
import { execFileSync, spawnSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { flagName } from "#server/config/flags";
import { ROOT } from "../support/processes.js";
import { EXCUSES } from "./excuses.js";
import { everyFlag } from "./inventory.js";
import { mayWitness, readWitnesses, testsIn, WITNESS_FILE } from "./witnesses.js";

const MAX_CANDIDATES = 6;
const PATIENCE = 300_000;
/** A test that an ignored flag leaves waiting has failed once it takes this long, and four times its usual time. */
const LEAST_PATIENCE = 15_000;

execFileSync(path.join(ROOT, "scripts/setup.sh"));
const copy = fs.mkdtempSync(path.join(os.tmpdir(), "quicify-audit-"));
process.on("exit", () => fs.rmSync(copy, { recursive: true, force: true }));
fs.chmodSync(copy, 0o755);
// The times are kept, so that nothing is built again.
execFileSync(
  "cp",
  ["-a", ...fs.readdirSync(ROOT).filter((name) => ![".git", "node_modules"].includes(name)), copy],
  { cwd: ROOT },
);
fs.symlinkSync(path.join(ROOT, "node_modules"), path.join(copy, "node_modules"));
const reader = path.join(copy, "dist/server/config/flags.js");
const original = fs.readFileSync(reader, "utf8");

function ignore(entry) {
  const ignoring = `${original.replace("export function readValues(", "function readAll(")}
    export function readValues(table, given) {
      const [key, flag] = ${JSON.stringify([entry?.key, JSON.stringify(entry?.flag)])};
      const values = readAll(table, given);
      return JSON.stringify(table[key]) === flag ? { ...values, [key]: table[key].read([]) } : values;
    }`;
  fs.writeFileSync(reader, entry ? ignoring : original);
}

function passes([file, title], ignored, timeout = PATIENCE) {
  ignore(ignored);
  const pattern = title
    .split(/\$\{[^}]*\}/)
    .map((part) => part.replace(/\\(.)/g, "$1").replace(/[^\w ]/g, "\\$&"))
    .join(".*");
  const argv = [`--test-name-pattern=^${pattern}$`, file];
  return spawnSync(process.execPath, argv, { cwd: copy, stdio: "ignore", timeout }).status === 0;
}

/** How long each test takes with nothing ignored; undefined if it fails even so. */
const usual = new Map();
function proves(witness, entry) {
  const started = performance.now();
  if (!usual.has(`${witness}`))
    usual.set(`${witness}`, passes(witness) ? performance.now() - started : undefined);
  const time = usual.get(`${witness}`);
  return time !== undefined && !passes(witness, entry, Math.round(Math.max(LEAST_PATIENCE, 4 * time)));
}

/** The tests that name the flag, the likeliest first. In a file that was asked for, the others too. */
function candidates({ name, key, flag }, wanted) {
  const mention = new RegExp(
    `--${flagName(key)}(?![\\w-])|\\b${key}:${flag.short ? `|["' ]-${flag.short}\\b` : ""}`,
  );
  const [command] = name.split(" ");
  const all = fs.readdirSync(path.join(ROOT, "test"), { recursive: true }).map((file) => `test/${file}`);
  const files = wanted ? [wanted] : all.filter((file) => file.endsWith(".test.js"));
  const tests = files.flatMap((file) =>
    testsIn(file).map(({ title, source }) => {
      const near =
        file.includes(command) || source.includes(`"${command}"`) || title.startsWith(`${command} `);
      const rank = mention.test(source)
        ? 1 + 2 * near + 4 * mention.test(title) + source.includes(`--${flagName(key)}`)
        : 0;
      return {
        witness: [file, title],
        rank: rank + 8 * (title.includes(`${command} --`) && mention.test(title)),
      };
    }),
  );
  const ranked = tests
    .filter(({ rank, witness }) => (wanted || rank > 0) && mayWitness(name, witness))
    .sort((a, b) => b.rank - a.rank);
  return ranked.slice(0, wanted ? undefined : MAX_CANDIDATES).map(({ witness }) => witness);
}

const [wanted = "", file, words = ""] = process.argv.slice(2);
const flags = await everyFlag();
const chosen = flags.has(wanted)
  ? [flags.get(wanted)]
  : [...flags.values()].filter(({ name }) => name.startsWith(wanted));
if (chosen.length === 0) throw new Error(`no flag begins with "${wanted}"`);
for (const entry of chosen.filter(({ name }) => !EXCUSES[name])) {
  const before = readWitnesses()[entry.name];
  const known =
    before && mayWitness(entry.name, before) && testsIn(before[0]).some(({ title }) => title === before[1])
      ? [before]
      : [];
  const others = candidates(entry, file).filter(([, title]) => title.includes(words));
  const witness = (file ? [...others, ...known] : [...known, ...others]).find((one) => proves(one, entry));
  console.log(`${entry.name}: ${witness?.join(": ") ?? "NO TEST FAILS WITHOUT IT"}`);
  if (!witness) process.exitCode = 1;
  const lines = Object.entries({ ...readWitnesses(), [entry.name]: witness }).filter(([, found]) => found);
  const text = lines
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([name, found]) => `  ${JSON.stringify(name)}: ${JSON.stringify(found)}`);
  fs.writeFileSync(WITNESS_FILE, `{\n${text.join(",\n")}\n}\n`);
}
