import type { CryptoEngine, EngineName } from "./engine.js";

/** Loads the one engine that was chosen. "auto" is the fastest that this host has. */
export async function loadEngine(name: EngineName | "auto"): Promise<CryptoEngine> {
  if (name === "noble") return (await import("./noble.js")).nobleEngine;
  if (name !== "auto" && name !== "ipsec-mb") return (await import("./openssl.js")).opensslEngine;
  const { fastestEngine, ipsecMbSupport } = await import("./ipsec-mb.js");
  const { obstacle } = ipsecMbSupport();
  if (obstacle && name === "ipsec-mb")
    throw new Error(`the crypto engine ipsec-mb cannot be used: ${obstacle}`);
  return fastestEngine();
}
