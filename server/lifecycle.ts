// The life of a long-running process that holds a hub: start, SIGHUP's reload and SIGTERM's drain.
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../src/core.js";
import { reactor } from "../src/stack.js";
import { flagName, type Given } from "./config/flags.js";
import { findHome } from "./config/paths.js";
import { rereadBytes } from "./config/read.js";
import { type ServerSettings, serverSettings } from "./config/settings.js";
import { udpBufferShortfall } from "./config/transport.js";
import { Escapes } from "./escapes.js";
import { Log } from "./log.js";
import { Hub } from "./peers/hub.js";

const DRAIN_CHECK = 20;
const FIXED_AT_START = ["socket", "crypto", "metrics", "udpBuffer", "connectionIdPrefix"] as const;

/** The side that faces local programs. */
export interface Front {
  /** Sockets that are open, or whose bytes are undelivered. */
  readonly sockets: number;
  /** Takes no new socket. */
  close(): void;
  /** Checks the settings, and returns what puts them in force. */
  prepare?(settings: ServerSettings): () => void;
}

/** Ends the process once the peers have been told. */
export async function exitWith(hub: Hub, status: number): Promise<never> {
  hub.close();
  await nextTurn();
  process.exit(status);
}

/** A hub for a command that reports failures itself, and so logs none. */
export async function quietHub(given: Given): Promise<Hub> {
  return Hub.open(findHome(), await serverSettings(given), new Log("error", "text"));
}

class Service {
  private draining = false;
  private reloading = Promise.resolve();

  constructor(
    private readonly given: Given,
    private readonly hub: Hub,
    private readonly front: Front,
  ) {}

  onHangUp(): void {
    this.reloading = this.reloading.then(() => this.reload());
  }

  async onTerminate(): Promise<void> {
    const { hub, front } = this;
    // A second signal says not to wait.
    if (this.draining) return this.exit();
    this.draining = true;
    front.close();
    hub.drain();
    if (this.open > 0) hub.log.info("draining", { sockets: this.open });
    const deadline = performance.now() + hub.settings.drainTimeout;
    while (this.open > 0 && performance.now() < deadline) await sleep(DRAIN_CHECK);
    return this.exit();
  }

  private get open(): number {
    return Math.max(this.front.sockets, this.hub.connections.channels.length);
  }

  private exit(): Promise<never> {
    if (this.open > 0) this.hub.log.warn("cutting the sockets that are still open", { sockets: this.open });
    this.hub.log.info("stopped");
    return exitWith(this.hub, 0);
  }

  private async reload(): Promise<void> {
    const { hub } = this;
    try {
      const settings = await serverSettings(this.given, rereadBytes);
      const stuck = FIXED_AT_START.filter(
        (key) => JSON.stringify(settings[key]) !== JSON.stringify(hub.settings[key]),
      );
      const commit = this.front.prepare?.(settings);
      await hub.reload(settings);
      commit?.();
      reactor.busyPoll = settings.busyPoll;
      hub.log.configure(settings.logLevel, settings.logFormat);
      for (const key of stuck) hub.log.warn("a change needs a restart", { setting: flagName(key) });
      hub.log.info("reloaded", { id: hub.security.identity.id });
    } catch (error) {
      hub.log.error("the reload failed, and nothing has changed", { cause: messageOf(error) });
    }
  }
}

/** Resolves once the front is serving. The process then lives until a signal ends it. */
export async function runService(
  given: Given,
  open: (hub: Hub, escapes: Escapes) => Front | Promise<Front>,
): Promise<void> {
  const settings = await serverSettings(given);
  const hub = await Hub.open(findHome(), settings, new Log(settings.logLevel, settings.logFormat));
  const escapes = new Escapes(hub.log);
  reactor.busyPoll = settings.busyPoll;
  const cause = settings.udpBuffer && udpBufferShortfall(settings.udpBuffer);
  if (cause) hub.log.warn("the kernel grants less than --udp-buffer", { cause });
  if (settings.metrics) await (await import("./metrics.js")).serveMetrics(hub, escapes, settings.metrics);
  // The handlers are in place before the front shows, and Node calls them only from a later turn.
  process.on("SIGHUP", async () => (await service).onHangUp());
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, async () => (await service).onTerminate());
  const service = (async () => new Service(given, hub, await open(hub, escapes)))();
  await service;
}
