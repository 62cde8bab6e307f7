// The TCP ports that we open ourselves for the tunnels of one UDP port. Like that port, each outlives its listener
// for the sake of open sockets, which may yet need a tunnel.
import { formatAddress, messageOf, systemError } from "../../src/core.js";
import { codeOf } from "../errors.js";
import { type Binding, overlap } from "../hosts.js";
import type { Log } from "../log.js";
import { listenTcp } from "../tcp.js";

export interface DoorAddress extends Binding {
  readonly port: number;
  readonly device: number | undefined;
}

interface Door extends DoorAddress {
  listeners: number;
  close(): void;
}

export class DoorError extends Error {
  constructor(
    readonly code: string | undefined,
    message: string,
  ) {
    super(message);
  }
}

export class TunnelDoors {
  private readonly doors = new Set<Door>();

  constructor(
    private readonly take: (fd: number) => void,
    private readonly log: Log,
  ) {}

  /** Returns what ends this listener's hold. Throws a DoorError. */
  open(where: DoorAddress): () => void {
    const rivals = [...this.doors].filter((door) => door.port === where.port && overlap(door, where));
    const isSame = ({ host, v6Only, device }: Door): boolean =>
      host === where.host && v6Only === where.v6Only && device === where.device;
    const door = rivals.find(isSame) ?? this.replace(rivals, where);
    door.listeners++;
    return () => void door.listeners--;
  }

  /** Closes the doors on this TCP port that no listener holds. */
  release(port: number): void {
    for (const door of this.doors) if (door.port === port && door.listeners === 0) door.close();
  }

  close(): void {
    for (const door of this.doors) door.close();
  }

  private replace(rivals: readonly Door[], where: DoorAddress): Door {
    for (const rival of rivals) if (rival.listeners === 0) rival.close();
    const onError = (error: number): void =>
      this.log.warn("tunnels are kept waiting", { cause: systemError(-error, "accept").message });
    try {
      const stop = listenTcp(where, { onConnection: this.take, onError }, where);
      const door = { ...where, listeners: 0, close: () => void (this.doors.delete(door) && stop()) };
      this.doors.add(door);
      return door;
    } catch (error) {
      const cause = `cannot take tunnels on TCP ${formatAddress(where)}: ${messageOf(error)}`;
      throw new DoorError(codeOf(error), `${cause}. Name another port on both hosts with --tunnel-port.`);
    }
  }
}
