// Tells clients when this host's links, addresses or routes have changed.
import { loadAddon } from "../addon/load.js";
import { ownDescriptor } from "./descriptors.js";
import { Ready, reactor } from "./reactor.js";

/** Changes come in bursts: an address, then its routes. In milliseconds. */
const SETTLE_TIME = 100;

const addon = loadAddon<{ routeWatchOpen(): number; routeWatchDrain(fd: number): void }>();

export const routeWatchers = new Set<() => void>();
let started = false;
let pending = false;

/** Has every watcher look again, shortly. */
export function suspectRoutes(): void {
  if (pending) return;
  pending = true;
  setTimeout(() => {
    pending = false;
    for (const watcher of routeWatchers) watcher();
  }, SETTLE_TIME).unref();
}

/** Where a sandbox forbids netlink, failed sends are the only sign of a change. */
export function watchRoutes(watcher: () => void): void {
  routeWatchers.add(watcher);
  if (started) return;
  started = true;
  const fd = addon.routeWatchOpen();
  if (fd < 0) return;
  ownDescriptor(fd);
  const onReady = (): void => {
    addon.routeWatchDrain(fd);
    suspectRoutes();
  };
  reactor.watch(fd, { onReady }, Ready.In);
  reactor.hold(fd, false);
}
