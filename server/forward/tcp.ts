// Listening and dialling over kernel TCP, for sockets that a pump will carry.
import { isIPv6 } from "node:net";
import { networkInterfaces } from "node:os";
import { type Address, checked } from "../../src/core.js";
import { Ready, reactor } from "../../src/stack.js";
import { writeEndpoint } from "../local/listener.js";
import { errno, native } from "../local/native.js";
import { ENDPOINT_LENGTH } from "../local/protocol.js";
import { connectTcp, type TcpSocket } from "../local/tcp-socket.js";
import type { Dial } from "../peers/api.js";

const AF_INET = 2;
const AF_INET6 = 10;
const ACCEPT_RETRY = 100;
/** How long one address has before the next is tried beside it (RFC 8305 section 5). */
const HEAD_START = 250;

const familyOf = ({ host }: Address): number => (isIPv6(host) ? AF_INET6 : AF_INET);

function endpointOf({ host, port }: Address): Buffer {
  const [bare, zone] = host.split("%");
  const named = zone ? networkInterfaces()[zone]?.find(({ scopeid }) => scopeid)?.scopeid : undefined;
  const endpoint = Buffer.alloc(ENDPOINT_LENGTH);
  writeEndpoint(endpoint, 0, { host: named ? `${bare}%${named}` : host, port }, port);
  return endpoint;
}

export interface TcpListenHandler {
  /** The descriptor is the handler's. It does not block. */
  onConnection(fd: number): void;
  /** Connections are kept waiting, for want of descriptors for instance. */
  onError(error: number): void;
}

/** Returns what stops it. Throws the system's error if it cannot listen. */
export function listenTcp(address: Address, handler: TcpListenHandler): () => void {
  const listener = checked(native.tcpOpen(familyOf(address)), "make a socket");
  const result = native.tcpListen(listener, familyOf(address), endpointOf(address));
  if (result < 0) native.localClose(listener);
  checked(result, "bind it");

  let retry: NodeJS.Timeout | undefined;
  const onReady = (): void => {
    clearTimeout(retry);
    for (;;) {
      const fd = native.localAccept(listener, 1);
      if (fd === -errno.EAGAIN) return;
      if (fd === -errno.ECONNABORTED) continue;
      if (fd < 0) {
        // No new edge would announce the connections that are waiting already.
        handler.onError(-fd);
        retry = setTimeout(onReady, ACCEPT_RETRY);
        return;
      }
      handler.onConnection(fd);
    }
  };
  reactor.watch(listener, { onReady }, Ready.In);
  return () => {
    // A close would reset the clients that the kernel has accepted already.
    onReady();
    clearTimeout(retry);
    reactor.unwatch(listener);
    native.localClose(listener);
  };
}

/** The families take turns, starting with the resolver's favourite (RFC 8305 section 4). */
function interleaved(addresses: readonly Address[]): Address[] {
  const first = addresses.filter((address) => familyOf(address) === familyOf(addresses[0]));
  const second = addresses.filter((address) => !first.includes(address));
  return addresses.flatMap((_, index) => [first[index], second[index]].filter((address) => address));
}

/** Races the addresses, and calls `done` with the first connection, or with the errno of the last failure. */
export function dialTcp(addresses: readonly Address[], done: (outcome: TcpSocket | number) => void): void {
  const untried = interleaved(addresses);
  const attempts = new Map<number, Dial>();
  let timer: NodeJS.Timeout | undefined;

  const onFailed = (error: number): void => {
    if (untried.length > 0) tryNext();
    else if (attempts.size === 0) done(error);
  };
  const tryNext = (): void => {
    clearTimeout(timer);
    const [address] = untried.splice(0, 1);
    const fd = native.tcpOpen(familyOf(address));
    if (fd < 0) {
      onFailed(-fd);
      return;
    }
    if (untried.length > 0) timer = setTimeout(tryNext, HEAD_START);
    const attempt = connectTcp(fd, familyOf(address), endpointOf(address), {
      release: () => native.localClose(fd),
      onFailed(error) {
        attempts.delete(fd);
        native.localClose(fd);
        onFailed(error);
      },
      onConnected(socket) {
        clearTimeout(timer);
        attempts.delete(fd);
        for (const [loser, dial] of attempts) {
          dial.cancel();
          native.localResetOnClose(loser);
          native.localClose(loser);
        }
        done(socket);
      },
    });
    attempts.set(fd, attempt);
  };
  tryNext();
}
