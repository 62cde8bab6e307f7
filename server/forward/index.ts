// `quicify forward`: the bridge's wire format for programs that run without the hook.
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import { Writable } from "node:stream";
import { formatAddress, messageOf, printable } from "../../src/core.js";
import type { HostAndPort } from "../config/kinds.js";
import { UserError } from "../errors.js";
import type { Front } from "../lifecycle.js";
import type { Channel, Incoming, Listening } from "../peers/api.js";
import type { Hub } from "../peers/hub.js";
import { type Reach, reach, resolve } from "../reach.js";
import { splice } from "./splice.js";

const SOCKET_OPTIONS = { allowHalfOpen: true, noDelay: true };

function reset(socket: net.Socket): void {
  // Node cannot reset a socket whose FIN is on its way out; a plain close is all that is left.
  if (socket.writableEnded && !socket.writableFinished) socket.destroy();
  else if (!socket.destroyed) socket.resetAndDestroy();
}

class Forwarder implements Front {
  sockets = 0;
  close = (): void => {};

  track(socket: net.Socket): net.Socket {
    this.sockets++;
    // An error before the splice shows as a destroyed socket.
    return socket.on("error", () => {}).once("close", () => this.sockets--);
  }

  join(channel: Channel, socket: net.Socket): void {
    if (socket.destroyed) channel.abort();
    else splice(channel, { input: socket, output: socket, cut: () => reset(socket) }, () => {});
  }
}

/** Takes TCP connections on `where`, and carries each to the QUIC peer `target`. */
export async function forwardToQuic(
  hub: Hub,
  where: HostAndPort,
  target: HostAndPort,
  options: Reach,
): Promise<Front> {
  const forwarder = new Forwarder();
  const server = net.createServer({ ...SOCKET_OPTIONS, pauseOnConnect: true }, async (socket) => {
    forwarder.track(socket);
    try {
      const join = (channel: Channel): void => forwarder.join(channel, socket);
      if (await reach(hub, target, { ...options, port: socket.remotePort }, join)) reset(socket);
    } catch (error) {
      hub.log.warn("cannot connect", { cause: messageOf(error) });
      reset(socket);
    }
  });
  try {
    await once(server.listen(where.port, where.host), "listening");
  } catch (error) {
    throw new UserError(`cannot listen on TCP ${formatAddress(where)}: ${printable(messageOf(error))}`);
  }
  server.on("error", (error) => hub.log.warn("cannot accept", { cause: error.message }));
  forwarder.close = () => server.close();
  hub.log.info("forwarding", { tcp: formatAddress(where), quic: formatAddress(target) });
  return forwarder;
}

/** Takes QUIC peers on `where`, and accepts each once the TCP service `target` has. */
export async function forwardFromQuic(
  hub: Hub,
  where: HostAndPort,
  target: HostAndPort,
  alpn: string | undefined,
): Promise<Front> {
  const forwarder = new Forwarder();
  const onIncoming = (incoming: Incoming): void => {
    const socket = forwarder.track(net.connect({ ...SOCKET_OPTIONS, ...target }));
    const refuse = (error: Error): void => {
      const cause = error.message || (error as NodeJS.ErrnoException).code;
      hub.log.warn("cannot reach the TCP service", { service: formatAddress(target), cause });
      incoming.refuse();
    };
    socket.once("error", refuse).once("connect", () => {
      socket.off("error", refuse);
      const channel = incoming.accept();
      if (channel) forwarder.join(channel, socket);
      else reset(socket);
    });
  };
  const [address] = await resolve(where);
  let listening: Listening;
  try {
    listening = hub.listen({ address, alpn }, onIncoming);
  } catch (error) {
    throw new UserError(messageOf(error));
  }
  forwarder.close = () => listening.close();
  hub.log.info("forwarding", { quic: formatAddress(address), tcp: formatAddress(target) });
  return forwarder;
}

/** Node never closes its standard output, but the reader must see the end while it may still write. */
function closableOutput(): Writable {
  process.stdout.on("error", () => {});
  return new Writable({
    write: (chunk: Buffer, _encoding, written) => void process.stdout.write(chunk, written),
    final(finished) {
      process.stdout.end(() => {
        fs.closeSync(1);
        fs.openSync("/dev/null", "w");
        finished();
      });
    },
  });
}

/** Joins standard input and output to `target`. Throws a UserError unless all that it sent was delivered. */
export function forwardStdio(hub: Hub, target: HostAndPort, options: Reach): Promise<void> {
  return new Promise((succeed, fail) => {
    const local = { input: process.stdin, output: closableOutput(), cut: () => void process.stdin.pause() };
    const done = (whole: boolean): void =>
      whole
        ? succeed()
        : fail(new UserError(`the connection to ${printable(formatAddress(target))} was cut`));
    reach(hub, target, options, (channel) => splice(channel, local, done)).then((failure) => {
      if (failure) fail(new UserError(`${failure.cause}; ${failure.mend}`));
    }, fail);
  });
}
