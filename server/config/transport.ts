import { readFileSync } from "node:fs";
import { checkSettings, type Settings } from "../../src/core.js";
import type { ServerSettings } from "./settings.js";

/**
 * A socket starts with little credit, so that a small SO_RCVBUF can hold, and so that thousands can wait in a
 * backlog. It is less still under a limit on memory that has no room for this many sockets.
 */
const FIRST_CREDIT = 32 * 1024;
const LEAST_CREDIT = 1024;
const WAITING_SOCKETS = 1024;
const RANDOM_ID_BYTES = 8;

export function connectionIdsOf({ connectionIdPrefix = "" }: ServerSettings): {
  length: number;
  fill(id: Uint8Array): void;
} {
  const prefix = Buffer.from(connectionIdPrefix, "hex");
  return { length: prefix.length + RANDOM_ID_BYTES, fill: (id) => id.set(prefix) };
}

/** Why the kernel would grant less than `size`. It holds everyone but root to its limits. */
export function udpBufferShortfall(size: number): string | undefined {
  if (process.getuid?.() === 0) return undefined;
  for (const name of ["rmem_max", "wmem_max"]) {
    try {
      const most = Number(readFileSync(`/proc/sys/net/core/${name}`, "latin1"));
      if (most < size) return `net.core.${name} allows ${most} bytes`;
    } catch {
      // Older kernels show the limits only in the first network namespace.
    }
  }
  return undefined;
}

/** The settings of a server's QUIC connections. */
export function transportSettings(settings: ServerSettings): Settings {
  const memory = Math.min(settings.maxConnectionBuffer, settings.maxPeerMemory, settings.maxMemory);
  return checkSettings({
    congestion: settings.cc,
    initialWindow: settings.initialWindow,
    handshakeTimeout: settings.handshakeTimeout,
    idleTimeout: settings.idleTimeout ?? 0,
    keepAlive: settings.keepAlive,
    firstCredit: Math.max(LEAST_CREDIT, Math.min(Math.floor(memory / WAITING_SOCKETS), FIRST_CREDIT)),
    progressTimeout: settings.progressTimeout,
    maxAckDelay: settings.maxAckDelay,
    ackFrequencyAfter: settings.ackFrequencyAfter,
    acksPerWindow: settings.acksPerWindow,
    maxStreamWindow: settings.maxStreamWindow,
    maxConnectionBuffer: settings.maxConnectionBuffer,
  });
}
