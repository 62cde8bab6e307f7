import assert from "node:assert/strict";
import { test } from "node:test";
import { parseArguments, splitWords } from "#server/config/arguments";
import { list, option, readValues, toggle } from "#server/config/flags";
import * as kinds from "#server/config/kinds";
import { RUN_FLAGS, SERVER_FLAGS } from "#server/config/settings";
import { UserError } from "#server/errors";
import { fc, property } from "../../support/property.js";

const table = {
  verbose: toggle("", { short: "v" }),
  colour: toggle("", { default: "true" }),
  maxWait: option(kinds.duration(), "", { short: "w", default: "1s" }),
  open: list(kinds.ports, "", { bare: "1-65535" }),
};
const read = (line) => readValues(table, parseArguments(table, splitWords(line)).given);

test("each way to write a flag gives the same value", () => {
  for (const line of [
    "-v -w 5",
    "-vw5",
    "--no-verbose --verbose=true -w5",
    "--verbose=false --colour=true -vvw 5",
    "-vw 5s",
    "--verbose --max-wait=5000ms",
    "-w 1 -v --max-wait '5 s'",
  ]) {
    assert.deepEqual(read(line), { verbose: true, colour: true, maxWait: 5000, open: [] }, line);
  }
  assert.deepEqual(read("--no-colour"), { verbose: false, colour: false, maxWait: 1000, open: [] });
});

test("an optional value may be left out anywhere", () => {
  assert.deepEqual(read("--open -v --open 22 --open").open, [[[1, 65_535]], [[22, 22]], [[1, 65_535]]]);
});

test("a program's own flags are left to it", () => {
  assert.deepEqual(parseArguments(table, ["-v", "ls", "-w", "--"], true).operands, ["ls", "-w", "--"]);
  assert.deepEqual(parseArguments(table, ["a", "-v", "-", "--", "-w"]).operands, ["a", "-", "-w"]);
});

test("a mistake is named", () => {
  assert.throws(() => read("--verbos"), /no flag "--verbos"; did you mean --verbose\?/);
  assert.throws(() => read("--oepn"), /no flag "--oepn"; did you mean --open\?/);
  assert.throws(() => read("-max-wait 1s"), /no flag "-max-wait"; did you mean --max-wait\?/);
  assert.throws(() => read("--max-wait --verbose"), /--max-wait needs a value: TIME/);
  for (const line of ["-vw", "-vw --", "-w --verbose"])
    assert.throws(() => read(line), /w needs a value: TIME/);
  assert.throws(() => read("-vx"), /no flag "-x"/);
  assert.throws(() => read("-w soon"), /--max-wait: expected a time .* not "soon"/);
  assert.throws(() => read("--verbose=yes"), /--verbose: expected true or false/);
  assert.throws(() => read("-w '5"), /quote is not closed/);
  assert.throws(() => read("--\x1b[2J"), /"--\\u\{1b\}\[2J"/);
});

test("values read as their kind", () => {
  const size = kinds.size(0, 2 ** 40);
  assert.deepEqual(["7", "64k", "1.5M", "2 GiB"].map(size.parse), [7, 65_536, 1_572_864, 2 ** 31]);
  assert.deepEqual(
    ["0", "1.5", "20ms", "2m", "1h"].map(kinds.duration().parse),
    [0, 1500, 20, 120_000, 3_600_000],
  );
  assert.deepEqual(kinds.hostAndPort().parse("[::1]:80"), { host: "::1", port: 80 });
  assert.deepEqual(kinds.hostAndPort("here").parse("80"), { host: "here", port: 80 });
  assert.deepEqual(kinds.socketTriple.parse("2,1,123456"), [2, 1, 123_456]);
  const bad = [
    [size, "", "-1", "1e3", "1,5M", "1constructor"],
    [kinds.duration(), "25d", "5 weeks"],
    [kinds.ports, "0", "65536", "9-1", "1,,2", "http"],
    [kinds.hostAndPort(), "80", "::1:80", "a:0", "a:"],
    [kinds.socketTriple, "2,1", "2,2,17", "1,1,0", "2,1,2147483648"],
    [kinds.socketPath, "", "x".repeat(108), "é".repeat(54)],
  ];
  for (const [kind, ...texts] of bad)
    for (const text of texts) assert.throws(() => kind.parse(text), UserError, text);
});

const everyFlag = { ...SERVER_FLAGS, ...RUN_FLAGS };
const spellings = Object.keys(everyFlag).map((key) => `--${key.replace(/[A-Z]/g, "-$&").toLowerCase()}`);
const word = fc.oneof(
  fc.constantFrom(...spellings, "-q", "-u", "--", "1"),
  fc.string({ unit: "binary" }),
  fc.string(),
);

property("any command line is read or refused in printable words", [fc.array(word)], (words) => {
  try {
    readValues(everyFlag, parseArguments(everyFlag, words).given);
  } catch (error) {
    assert.ok(error instanceof UserError, error);
    assert.doesNotMatch(error.message, /\p{Cc}/u);
  }
});

property("quoted words split back into themselves", [fc.array(fc.string())], (words) => {
  const line = words.map((one) => `'${one.replaceAll("'", `'"'"'`)}'`).join(" ");
  assert.deepEqual(splitWords(line), words);
});
