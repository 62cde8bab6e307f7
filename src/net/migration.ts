// Moves connections to another local address: on request, and by itself when this host's address changes.
import { type Address, sameAddress } from "../quic/address.js";
import type { Connection } from "../quic/api.js";
import type { Driver } from "./driver.js";
import { suspectRoutes } from "./route-watch.js";
import { isLocalHost, sourceFor } from "./udp-socket.js";

/** A move that has not been validated after this many milliseconds is tried again. */
const RETRY_MOVE = 1000;

export const drivers = new WeakMap<Connection, Driver>();

/** Moves a client to the address that the kernel now prefers, or off one of its own choice that has gone. */
export function follower(connection: Connection): () => void {
  const first = connection.route;
  const chosen = first.local.host !== attempt(() => sourceFor(first.remote));
  let tried: Address | undefined;
  return () => {
    const { local, remote } = connection.route;
    const host = attempt(() => sourceFor(remote));
    if (host === undefined) return;
    if (host === local.host || (chosen && local.host === first.local.host && isLocalHost(local.host))) {
      if (tried && !sameAddress(tried, local)) connection.migrate({ local, remote });
      tried = undefined;
      return;
    }
    // Trying the same address again costs no connection ID.
    if (tried?.host === host) connection.migrate({ local: tried, remote });
    else tried = attempt(() => move(connection, { host, port: 0 }));
    setTimeout(suspectRoutes, RETRY_MOVE).unref();
  };
}

function attempt<Result>(action: () => Result): Result | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

function move(connection: Connection, where: Address | number): Address | undefined {
  const driver = drivers.get(connection);
  if (!driver) throw new TypeError("the connection came from neither dial nor serve");
  const { remote } = connection.route;
  const socket = driver.open(where, connection.role === "server");
  const local = attempt(() => socket.sourceTo(remote));
  if (local && connection.role === "server" && connection.state === "handshaking") {
    connection.preferredAddress = local;
    return local;
  }
  if (local && connection.migrate({ local, remote })) return local;
  driver.drop(socket);
  return undefined;
}

/**
 * Moves a connection to another local address, or to a bound UDP socket that it then owns. A server's
 * connection that is still in its handshake offers that as its preferred address. False if it cannot move.
 */
export function rebind(connection: Connection, where: Address | number): boolean {
  return move(connection, where) !== undefined;
}
