import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { type QuickAddon, quickCaller } from "./quick.js";

/** The path of a compiled C target. */
export function nativePath(name: string): string {
  return fileURLToPath(new URL(`../../../build/${name}`, import.meta.url));
}

const LIBRARY = "addon.node";
const loaded = new Map<string, unknown>();
let quicken: ReturnType<typeof quickCaller> | undefined;

const open = (name: string): unknown => createRequire(import.meta.url)(nativePath(name));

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
