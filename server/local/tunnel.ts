// What a hook's setup asks of tunnels.
import { messageOf } from "../../src/core.js";
import { proxy } from "../config/tunnel.js";
import type { TunnelOffer, TunnelRequest } from "../peers/api.js";
import { errno } from "./native.js";
import { Refusal, type Setup, SetupFlag } from "./protocol.js";

const FIRST_UNPRIVILEGED_PORT = 1024;

export function tunnelToUse(setup: Setup): TunnelRequest | undefined {
  if (setup.tunnelPort === 0) return undefined;
  try {
    return {
      port: setup.tunnelPort,
      proxy: setup.proxy === undefined ? undefined : proxy.parse(setup.proxy),
    };
  } catch (error) {
    throw new Refusal(errno.EINVAL, `--proxy: ${messageOf(error)}`);
  }
}

/** We bind any other port than the program's own, and lend a `guest` no rights in that. */
export function tunnelToOffer(setup: Setup, guest: number | undefined): TunnelOffer | undefined {
  const { tunnelPort: port, local, flags, device } = setup;
  if (port === 0) return undefined;
  const held = port === local.port;
  if (held && flags & SetupFlag.AlsoTcp) {
    const mend = `Give both hosts --tunnel-port ${port}=PORT.`;
    throw new Refusal(
      errno.EADDRINUSE,
      `--also-tcp and --also-tunnel cannot share TCP port ${port}. ${mend}`,
    );
  }
  if (!held && guest !== undefined && port < FIRST_UNPRIVILEGED_PORT) {
    const rule = `only root and the server's own user may name a port below ${FIRST_UNPRIVILEGED_PORT}`;
    throw new Refusal(errno.EACCES, `--tunnel-port ${local.port}=${port}: ${rule}.`);
  }
  return { port, held, device: device || undefined };
}
