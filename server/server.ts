// The bridge server: the control socket of hooked programs, joined to the QUIC side.
import { createRequire } from "node:module";
import { resolve } from "node:path";
import type { Given } from "./config/flags.js";
import { defaultSocket, findHome } from "./config/paths.js";
import type { PlanRequest } from "./config/plan-service.js";
import { uidOf } from "./config/users.js";
import type { Escapes } from "./escapes.js";
import { exitWith, type Front, runService } from "./lifecycle.js";
import { type Control, serveControl } from "./local/index.js";
import { endWhenUnused, revivalCommand } from "./on-demand.js";
import type { Hub } from "./peers/hub.js";
import { readRelease } from "./release.js";
import { QuicApi } from "./socket-api/index.js";
import { statusOf } from "./status.js";
import { tuneProcess } from "./tuning.js";

type Web = typeof import("./http/site.js");

/** Node 21, and Node 22 before 22.12, cannot require an ES module. */
const canRequire = "require_module" in process.features && process.features.require_module;
const earlyWeb: Web | undefined = canRequire ? undefined : await import("./http/site.js");

/** Node's HTTP and TLS modules would cost every server time and memory, and a listen is answered within its turn. */
const loadWeb = (): Web => earlyWeb ?? createRequire(import.meta.url)("./http/site.js");

function openControl(hub: Hub, path: string, quicApi: QuicApi, escapes: Escapes, onDemand: boolean): Control {
  const allowUsers = hub.settings.allowUser.map(uidOf);
  // An upgrade replaces the files, so they are read now.
  const standing = { ...readRelease(), socket: resolve(path) };
  const command = (request: unknown): unknown => {
    const name = (request as { command?: unknown } | null)?.command;
    if (name === "plan")
      return import("./config/plan-service.js").then(({ planFor }) => planFor(request as PlanRequest, path));
    if (name === "socket") return { socket: standing.socket };
    if (name !== "status") return { error: "no such command" };
    return {
      ...statusOf(hub, control.fallbacks(), quicApi.connections),
      escapes: escapes.recent(),
      ...standing,
      draining: control.draining,
    };
  };
  const quicCall = quicApi.call.bind(quicApi);
  const revival = onDemand ? revivalCommand(path, hub.settings.config) : undefined;
  const control = serveControl({
    path,
    peers: hub,
    openWeb: (...details) => new (loadWeb().Site)(hub, ...details),
    log: hub.log,
    allowUsers,
    command,
    quicCall,
    escapes,
    revival,
  });
  return control;
}

/** With `onDemand`, it ends once no hooked program is alive and all is delivered. */
export function runServer(given: Given, onDemand: boolean): Promise<void> {
  tuneProcess();
  return runService(given, (hub, escapes): Front => {
    const path = hub.settings.socket ?? defaultSocket(findHome());
    const quicApi = new QuicApi(hub);
    hub.trustWatchers.add(() => quicApi.followTrust());
    const control = openControl(hub, path, quicApi, escapes, onDemand);
    hub.log.info("serving", { socket: path, id: hub.security.identity.id });
    if (onDemand) {
      const isIdle = (): boolean =>
        !control.inUse() && !quicApi.busy && hub.connections.channels.length === 0;
      endWhenUnused(path, isIdle, () => {
        control.close();
        void exitWith(hub, 0);
      });
    }
    return {
      get sockets() {
        return control.sockets + quicApi.connections.length;
      },
      close() {
        control.close();
        quicApi.close();
      },
      prepare(settings) {
        const uids = settings.allowUser.map(uidOf);
        return () => control.allowUsers(uids);
      },
    };
  });
}
