// Dialling by name, for the commands that have no hooked program to resolve it.
import { lookup } from "node:dns/promises";
import { isIP, SocketAddress } from "node:net";
import type { Address } from "../src/core.js";
import type { HostAndPort } from "./config/kinds.js";
import { codeOf, quoted, UserError } from "./errors.js";
import type { Channel, DialFailure, DialRequest, Peers } from "./peers/api.js";

export type Reach = Pick<DialRequest, "alpn" | "serverName" | "probe"> & { readonly port?: number };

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
 * Tries each address of `target` in turn, and resolves with undefined once `onConnected` has had a channel.
 * A name is also what `--ca` checks, unless `serverName` gives another.
 */
export async function reach(
  peers: Peers,
  target: HostAndPort,
  { port = 0, serverName = isIP(target.host) ? undefined : target.host, ...options }: Reach,
  onConnected: (channel: Channel) => void,
): Promise<DialFailure | undefined> {
  const failures: DialFailure[] = [];
  for (const remote of await resolve(target)) {
    const request = { ...options, serverName, remote, local: { host: "::", port } };
    const failure = await new Promise<DialFailure | undefined>((settle) => {
      peers.dial(request, {
        onConnected(channel) {
          onConnected(channel);
          settle(undefined);
        },
        onFailed: settle,
      });
    });
    if (!failure) return undefined;
    failures.push(failure);
  }
  return failures.find(telling) ?? failures[0];
}
