import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { type QuickAddon, quickCaller } from "./quick.js";

const ROOT = fileURLToPath(new URL("../../../", import.meta.url));
const LIBRARY = "addon.node";
/** As in scripts/quicify. */
const PROCESSORS: Readonly<Record<string, string>> = { x64: "x86_64", arm64: "aarch64" };

const require = createRequire(import.meta.url);
let folder: string | undefined;

/** Until an installation is set up, which --ignore-scripts puts off, the packed parts are used where they are. */
function findFolder(): string {
  const { existsSync } = require("node:fs") as typeof import("node:fs");
  const packed = `${ROOT}prebuilt/${PROCESSORS[process.arch]}`;
  return existsSync(`${ROOT}build/${LIBRARY}`) || !existsSync(packed) ? `${ROOT}build` : packed;
}

/** The path of a compiled C target. */
export function nativePath(name: string): string {
  folder ??= findFolder();
  return `${folder}/${name}`;
}

const loaded = new Map<string, unknown>();
let quicken: ReturnType<typeof quickCaller> | undefined;

function open(name: string): unknown {
  try {
    return require(nativePath(name));
  } catch (cause) {
    const reason = (cause as Error).message.split("\n")[0];
    const message = `the native parts do not load (${reason}). As their owner, run ${ROOT}scripts/install.sh`;
    throw Object.assign(new Error(message, { cause }), { code: "ERR_DLOPEN_FAILED" });
  }
}

/** The copy also spares each call a look-up by name: V8 keeps an addon's own exports in a hash table. */
function withQuickCalls(functions: Record<string, { quick?: unknown }>): unknown {
  const copy = {};
  for (const [name, plain] of Object.entries(functions)) {
    quicken ??= quickCaller(open(LIBRARY) as QuickAddon);
    Object.defineProperty(copy, name, {
      value: plain.quick ? quicken(plain.quick) : plain,
      enumerable: true,
    });
  }
  return copy;
}

/** An addon, by default the library's, typed as the part of it that the caller declares. */
export function loadAddon<Part>(name = LIBRARY): Part {
  if (!loaded.has(name)) loaded.set(name, withQuickCalls(open(name) as Record<string, object>));
  return loaded.get(name) as Part;
}
