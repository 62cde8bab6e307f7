// The OpenSSL engine, with the packets of AES-GCM protected by Intel's multi-buffer library.
import { getFips } from "node:crypto";
import { loadAddon } from "../addon/load.js";
import { printable } from "../text.js";
import type { CryptoEngine } from "./engine.js";
import { NativeKey, opensslEngine } from "./openssl.js";
import { TAG_LENGTH } from "./packet-protection.js";

/** The library's names, from the fastest down. Version 1.3 has no "vaes_avx2". */
export type Instructions = "vaes_avx512" | "vaes_avx2" | "avx_gen4";

export interface IpsecMbSupport {
  /** The best that this processor allows. */
  readonly possible: Instructions | undefined;
  readonly inUse: Instructions | undefined;
  /** Why none is in use. */
  readonly obstacle: string | undefined;
}

const addon = loadAddon<{
  ipsecMbInstructions(possible: number): Instructions | undefined;
  ipsecMbFault(): string;
}>();

/** It works only where `ipsecMbSupport` sees no obstacle. */
const ipsecMbEngine: CryptoEngine = {
  ...opensslEngine,
  name: "ipsec-mb",
  packetKey: (aead, key, iv, use) => new NativeKey(aead, use, key, iv, true),
};

/** The library is the host's, and may be of any build. */
function agreesWithOpenssl(): boolean {
  return ([16, 32] as const).every((keyLength) => {
    const aead = keyLength === 16 ? "aes-128-gcm" : "aes-256-gcm";
    const packet = Buffer.alloc(1400, "0 a packet, and a key");
    const [secret, iv] = [packet.subarray(0, keyLength), packet.subarray(1, 13)];
    const header = opensslEngine.headerKey(aead, secret);
    const passThrough = (engine: CryptoEngine): Buffer => {
      const [sealing, opening] = [
        engine.packetKey(aead, secret, iv, "seal"),
        engine.packetKey(aead, secret, iv, "open"),
      ];
      const [bytes, rows] = [Buffer.from(packet), Float64Array.of(0, 9, packet.length, 7)];
      sealing.seal(header, bytes, rows, 1);
      const sealed = Buffer.from(bytes);
      header.unmask(bytes, rows, 1);
      opening.open(bytes, rows, 0, 1);
      for (const key of [sealing, opening]) key.dispose();
      return Buffer.concat([sealed, bytes.subarray(0, -TAG_LENGTH), new Uint8Array(rows.buffer)]);
    };
    const agrees = passThrough(ipsecMbEngine).equals(passThrough(opensslEngine));
    header.dispose();
    return agrees;
  });
}

function examine(): IpsecMbSupport {
  const [possible, found] = [addon.ipsecMbInstructions(1), addon.ipsecMbInstructions(0)];
  const fault = addon.ipsecMbFault();
  let obstacle: string | undefined;
  if (!possible) obstacle = "it needs an x86-64 processor with AVX2";
  else if (getFips()) obstacle = "Node is in FIPS mode";
  else if (!found && fault) obstacle = `the installed libIPSec_MB is unusable: ${printable(fault)}`;
  else if (!found) obstacle = "libIPSec_MB.so.1 or .2 is not installed";
  else if (!agreesWithOpenssl()) obstacle = "the installed libIPSec_MB gives wrong results";
  return { possible, inUse: obstacle ? undefined : found, obstacle };
}

let support: IpsecMbSupport | undefined;

export function ipsecMbSupport(): IpsecMbSupport {
  support ??= examine();
  return support;
}

export function fastestEngine(): CryptoEngine {
  return ipsecMbSupport().inUse ? ipsecMbEngine : opensslEngine;
}
