import { checkSettings, type Settings } from "../../src/core.js";
import type { ServerSettings } from "./settings.js";

/**
 * A socket starts with little credit, so that a small SO_RCVBUF can hold, and so that thousands can wait in a
 * backlog. It is less still under a limit on memory that has no room for this many sockets.
 */
const FIRST_CREDIT = 32 * 1024;
const LEAST_CREDIT = 1024;
const WAITING_SOCKETS = 1024;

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
    maxStreamWindow: settings.maxStreamWindow,
    maxConnectionBuffer: settings.maxConnectionBuffer,
  });
}
