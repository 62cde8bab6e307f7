import type { Hub } from "../peers/hub.js";

/** What the socket API takes from the rest of the server. Members change at a reload, so read them at each use. */
export type Context = Pick<
  Hub,
  | "route"
  | "ports"
  | "security"
  | "crypto"
  | "transport"
  | "failures"
  | "audit"
  | "log"
  | "connections"
  | "settings"
>;
