import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";

/** The path of a compiled C target. */
export function nativePath(name: string): string {
  return fileURLToPath(new URL(`../../../build/${name}`, import.meta.url));
}

/** An addon, by default the library's, typed as the part of it that the caller declares. */
export function loadAddon<Part>(name = "addon.node"): Part {
  return createRequire(import.meta.url)(nativePath(name)) as Part;
}
