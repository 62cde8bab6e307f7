// The plan that the launcher behind `quicify run` follows: the records that native-hook/launch/plan.c reads.
import { quoted, USAGE, UserError } from "../errors.js";
import { formatPorts } from "./kinds.js";
import { type Home, serverLog } from "./paths.js";
import type { RunSettings } from "./settings.js";
import { checkTunnelFlags } from "./tunnel.js";

/** The hook's lists are separated by spaces. The launcher checks each word with the hook's own parser. */
function words(flag: string, values: readonly string[]): string {
  const spaced = values.find((value) => /\s/.test(value.trim()));
  if (spaced !== undefined) {
    throw new UserError(`${flag}: ${quoted(spaced)} has a space in it; repeat the flag instead`, USAGE);
  }
  return values.map((value) => value.trim()).join(" ");
}

/** The variables of native-hook/config.h, less their prefix. */
function hookVariables(settings: RunSettings, socket: string): Record<string, string | false | undefined> {
  return {
    SOCKET: socket,
    KINDS: settings.protocol.map((triple) => triple.join(",")).join(" "),
    ONLY: words("--only", settings.only),
    EXCEPT: words("--except", settings.except),
    QUIC_PORTS: words("--quic-port", settings.quicPort),
    ALPN: settings.alpn,
    SERVER_NAME: settings.serverName,
    FALLBACK: settings.fallback !== "none" && settings.fallback,
    ALSO_TUNNEL: settings.alsoTunnel && "1",
    TUNNEL_PORTS: words("--tunnel-port", settings.tunnelPort),
    PROXY: settings.proxy?.url,
    ALSO_TCP: settings.alsoTcp && "1",
    HTTP3: formatPorts(settings.http3.flat()).replaceAll(",", " "),
    FAST_OPEN: settings.fastOpen && "1",
    STRICT: settings.strict && "1",
  };
}

export function checkRunSettings(settings: RunSettings): void {
  checkTunnelFlags(settings, settings.tunnelPort.length > 0);
  if (settings.alsoTunnel && settings.alsoTcp && settings.tunnelPort.length === 0) {
    throw new UserError(
      "--also-tunnel beside --also-tcp needs another port: add --tunnel-port TCP=PORT",
      USAGE,
    );
  }
  if (settings.strict && settings.hook === "preload") {
    throw new UserError(
      "--strict needs the syscall hook behind the preload hook, which --hook preload leaves out",
      USAGE,
    );
  }
  if (settings.http3.length > 0 && settings.alpn === "h3") {
    throw new UserError("--http3 needs the protocol h3 for itself, so --alpn cannot have it", USAGE);
  }
}

/** `onDemand` is the home whose server is to be started, if none answers at `socket`. */
export function writePlan(
  settings: RunSettings,
  programWords: number,
  socket: string,
  state: string | undefined,
  onDemand: Home | undefined,
): string {
  const records = [`words=${programWords}`, `hook=${settings.hook}`];
  if (state) records.push(`state=${state}`);
  if (onDemand) records.push(`node=${process.execPath}`, `log=${serverLog(onDemand)}`);
  for (const [name, value] of Object.entries(hookVariables(settings, socket))) {
    if (value) records.push(`env=QUICIFY_HOOK_${name}=${value}`);
  }
  return records.map((record) => `${record}\0`).join("");
}
