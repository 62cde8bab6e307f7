// Makes a tunnel's TCP connection, perhaps through an HTTP proxy, and exchanges the greetings.
import { once } from "node:events";
import { closeSync } from "node:fs";
import net from "node:net";
import { networkInterfaces } from "node:os";
import { type Address, formatAddress } from "../../quic/address.js";
import { messageOf, printable } from "../../text.js";
import { checked } from "../system-error.js";
import { GREETING_LENGTH, greeting, readGreeting, TUNNEL_VERSION } from "./framing.js";
import { native } from "./native.js";

/** The kernel's SYNs grow far apart, so a new attempt ends an outage sooner. In milliseconds. */
const CONNECT_TIME = 4000;
/** For the proxy's answer and the listener's greeting. */
const ANSWER_TIME = 30_000;

/** An HTTP proxy that takes CONNECT. `host` is a name or an address. */
export interface HttpProxy extends Address {
  /** "USER:PASSWORD", for Basic authentication. */
  readonly credentials?: string | undefined;
}

export type TunnelFault =
  /** The peer's host, or the proxy, did not answer or cannot be reached. */
  | "unreachable"
  /** The peer's host refused the TCP connection. */
  | "refused"
  /** What has the TCP port is not a tunnel's listener of our version. */
  | "foreign"
  /** The proxy wants a password, or another. */
  | "password"
  /** The proxy's name is unknown, or its host or port is not there. */
  | "no-proxy"
  /** The proxy turned us down, could not reach the peer, or does not speak HTTP. */
  | "proxy";

/** Its message is safe to print, and holds no password. */
export class TunnelError extends Error {
  constructor(
    readonly fault: TunnelFault,
    message: string,
  ) {
    super(message);
  }
}

const codeOf = (error: unknown): string =>
  (error as NodeJS.ErrnoException).code ?? printable(messageOf(error));

/** Our link-local addresses have their interface's number, and Node's sockets take only its name. */
function withZoneName(host: string): string {
  return host.replace(/(?<=%)\d+$/, (index) => {
    const isIt = ({ scopeid }: { scopeid?: number }): boolean => scopeid === Number(index);
    return Object.entries(networkInterfaces()).find(([, list]) => list?.some(isIt))?.[0] ?? index;
  });
}

async function askProxy(socket: net.Socket, proxy: HttpProxy, target: string, name: string): Promise<Buffer> {
  const { request } = await import("node:http");
  const { credentials } = proxy;
  const authorization = credentials && {
    "proxy-authorization": `Basic ${Buffer.from(credentials).toString("base64")}`,
  };
  const headers = { host: target, connection: "keep-alive", ...authorization };
  const asked = request({ method: "CONNECT", path: target, headers, createConnection: () => socket });
  const [{ statusCode, statusMessage }, , rest] = await once(
    asked.on("error", () => {}).end(),
    "connect",
  ).catch((error: unknown) => {
    const code = codeOf(error);
    const what = code.startsWith("HPE_") ? "gave an answer that is not valid HTTP" : "closed the connection";
    throw new TunnelError("proxy", `${name} ${what} (${code})`);
  });
  if (statusCode >= 200 && statusCode < 300) return rest;
  const said = printable(`${statusCode} ${statusMessage}`.trim(), 100);
  // Tinyproxy answers a wrong password with 401.
  throw new TunnelError(
    statusCode === 407 || statusCode === 401 ? "password" : "proxy",
    `${name} answered ${said} for ${target}`,
  );
}

