// Compiles the C targets that scripts/targets/*.json describe, where their output is missing or stale
// (with --force, all).
// It needs a C compiler and nothing else. CC, CFLAGS and --out DIR give cross and sanitizer builds.
//
// A target is { output, sources, flags?, libraries?, nodeHeaders?, needsHeader?, needsGlibc? }. A source that names a
// folder stands for the C files in it. A target with needsHeader is optional: it is left out when the
// compiler cannot find that header or its libraries. One with needsGlibc is left out on musl.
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

/**
 * Names that musl or the headers of an older system lack. The numbers are the kernel's, and the same on every
 * processor that we support.
 */
const NEWER_NAMES = {
  GRND_INSECURE: 4,
  IPPROTO_MPTCP: 262,
  SECCOMP_ADDFD_FLAG_SEND: 2,
  SO_NETNS_COOKIE: 71,
  SO_RCVTIMEO_OLD: 20,
  SO_SNDTIMEO_OLD: 21,
  SO_RCVTIMEO_NEW: 66,
  SO_SNDTIMEO_NEW: 67,
  SYS_close_range: 436,
  SYS_pidfd_getfd: 438,
  sigev_notify_thread_id: "_sigev_un._tid",
  "W_EXITCODE(status,signal)": "((status) << 8 | (signal))",
  "TEMP_FAILURE_RETRY(call)": "({ long again; while ((again = (call)) == -1 && errno == EINTR) {} again; })",
};
const THEIR_HEADERS = "signal unistd sys/random sys/socket sys/syscall sys/wait netinet/in linux/seccomp";

/** Since 2.34 these are part of glibc itself. */
const MERGED_LIBRARIES = ["-Wl,--as-needed", "-ldl", "-lpthread", "-lrt"];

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
  return result;
}

let macros;

function isDefined(name) {
  if (!macros) {
    const input = THEIR_HEADERS.replace(/(\S+) ?/g, "#include <$1.h>\n");
    const { stdout } = compile([...compilerFlags, "-D_GNU_SOURCE", "-dM", "-E", "-x", "c", "-"], { input });
    macros = new Set(`${stdout}`.match(/(?<=^#define )\w+/gm));
  }
  return macros.has(/\w+/.exec(name)[0]);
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
  return (
    compile(args, { input: `#include <${needsHeader}>\n`, stdio: ["pipe", "ignore", "ignore"] }).status === 0
  );
}

function build(target, description) {
  const output = path.resolve(options.out, target.output);
  const sources = target.sources.flatMap((source) =>
    source.endsWith(".c") ? source : filesIn(source).filter((file) => file.endsWith(".c")),
  );
  const includes = (target.flags ?? []).filter((flag) => flag.startsWith("-I")).map((flag) => flag.slice(2));
  const inputs = [description, ...withHeaders(sources, includes)];
  if (!options.force && inputs.every((file) => modified(file) < modified(output))) return;
  if (target.needsGlibc && !isDefined("__GLIBC__") && isDefined("SIGINT")) return;
  if (target.needsHeader && !isAvailable(target)) return;

  // A running program may have the old file mapped, so the new one replaces it by name.
  const draft = `${output}.${process.pid}`;
  fs.mkdirSync(path.dirname(output), { recursive: true });
  const flags = ["-std=gnu11", "-D_GNU_SOURCE", "-O2", "-g", "-Wall", "-Wextra", ...(target.flags ?? [])];
  for (const [name, value] of Object.entries(NEWER_NAMES))
    if (!isDefined(name)) flags.push(`-D${name}=${value}`);
  if (target.nodeHeaders) flags.push("-isystem", nodeHeaders());
  const args = [
    ...flags,
    ...compilerFlags,
    ...sources,
    "-o",
    draft,
    ...(target.libraries ?? []),
    ...MERGED_LIBRARIES,
  ];
  if (compile(args, { stdio: ["ignore", 2, 2] }).status !== 0) fail(`compiling ${target.output} failed.`);
  fs.renameSync(draft, output);
}

for (const description of filesIn("scripts/targets")) {
  for (const target of JSON.parse(fs.readFileSync(path.join(root, description), "utf8"))) {
    if (only.length === 0 || only.includes(target.output)) build(target, description);
  }
}
