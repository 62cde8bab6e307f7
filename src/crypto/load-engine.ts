import type { CryptoEngine, EngineName } from "./engine.js";

/** Loads the one engine that was chosen. */
export async function loadEngine(name: EngineName): Promise<CryptoEngine> {
  return name === "noble"
    ? (await import("./noble.js")).nobleEngine
    : (await import("./openssl.js")).opensslEngine;
}
