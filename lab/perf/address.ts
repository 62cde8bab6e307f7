// Which of a name's addresses `perf` uses.
import dgram from "node:dgram";
import { resolve } from "../../server/reach.js";
import { type Address, isIPv6 } from "../../src/core.js";
import { type Runner, race } from "../../src/stack.js";

const PATIENCE = 3000;
/** A first packet in a reserved version. Every QUIC server answers it, and keeps nothing (RFC 9000 section 6). */
const GREETING = Buffer.alloc(1200);
GREETING.set([0xc0, 0x0a, 0x0a, 0x0a, 0x0a, 8]);

/** A server listens on IPv4 unless told otherwise, so that comes first. */
export async function addressesOf(host: string, port: number): Promise<Address[]> {
  const addresses = await resolve({ host: host.replace(/^\[(.*)\]$/, "$1"), port });
  return addresses.sort((a, b) => Number(isIPv6(a)) - Number(isIPv6(b)));
}

/** The address that answers first, found before the measurement so that the race is no part of it. */
export async function liveAddressOf(host: string, port: number): Promise<Address> {
  const addresses = await addressesOf(host, port);
  let [chosen] = addresses;
  const greet = (address: Address, runner: Runner<void>): (() => void) => {
    const socket = dgram.createSocket(isIPv6(address) ? "udp6" : "udp4");
    const stop = (): void => {
      clearTimeout(timer);
      socket.removeAllListeners("message").close();
    };
    const fail = (): void => {
      stop();
      runner.failed();
    };
    const timer = setTimeout(fail, PATIENCE);
    socket.once("error", fail).once("message", () => {
      chosen = address;
      stop();
      runner.won();
    });
    socket.once("connect", () => socket.send(GREETING)).connect(address.port, address.host);
    return stop;
  };
  if (addresses.length > 1) await race(addresses, greet);
  return chosen;
}
