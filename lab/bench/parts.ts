import { cold } from "./cold.js";
import { http3 } from "./http3.js";
import { idle } from "./idle.js";
import { fairness, geo, lossy, reorder } from "./links.js";
import { bulk, connect, hooks, latency } from "./loopback.js";
import { socketApi } from "./socket-api.js";
import { startup } from "./startup.js";
import { tunnel } from "./tunnel.js";
import { web } from "./web.js";

export const PARTS = {
  bulk,
  latency,
  connect,
  cold,
  web,
  hooks,
  "socket-api": socketApi,
  http3,
  idle,
  startup,
  lossy,
  reorder,
  geo,
  fairness,
  tunnel,
};
export type PartName = keyof typeof PARTS;
