import { checkSettings, type Settings } from "../../src/core.js";
import type { ServerSettings } from "./settings.js";

/** The settings of a server's QUIC connections. */
export function transportSettings(settings: ServerSettings): Settings {
  return checkSettings({
    congestion: settings.cc,
    initialWindow: settings.initialWindow,
    handshakeTimeout: settings.handshakeTimeout,
    idleTimeout: settings.idleTimeout,
    keepAlive: settings.keepAlive,
    maxStreamWindow: settings.maxStreamWindow,
    maxConnectionBuffer: settings.maxConnectionBuffer,
  });
}
