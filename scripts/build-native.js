// Compiles the C targets that scripts/targets/*.json describe, where their output is missing or stale
// (with --force, all).
// It needs a C compiler and nothing else. CC, CFLAGS and --out DIR give cross and sanitizer builds.
//
// A target is { output, sources, flags?, libraries?, nodeHeaders?, needsHeader? }. A source that names a
// folder stands for the C files in it. A target with needsHeader is optional: it is left out when the
// compiler cannot find that header or its libraries.
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { parseArgs } from "node:util";

const root = path.resolve(import.meta.dirname, "..");
const { values: options, positionals: only } = parseArgs({
  options: { out: { type: "string", default: path.join(root, "build") }, force: { type: "boolean" } },
  allowPositionals: true,
});
const [compiler, ...compilerFlags] = `${process.env.CC || "cc"} ${process.env.CFLAGS ?? ""}`
  .trim()
  .split(/\s+/);

function fail(message) {
  console.error(`quicify: ${message}`);
  process.exit(1);
}

function compile(args, settings) {
  const result = spawnSync(compiler, args, { cwd: root, ...settings });
  if (result.error) {
    fail(
      `cannot run the C compiler "${compiler}". Install one (Debian: apt install gcc libc6-dev), or set CC.`,
    );
  }
  return result.status === 0;
}

function nodeHeaders() {
  const prefixes = [
    path.resolve(fs.realpathSync(process.execPath), "../.."),
    process.env.npm_config_nodedir,
    "/usr",
  ];
  const folders = prefixes.filter(Boolean).map((prefix) => path.join(prefix, "include/node"));
  const found = folders.find((folder) => fs.existsSync(path.join(folder, "node_api.h")));
  return (
    found ?? fail(`Node's headers are not in ${folders[0]}. Install them (Debian: apt install libnode-dev).`)
  );
}

const filesIn = (folder) => fs.readdirSync(path.join(root, folder)).map((name) => path.join(folder, name));
const modified = (file) => fs.statSync(path.resolve(root, file), { throwIfNoEntry: false })?.mtimeMs ?? 0;

/** The sources, and every header of ours that they reach. */
function withHeaders(sources, folders) {
  const files = new Set(sources);
  for (const file of files) {
    for (const [, name] of fs
      .readFileSync(path.join(root, file), "utf8")
      .matchAll(/^#include ["<](.+)[">]/gm)) {
      const found = [path.dirname(file), ...folders].map((folder) => path.join(folder, name)).find(modified);
      if (found) files.add(found);
    }
  }
  return files;
}

/** A cross compiler may find a header of the host's, so the libraries must link too. */
function isAvailable({ needsHeader, libraries = [] }) {
  const args = [...compilerFlags, "-shared", "-x", "c", "-", "-x", "none", "-o", "/dev/null", ...libraries];
  return compile(args, { input: `#include <${needsHeader}>\n`, stdio: ["pipe", "ignore", "ignore"] });
}

function build(target, description) {
  const output = path.resolve(options.out, target.output);
  const sources = target.sources.flatMap((source) =>
    source.endsWith(".c") ? source : filesIn(source).filter((file) => file.endsWith(".c")),
  );
  const includes = (target.flags ?? []).filter((flag) => flag.startsWith("-I")).map((flag) => flag.slice(2));
  const inputs = [description, ...withHeaders(sources, includes)];
  if (!options.force && inputs.every((file) => modified(file) < modified(output))) return;
  if (target.needsHeader && !isAvailable(target)) return;

  // A running program may have the old file mapped, so the new one replaces it by name.
  const draft = `${output}.${process.pid}`;
  fs.mkdirSync(path.dirname(output), { recursive: true });
  const flags = ["-std=gnu11", "-D_GNU_SOURCE", "-O2", "-g", "-Wall", "-Wextra", ...(target.flags ?? [])];
  if (target.nodeHeaders) flags.push("-isystem", nodeHeaders());
  const args = [...flags, ...compilerFlags, ...sources, "-o", draft, ...(target.libraries ?? [])];
  if (!compile(args, { stdio: ["ignore", 2, 2] })) fail(`compiling ${target.output} failed.`);
  fs.renameSync(draft, output);
}

for (const description of filesIn("scripts/targets")) {
  for (const target of JSON.parse(fs.readFileSync(path.join(root, description), "utf8"))) {
    if (only.length === 0 || only.includes(target.output)) build(target, description);
  }
}
