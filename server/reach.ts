// Dialling by name, for the commands that have no hooked program to resolve it.
import { lookup } from "node:dns/promises";
import { isIP, SocketAddress } from "node:net";
import type { Address } from "../src/core.js";
import { type Runner, race } from "../src/stack.js";
import type { HostAndPort } from "./config/kinds.js";
import { codeOf, quoted, UserError } from "./errors.js";
import type { Channel, DialFailure, DialRequest, Peers } from "./peers/api.js";

export type Reach = Pick<DialRequest, "alpn" | "serverName" | "probe" | "tunnel"> & {
  readonly port?: number;
};

/** One address at least, in canonical text and the resolver's order. */
export async function resolve({ host, port }: HostAndPort): Promise<Address[]> {
  const found = await lookup(host, { all: true }).catch((error: unknown) => {
    throw new UserError(`cannot resolve ${quoted(host)} (${codeOf(error)})`);
  });
  return found.map(({ address, family }) => {
    const [bare = "", zone] = address.split("%");
    const canonical = new SocketAddress({ address: bare, family: family === 6 ? "ipv6" : "ipv4" }).address;
    return { host: canonical.replace(/^::ffff:(?=.*\.)/, "") + (zone ? `%${zone}` : ""), port };
  });
}

/** A failure that tells more than "nothing is at this one of the name's addresses". */
const telling = ({ kind }: DialFailure): boolean => kind !== "port-closed" && kind !== "no-route";

/**
 * Races the addresses of `target`, and resolves with undefined once `onConnected` has had a channel. The program
 * there must see one connection, so an address that is tried beside another is only probed, and dialled if it wins.
 * A name is also what `--ca` checks, unless `serverName` gives another.
 */
export async function reach(
  peers: Peers,
  target: HostAndPort,
  { port = 0, serverName = isIP(target.host) ? undefined : target.host, ...options }: Reach,
  onConnected: (channel: Channel) => void,
): Promise<DialFailure | undefined> {
  const addresses = await resolve(target);
  let probed: Address | undefined;
  const start = (remote: Address, runner: Runner<DialFailure>, alone: boolean): (() => void) => {
    const probe = options.probe || !alone;
    const attempt = peers.dial(
      { ...options, probe, serverName, remote, local: { host: "::", port } },
      {
        onConnected(channel) {
          runner.won();
          if (probe === Boolean(options.probe)) return onConnected(channel);
          probed = remote;
          channel.abort();
        },
        onFailed: (failure) => runner.failed(failure),
      },
    );
    return () => attempt.cancel();
  };
  let failures = await race(addresses, start);
  if (probed) failures = await race([probed], start);
  return failures?.find(telling) ?? failures?.[0];
}
