// Listening and dialling over kernel TCP, for `forward` and for tunnels.
import { isIPv6 } from "node:net";
import { networkInterfaces } from "node:os";
import { type Address, checked } from "../src/core.js";
import { Ready, race, reactor } from "../src/stack.js";
import { writeEndpoint } from "./local/listener.js";
import { closeAll, errno, native } from "./local/native.js";
import { ENDPOINT_LENGTH } from "./local/protocol.js";
import { connectTcp, type TcpSocket } from "./local/tcp-socket.js";

const AF_INET = 2;
const AF_INET6 = 10;
const [SOL_SOCKET, SO_BINDTOIFINDEX, IPPROTO_IPV6, IPV6_V6ONLY] = [1, 62, 41, 26];
const ACCEPT_RETRY = 100;
/** Descriptors that clients may not use up, since to carry them takes a name lookup and a UDP socket. */
const SPARE_DESCRIPTORS = 8;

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

/** Returns what stops it. Throws the system's error if it cannot listen. `device` is an interface's index. */
export function listenTcp(
  address: Address,
  handler: TcpListenHandler,
  { v6Only = false, device }: { readonly v6Only?: boolean; readonly device?: number | undefined } = {},
): () => void {
  const listener = checked(native.tcpOpen(familyOf(address)), "make a socket");
  if (isIPv6(address.host)) native.localSetOption(listener, IPPROTO_IPV6, IPV6_V6ONLY, Number(v6Only));
  const result =
    (device && native.localSetOption(listener, SOL_SOCKET, SO_BINDTOIFINDEX, device)) ||
    native.tcpListen(listener, familyOf(address), endpointOf(address));
  if (result < 0) native.localClose(listener);
  checked(result, "bind it");

  let retry: NodeJS.Timeout | undefined;
  const spares: number[] = [];
  const releaseSpares = (): void => closeAll(spares.splice(0).filter((fd) => fd >= 0));
  const onReady = (): void => {
    clearTimeout(retry);
    while (spares.length < SPARE_DESCRIPTORS) spares.push(native.tcpOpen(familyOf(address)));
    for (;;) {
      const fd = native.localAccept(listener, 1);
      if (fd === -errno.EAGAIN) return;
      if (fd === -errno.ECONNABORTED) continue;
      if (fd < 0) {
        releaseSpares();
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
    releaseSpares();
    reactor.unwatch(listener);
    native.localClose(listener);
  };
}

/** Races the addresses. Resolves with the first connection, or with the errno of the first failure. */
export async function dialTcp(addresses: readonly Address[]): Promise<TcpSocket | number> {
  let winner: TcpSocket | undefined;
  const errors = await race<number>(addresses, (address, runner) => {
    const fd = native.tcpOpen(familyOf(address));
    if (fd < 0) {
      queueMicrotask(() => runner.failed(-fd));
      return () => {};
    }
    const release = (): void => void native.localClose(fd);
    const attempt = connectTcp(fd, familyOf(address), endpointOf(address), {
      release,
      onFailed(error) {
        release();
        runner.failed(error);
      },
      onConnected(socket) {
        winner = socket;
        runner.won();
      },
    });
    return () => {
      attempt.cancel();
      native.localResetOnClose(fd);
      release();
    };
  });
  return winner ?? errors?.[0] ?? errno.EHOSTUNREACH;
}
