// What the server knows of tunnels: their counts, which destinations have needed one, and why one failed.
import { constants } from "node:os";
import {
  type Address,
  type Budget,
  type Connection,
  formatAddress,
  printable,
  type Route,
} from "../../src/core.js";
import type { TunnelError, TunnelOptions } from "../../src/stack.js";
import type { Log } from "../log.js";
import type { TunnelRequest } from "./api.js";
import type { Diagnosis } from "./failures.js";
import { Memo } from "./memo.js";

const MAX_DESTINATIONS = 4096;
/** For this long after a destination has needed the tunnel, UDP gets no head start there. */
const MEMORY = 600_000;

/** A proxy's loopback is not ours, and nor are its links. */
const isOnlyOurs = (host: string): boolean => host.startsWith("127.") || host === "::1" || host.includes("%");

export class Tunnels {
  /** Connections that began in a tunnel or moved to a new one, by their direction. */
  readonly opened = { out: 0, in: 0 };
  /** Tunnels of ours that could not be opened, and TCP connections to us that never carried one. */
  readonly failed = { out: 0, in: 0 };
  private readonly needed = new Memo<true>(MAX_DESTINATIONS);

  constructor(
    private readonly context: { readonly log: Log; readonly connections: { readonly memory: Budget } },
  ) {}

  /** `onAttempt` hears of each attempt to open a tunnel. */
  optionsFor(
    remote: Address,
    { port, proxy }: TunnelRequest,
    onAttempt: (error: TunnelError | undefined) => void,
  ): TunnelOptions {
    return {
      port,
      proxy: isOnlyOurs(remote.host) ? undefined : proxy,
      expected: this.needed.get(formatAddress(remote)),
      memory: this.context.connections.memory,
      onAttempt: (error) => {
        if (error) this.failed.out++;
        onAttempt(error);
      },
    };
  }

  /** An open connection could get no tunnel. No `connect` fails for that, so only the log can say why. */
  onStranded(remote: Address, error: TunnelError, request: TunnelRequest): void {
    const fields = { remote: formatAddress(remote), cause: error.message, mend: adviceFor(error, request) };
    this.context.log.warn("open sockets are waiting for a tunnel", fields);
  }

  /** A connection has finished its handshake, or has moved from `previous`. */
  onPath({ role, route }: Connection, previous?: Route): void {
    const direction = role === "client" ? "out" : "in";
    const remote = formatAddress(route.remote);
    if (role === "client" && route.conduit) this.needed.set(remote, true, Date.now() + MEMORY);
    else if (role === "client") this.needed.delete(remote);
    if (route.conduit === previous?.conduit) return;
    if (route.conduit) this.opened[direction]++;
    const message = !route.conduit
      ? "back on UDP"
      : previous?.conduit
        ? "took a new tunnel"
        : "using the tunnel";
    this.context.log.info(message, { remote, direction });
  }
}

type TunnelFailure = Pick<TunnelError, "fault" | "message">;

/** For a tunnel that is still being opened when its dial ends. */
export function late({ port, proxy }: TunnelRequest): TunnelFailure {
  const who = proxy
    ? `the proxy ${printable(formatAddress(proxy))}, or what is behind it,`
    : `TCP port ${port}`;
  return { fault: "unreachable", message: `${who} did not answer in time` };
}

function adviceFor({ fault }: TunnelFailure, { port, proxy }: TunnelRequest): string {
  const listener = "run the listener with `--also-tunnel`, and any `--tunnel-port` on both hosts";
  return {
    unreachable: proxy
      ? `check that the proxy is up, and can reach TCP port ${port} there`
      : `allow UDP, or TCP port ${port}, in the firewalls on the way, or name a \`--proxy\``,
    refused: listener,
    foreign: listener,
    password: "give the proxy's user and password, as in `--proxy http://USER:PASSWORD@HOST:PORT`",
    "no-proxy": "check the host and port in `--proxy`, and that the proxy is running",
    proxy: `check that the proxy allows CONNECT to port ${port} (\`--tunnel-port\` names another), and ${listener}`,
  }[fault];
}

/** The failure of a dial on UDP, with the reason why the tunnel did not help. */
export function withTunnelFailure(
  found: Diagnosis,
  failure: TunnelFailure,
  request: TunnelRequest,
): Diagnosis {
  const { fault, message } = failure;
  const refused = found.kind === "no-answer" && fault !== "unreachable";
  return {
    ...found,
    errno: refused ? constants.errno.ECONNREFUSED : found.errno,
    cause: `${found.cause}, and there is no tunnel: ${message}`,
    mend: adviceFor(failure, request),
  };
}
