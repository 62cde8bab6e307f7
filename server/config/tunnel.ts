// The values of the tunnel's flags, and which of those go together.
import type { HttpProxy } from "../../src/stack.js";
import { USAGE, UserError } from "../errors.js";
import type { Given, Kind } from "./flags.js";

/** As HOOK_MAX_PROXY in native-hook/config.h. */
const MAX_URL = 1023;

export interface Proxy extends HttpProxy {
  readonly url: string;
}

/** No error repeats the text, which may hold a password. */
function parseProxy(given: string): Proxy {
  const invalid = (why: string): UserError =>
    new UserError(`${why}; expected http://[USER:PASSWORD@]HOST:PORT`, USAGE);
  const text = given.trim();
  if (Buffer.byteLength(text) > MAX_URL) throw invalid(`it is longer than ${MAX_URL} bytes`);
  if (/\p{Cc}/u.test(text)) throw invalid("it has a control character");
  const [, scheme = "http", rest] = /^(?:([a-z\d]+):\/\/)?(.*)$/is.exec(text) ?? [];
  if (scheme.toLowerCase() !== "http") throw invalid("only a plain HTTP proxy can be used");
  try {
    const { hostname, port, username, password, pathname, search, hash } = new URL(`http://${rest}`);
    if (pathname !== "/" || search || hash || port === "0") throw new RangeError();
    const credentials = username || password ? decodeURIComponent(`${username}:${password}`) : undefined;
    return { url: text, host: hostname.replace(/^\[|\]$/g, ""), port: Number(port || 80), credentials };
  } catch {
    throw invalid("this is not a proxy's address (write / ? # and % in a password as %2F %3F %23 and %25)");
  }
}

export const proxy: Kind<Proxy | undefined> = {
  placeholder: "URL",
  parse: (text) => (text === "none" ? undefined : parseProxy(text)),
  format: (value) => value?.url ?? "none",
};

/** Lays `flags` over the file's settings. If they turn tunnels off, what the file has for tunnels goes too. */
export function overFile(file: Given | undefined, flags: Given): Given {
  const settings = { ...file, ...flags };
  if (settings.fallback?.at(-1) === "tunnel") return settings;
  if (flags.fallback && !flags.proxy) delete settings.proxy;
  const listens = settings.alsoTunnel?.at(-1) === "true";
  if ((flags.fallback || flags.alsoTunnel) && !listens && !flags.tunnelPort) delete settings.tunnelPort;
  return settings;
}

export interface TunnelFlags {
  readonly fallback?: string;
  readonly alsoTunnel?: boolean;
  readonly proxy?: Proxy | undefined;
}

/** Flags that would do nothing are refused. `movesPort` says that --tunnel-port is given. */
export function checkTunnelFlags({ fallback, alsoTunnel, proxy }: TunnelFlags, movesPort: boolean): void {
  if (proxy && fallback !== "tunnel") throw new UserError("--proxy needs --fallback tunnel", USAGE);
  if (!movesPort || alsoTunnel || fallback === "tunnel") return;
  const wanted = [alsoTunnel !== undefined && "--also-tunnel", fallback !== undefined && "--fallback tunnel"];
  throw new UserError(`--tunnel-port needs ${wanted.filter(Boolean).join(" or ")}`, USAGE);
}
