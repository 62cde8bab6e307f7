// Connections over real UDP sockets. What is written to them is sent by itself, before the event loop waits.
import { type Address, isIPv6, isWildcard, type Route } from "../quic/address.js";
import type { Connection } from "../quic/api.js";
import type { ClientOptions, Endpoint, ServerOptions } from "../quic/endpoint.js";
import { Driver, type DriverOptions, now } from "./driver.js";
import { drivers, Follower } from "./migration.js";
import { routeWatchers, suspectRoutes, watchRoutes } from "./route-watch.js";
import { canonical } from "./route-words.js";
import { Gateway, type GatewayOptions } from "./tunnel/gateway.js";
import { Pilot, type TunnelOptions } from "./tunnel/pilot.js";
import { sourceFor } from "./udp-socket.js";

export { keyLogFromEnvironment } from "./debug-files.js";
export { rebind } from "./migration.js";
export { now };

export interface DialOptions extends ClientOptions, DriverOptions {
  /** The address to send from, for as long as this host has it. */
  readonly localHost?: string;
  /** Never leave the first address, even when this host no longer has it. */
  readonly pinned?: boolean | undefined;
  /** A bound UDP socket to use and own. The connection then moves only by `rebind`. */
  readonly socket?: number;
  /** Go through a TCP tunnel while UDP does not work. */
  readonly tunnel?: TunnelOptions | undefined;
}

export interface ServeOptions extends ServerOptions, DriverOptions {
  readonly tunnels?: GatewayOptions;
}

export interface Listener {
  readonly address: Address;
  readonly endpoint: Endpoint;
  /** Starts a connection from the listener's own port. */
  dial(route: Route, options: ClientOptions): Connection;
  /**
   * Takes an accepted TCP connection, which does not block, as a tunnel. `other` gets it instead, unread, if its
   * first byte is not a tunnel's.
   */
  takeTunnel(fd: number, other?: (fd: number) => void): void;
  /** Closes every connection, tells their peers, and frees the port. */
  close(): void;
}

/** As in TCP, the unspecified address means this host. */
function destination(address: Address): Address {
  const { host, port } = canonical(address);
  if (!isWildcard(host)) return { host, port };
  return { host: isIPv6({ host, port }) ? "::1" : "127.0.0.1", port };
}

/** A proxy may reach a peer that this host has no route to. */
function sourceOf(remote: Address, { localHost, tunnel }: DialOptions): string {
  try {
    return localHost ?? sourceFor(remote);
  } catch (error) {
    if (!tunnel?.proxy) throw error;
    return isIPv6(remote) ? "::" : "0.0.0.0";
  }
}

/** Starts a connection on a socket of its own. Throws an Error with `code` if there is no route. */
export function dial(address: Address, options: DialOptions): Connection {
  const remote = destination(address);
  const driver = new Driver(options);
  try {
    const socket = driver.open(options.socket ?? { host: sourceOf(remote, options), port: 0 });
    const host = options.socket === undefined ? options.tunnel && socket.address.host : options.localHost;
    const local = host ? { host, port: socket.address.port } : socket.sourceTo(remote);
    const connection = driver.endpoint.connect({ local, remote }, options, now());
    const pilot =
      options.tunnel &&
      new Pilot(connection, driver, options.tunnel, options.pinned ? local.host : undefined);
    if (pilot) watchRoutes(pilot.look);
    const follower =
      options.socket === undefined && !options.pinned ? new Follower(connection, driver) : undefined;
    drivers.set(connection, driver);
    if (follower) watchRoutes(follower.look);
    driver.onRouteError = suspectRoutes;
    driver.onFlushed = () => {
      follower?.onFlushed();
      pilot?.onFlushed();
      if (connection.state !== "closed") return;
      if (pilot) routeWatchers.delete(pilot.look);
      pilot?.stop(driver.endpoint.size === 0);
      if (follower) routeWatchers.delete(follower.look);
      follower?.stop();
      driver.release();
      if (driver.endpoint.size === 0) driver.stop();
    };
    return connection;
  } catch (error) {
    driver.close();
    throw error;
  }
}

/** Accepts connections at an address, or on a bound UDP socket that it then owns. */
export function serve(where: Address | number, options: ServeOptions): Listener {
  const onConnection = (connection: Connection): void => {
    drivers.set(connection, driver);
    options.onConnection(connection);
  };
  const preferredAddress = options.preferredAddress && canonical(options.preferredAddress);
  const driver = new Driver(options, { ...options, onConnection, preferredAddress });
  try {
    const socket = driver.open(where);
    if (preferredAddress && !socket.serves(preferredAddress)) driver.open(preferredAddress);
    const dial: Listener["dial"] = (route, client) => {
      const connection = driver.endpoint.connect(route, client, now());
      drivers.set(connection, driver);
      return connection;
    };
    const gateway = new Gateway(driver, socket.address, options.tunnels ?? {});
    return {
      address: socket.address,
      endpoint: driver.endpoint,
      dial,
      takeTunnel: (fd, other) => gateway.take(fd, other),
      close() {
        driver.close();
        gateway.close();
      },
    };
  } catch (error) {
    driver.close();
    throw error;
  }
}
