// A socket's local address, and its hold on the UDP port, which other sockets of the same user may share.
import { randomUUID } from "node:crypto";
import { closeSync } from "node:fs";
import {
  type Address,
  type Connection,
  fault,
  type Route,
  sameAddress,
  TransportCode,
} from "../../src/core.js";
import { type DialOptions, dial } from "../../src/stack.js";
import { covers } from "../hosts.js";
import { boundAddress } from "../local/dispatch.js";
import type { Listening, PortRequest } from "../peers/api.js";
import type { Port } from "../peers/port.js";
import { IPPROTO_UDP, refuse } from "./call.js";
import type { Context } from "./context.js";
import { addon } from "./native.js";

/** Who made a socket: `uid` by the kernel's word, and `user` and `guest` as the control socket knows it. */
export interface Creator {
  readonly uid: number;
  readonly user: number;
  readonly guest: number | undefined;
}

export function copyOf(fd: number): number {
  const copy = addon.duplicate(fd);
  return copy < 0 ? refuse("ENOBUFS") : copy;
}

/** TLS carries no name above 255 bytes, so a claim to this one gets no client. */
const unspeakable = (): string => randomUUID().padEnd(256);

export class LocalPort {
  /** Holds the options of other levels, and the port once bound. The connection or the port has a copy. */
  udp: number | undefined;
  /** Undefined where `connect` chose the port, which then no other socket can bind. */
  bound: Address | undefined;
  /** The port was taken at `bind`, by another socket of this user or by a listener of the server's. */
  isShared = false;
  /** A copy of that socket's, or else a claim, so that the port stays ours whatever they do. */
  private borrowed: number | undefined;
  private claim: Listening | undefined;

  constructor(
    private readonly context: Context,
    readonly creator: Creator,
  ) {}

  /** The UDP socket that has the port. */
  private get holder(): number | undefined {
    return this.isShared ? this.borrowed : this.udp;
  }

  bindOwn(): void {
    this.bound = boundAddress(this.udp ?? refuse("EINVAL"), [IPPROTO_UDP]);
  }

  share(address: Address, v6Only: boolean, others: Iterable<LocalPort>): void {
    const sibling = [...others].find(
      ({ bound, holder, creator }) =>
        holder !== undefined && creator.uid === this.creator.uid && bound && sameAddress(bound, address),
    );
    if (sibling?.holder !== undefined) this.borrowed = copyOf(sibling.holder);
    // With no port to join, the server would bind one, with rights that the program may lack.
    else if (!this.portAt(address, v6Only)) refuse("EADDRINUSE");
    else this.claim = this.claimOnly({ address, v6Only, uid: this.creator.user, guest: this.creator.guest });
    this.bound = address;
    this.isShared = true;
  }

  /** What to ask the server's ports for. Its descriptor is the callee's. */
  request(v6Only: boolean, pid?: number): PortRequest {
    const { holder, creator } = this;
    const address = this.bound ?? refuse("EINVAL");
    if (holder === undefined && !this.portAt(address, v6Only)) refuse("EADDRINUSE");
    const fd = holder === undefined ? undefined : copyOf(holder);
    return {
      address,
      v6Only,
      fd,
      uid: creator.user,
      guest: creator.guest,
      owner: pid === undefined ? undefined : { pid },
    };
  }

  /** A port that the program bound becomes one of the server's, so that its other sockets can use it too. */
  dial(route: Route, v6Only: boolean, options: DialOptions): Connection {
    if (!this.bound) {
      const socket = copyOf(this.udp ?? refuse("EINVAL"));
      return dial(route.remote, { ...options, socket, localHost: route.local.host });
    }
    this.claim ??= this.claimOnly(this.request(v6Only));
    const port = this.portAt(this.bound, v6Only) ?? refuse("EADDRINUSE");
    return port.listener.dial(route, options);
  }

  /** After a migration. */
  replace(udp: number): void {
    this.closeSockets();
    this.udp = udp;
    this.bound = undefined;
    this.isShared = false;
  }

  closeSockets(): void {
    for (const fd of [this.udp, this.borrowed]) if (fd !== undefined) closeSync(fd);
    this.udp = this.borrowed = undefined;
  }

  /** No connection of the socket's needs the port any more. */
  release(): void {
    this.claim?.close();
    this.claim = undefined;
  }

  portAt({ host, port }: Address, v6Only: boolean): Port | undefined {
    return [...this.context.ports.all].find(
      (held) => held.address.port === port && covers(held, { host, v6Only }),
    );
  }

  private claimOnly(request: PortRequest): Listening {
    return this.context.route(request, [unspeakable()], () => {
      throw fault(TransportCode.ConnectionRefused, "nothing listens on this port");
    });
  }
}
