// The flags of commands that speak to peers themselves, with no server.
import { type Given, option, type Values } from "../server/config/flags.js";
import { choice, type HostAndPort, port } from "../server/config/kinds.js";
import { RUN_FLAGS, runSettings, SERVER_FLAGS } from "../server/config/settings.js";
import { checkTunnelFlags } from "../server/config/tunnel.js";
import type { Reach } from "../server/reach.js";

const { config, cert, key, signer, ca, crl, psk, crypto, cc, handshakeTimeout, idleTimeout } = SERVER_FLAGS;
const { alpn, serverName, proxy } = RUN_FLAGS;

/** How to reach a peer. */
export const REACH_FLAGS = {
  alpn,
  serverName,
  fallback: option(choice("none", "tunnel"), "What to use while UDP does not work", { default: "none" }),
  tunnelPort: option(port, "The TCP port of tunnels, if it is not the UDP port's number"),
  proxy,
};

/** Without --proxy, a tunnel takes that of `run`, so that its password need not show in `ps`. */
export async function reachOf(
  flags: Values<typeof REACH_FLAGS>,
  target: HostAndPort,
  given: Given,
): Promise<Reach> {
  checkTunnelFlags(flags, flags.tunnelPort !== undefined);
  const { alpn, serverName, fallback, tunnelPort = target.port } = flags;
  if (fallback !== "tunnel") return { alpn, serverName };
  const { proxy } = given.proxy ? flags : await runSettings(given.config ? { config: given.config } : {});
  return { alpn, serverName, tunnel: { port: tunnelPort, proxy } };
}

export const DIAL_FLAGS = {
  ...{ config, cert, key, signer, ca, crl, psk, crypto, cc, handshakeTimeout, idleTimeout },
  ...REACH_FLAGS,
};
