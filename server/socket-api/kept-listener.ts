// What the keeper (native-hook/keeper) holds of a listener, so that it outlasts this server: our end of its pair,
// and the request that makes it again.
import type { Address } from "../../src/core.js";
import { CallType, refuse, writeCall } from "./call.js";
import type { Creator } from "./local-port.js";
import type { Choices } from "./preferences.js";

const VERSION = 1;
/** Tells the keeper that a message is such a request. */
const PREFIX = Buffer.from("request\0");

export interface KeptListener {
  /** The inode of the program's descriptor. */
  readonly id: number;
  readonly creator: Creator;
  readonly pid: number;
  readonly wildcard: string;
  readonly address: Address;
  readonly backlog: number;
  readonly choices: Choices;
}

/** With no listener, the message that has the keeper let go. */
export function writeKept(listener: KeptListener | undefined): Uint8Array {
  if (!listener) return PREFIX;
  const text = JSON.stringify({ version: VERSION, ...listener });
  return Buffer.concat([PREFIX, writeCall(CallType.Restore, Buffer.from(text))]);
}

/** It comes from an earlier server of our own user. */
export function readKept(payload: Uint8Array): KeptListener {
  try {
    const kept = JSON.parse(Buffer.from(payload).toString()) as KeptListener & { version: number };
    if (kept.version === VERSION) return kept;
  } catch {}
  return refuse("EINVAL");
}