/** `early` has been read already. The listener sends nothing after its greeting until we do. */
function greet(socket: net.Socket, early: Buffer, target: string): Promise<void> {
  return new Promise((resolve, reject) => {
    let answer = Buffer.alloc(0);
    const fail = (what: string): void => reject(new TunnelError("foreign", `TCP port ${target} ${what}`));
    const take = (bytes: Buffer): void => {
      answer = Buffer.concat([answer, bytes]);
      const found = readGreeting("listener", answer);
      if (found === "incomplete") return;
      if (found === "foreign" || answer.length > GREETING_LENGTH) fail("speaks another protocol");
      else if (found !== TUNNEL_VERSION) fail(`speaks version ${found} of the tunnel`);
      else resolve();
    };
    socket.on("data", take).on("close", () => fail("closed the connection"));
    if (socket.destroyed) fail("closed the connection");
    socket.write(greeting("client", TUNNEL_VERSION));
    take(early);
  });
}

export interface TunnelTarget {
  readonly address: Address;
  readonly proxy?: HttpProxy | undefined;
  /** The only address to send from. */
  readonly localHost?: string | undefined;
}

/** Resolves with a descriptor, or rejects with a TunnelError. */
export async function connectTunnel(
  { address, proxy, localHost }: TunnelTarget,
  signal: AbortSignal,
): Promise<number> {
  const target = formatAddress(address);
  const name = proxy ? `the proxy ${printable(formatAddress(proxy))}` : `TCP port ${target}`;
  const { host, port } = proxy ?? address;
  const family = localHost === undefined ? 0 : net.isIP(localHost);
  const socket = new net.Socket({ signal }).on("error", () => {});
  let timer: NodeJS.Timeout | undefined;
  const within = <Result>(time: number, who: string, step: Promise<Result>): Promise<Result> => {
    clearTimeout(timer);
    const late = new TunnelError("unreachable", `${who} did not answer in ${time / 1000} s`);
    return Promise.race([
      step,
      new Promise<never>((_, reject) => (timer = setTimeout(reject, time, late).unref())),
    ]);
  };
  try {
    const source = localHost && { localAddress: withZoneName(localHost) };
    socket.connect({ host: withZoneName(host), port, family, noDelay: true, ...source });
    await within(net.isIP(host) ? CONNECT_TIME : 2 * CONNECT_TIME, name, once(socket, "connect"));
    const early = proxy
      ? await within(ANSWER_TIME, name, askProxy(socket, proxy, target, name))
      : Buffer.alloc(0);
    await within(ANSWER_TIME, `TCP port ${target}`, greet(socket, early, target));
    // Node has no public way to give up a socket.
    const { fd } = (socket as unknown as { _handle: { fd: number } })._handle;
    return checked(native.tunnelCopy(fd), "keep the connection");
  } catch (error) {
    if (error instanceof TunnelError) throw error;
    const code = codeOf(error);
    if (code === "ECONNREFUSED")
      throw new TunnelError(proxy ? "no-proxy" : "refused", `${name} refused the connection`);
    throw new TunnelError(proxy ? "no-proxy" : "unreachable", `${name} cannot be reached (${code})`);
  } finally {
    clearTimeout(timer);
    socket.destroy();
  }
}

/**
 * As `connectTunnel`, for sockets that are waiting. A proxy's SYNs grow far apart too, so while it has not answered,
 * a fresh attempt runs beside the first. That one stays, since the proxy may only be slow.
 */
export function connectTunnelUrgently(target: TunnelTarget, signal: AbortSignal): Promise<number> {
  return new Promise((resolve, reject) => {
    const start = (): AbortController => {
      const attempt = new AbortController();
      connectTunnel(target, attempt.signal).then(
        (fd) => (attempt.signal.aborted ? closeSync(fd) : end(() => resolve(fd))),
        (error: TunnelError) => attempt.signal.aborted || end(() => reject(error)),
      );
      return attempt;
    };
    const first = start();
    let latest: AbortController | undefined;
    const timer = setInterval(() => {
      latest?.abort();
      latest = start();
    }, CONNECT_TIME).unref();
    const end = (settle: () => void): void => {
      clearInterval(timer);
      first.abort();
      latest?.abort();
      settle();
    };
    signal.addEventListener("abort", () => end(() => reject(signal.reason)));
  });
}
