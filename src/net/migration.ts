// Moves connections to another local address: on request, and by itself when this host's address changes.
import type { Address } from "../quic/address.js";
import type { Connection } from "../quic/api.js";
import { type Driver, now } from "./driver.js";
import { suspectRoutes } from "./route-watch.js";
import { isLocalHost, sourceFor } from "./udp-socket.js";

/** A route that does not answer is tested again after this many milliseconds; less often while another works. */
const FIRST_RETRY = 1000;
const LAST_RETRY = 30_000;

export const drivers = new WeakMap<Connection, Driver>();

/** Moves a client to the address that the kernel now prefers, or off one of its own choice that has gone. */
export class Follower {
  private readonly home: string;
  private readonly chosen: boolean;
  private wanted: string | undefined;
  private retryAfter = FIRST_RETRY;
  private retryAt = 0;
  private timer: NodeJS.Timeout | undefined;
  private troubled = false;

  constructor(
    private readonly connection: Connection,
    private readonly driver: Driver,
  ) {
    const { local, remote } = connection.route;
    this.home = local.host;
    this.chosen = local.host !== attempt(() => sourceFor(remote));
  }

  /** The route may have stopped working with no change on this host. */
  onFlushed(): void {
    const troubled = this.connection.trouble !== undefined;
    if (troubled && !this.troubled) suspectRoutes();
    this.troubled = troubled;
  }

  readonly look = (): void => {
    const { connection } = this;
    const { local, remote, conduit } = connection.route;
    // The way back from a tunnel is its pilot's to find.
    if (conduit) {
      this.wanted = undefined;
      return;
    }
    const host = this.choose(local.host, remote);
    if (host !== this.wanted || connection.trouble) {
      this.retryAfter = FIRST_RETRY;
      this.retryAt = 0;
    }
    const calledOff = host === undefined && this.wanted !== undefined;
    this.wanted = host;
    if (calledOff) connection.migrate(connection.route);
    if (host === undefined || now() < this.retryAt) return;
    // A socket that was tried before still has its connection ID, and its place in any firewall's table.
    const known = this.driver.addressOn(host);
    if (known) connection.migrate({ local: known, remote });
    else attempt(() => move(connection, { host, port: 0 }));
    clearTimeout(this.timer);
    this.retryAt = now() + this.retryAfter / 2;
    this.timer = setTimeout(this.look, this.retryAfter).unref();
    this.retryAfter = Math.min(2 * this.retryAfter, LAST_RETRY);
  };

  stop(): void {
    clearTimeout(this.timer);
  }

  /** The address to test, if any. */
  private choose(present: string, remote: Address): string | undefined {
    const { home } = this;
    if (this.chosen && present === home && isLocalHost(home)) return undefined;
    const preferred = attempt(() => sourceFor(remote));
    const other = preferred === present ? undefined : preferred;
    // TCP would have stayed at the first address, which may work where the later ones do not.
    const homesick = this.connection.trouble && present !== home && isLocalHost(home);
    return homesick && (other === undefined || this.wanted !== home) ? home : other;
  }
}

function attempt<Result>(action: () => Result): Result | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}

function driverOf(connection: Connection): Driver {
  const driver = drivers.get(connection);
  if (!driver) throw new TypeError("the connection came from neither dial nor serve");
  return driver;
}

function move(connection: Connection, where: Address | number, host?: string): Address | undefined {
  const driver = driverOf(connection);
  const { local: inUse, remote } = connection.route;
  const socket = driver.server ? driver.openFor(connection, where) : driver.open(where, inUse);
  const local = host ? { host, port: socket.address.port } : attempt(() => socket.sourceTo(remote));
  if (local && connection.role === "server" && connection.state === "handshaking") {
    connection.preferredAddress = local;
    return local;
  }
  if (local && connection.migrate({ local, remote })) return local;
  if (driver.server) driver.leave(socket, connection);
  else driver.drop(socket);
  return undefined;
}

/**
 * Moves a connection to another local address, or to a bound UDP socket that it then owns, if the peer answers
 * there. A server's connection that is still in its handshake offers that as its preferred address. False if it cannot move.
 * `host` is the address to use of a socket that has many.
 */
export function rebind(connection: Connection, where: Address | number, host?: string): boolean {
  return move(connection, where, host) !== undefined;
}
