// One connection's place in its endpoint.
import type { CryptoEngine } from "../../crypto/engine.js";
import { Level } from "../../tls/handshake.js";
import type { Address, Route } from "../address.js";
import type { HandshakeFactory } from "../api.js";
import type { Origin, Surroundings } from "../connection/core.js";
import { Machine } from "../connection/machine.js";
import type { Qlog } from "../qlog.js";
import type { Random } from "../random.js";
import type { Directory } from "./directory.js";
import type { Secrets } from "./secrets.js";
import type { Timed } from "./timer-heap.js";

/** What the members of an endpoint share. */
export interface Commons {
  readonly crypto: CryptoEngine;
  readonly random: Random;
  readonly secrets: Secrets;
  readonly directory: Directory<Member>;
  wallClock(): number;
  enqueue(member: Member): void;
}

export class Member implements Surroundings, Timed {
  readonly crypto: CryptoEngine;
  readonly random: Random;
  readonly machine: Machine;
  heapIndex = -1;
  heapTime = Infinity;
  /** It waits to be polled; or it has left, and never will be. */
  queued = false;
  /** What was thrown for its first ID. */
  private stillborn: { readonly thrown: unknown } | undefined;
  private readonly initialIndex: string | undefined;
  private remote: Address | undefined;

  constructor(
    private readonly commons: Commons,
    origin: Origin,
    factory: HandshakeFactory,
    readonly qlog: Qlog | undefined,
    now: number,
  ) {
    this.crypto = commons.crypto;
    this.random = commons.random;
    this.machine = new Machine(this, origin, factory, now);
    this.onRoute();
    if (origin.role === "server") {
      this.initialIndex = commons.secrets.index(
        origin.retryId ?? origin.originalId,
        origin.route.remote.host,
      );
      commons.directory.byInitialId.set(this.initialIndex, this);
    }
    if (!qlog) return;
    const { core } = this.machine;
    qlog.start(origin.route, core.localIds.first, origin.peerId);
    core.recovery.onPacketLost = (sent, number) => {
      const level = [Level.Initial, Level.Handshake].find((found) => core.space(found).sent === sent);
      qlog.lost(core.now, level ?? Level.Application, number);
    };
  }

  /** Runs `prepare`, and then begins the handshake. */
  start(prepare: () => void): void {
    this.machine.start(() => {
      prepare();
      if (this.stillborn) throw this.stillborn.thrown;
    });
  }

  wallClock(): number {
    return this.commons.wallClock();
  }

  wake(): void {
    if (this.queued) return;
    this.queued = true;
    this.commons.enqueue(this);
  }

  issue(sequence: number): Uint8Array {
    const { directory } = this.commons;
    try {
      return directory.issue(this, sequence);
    } catch (thrown) {
      if (sequence > 0) throw thrown;
      // There is no connection to fail yet. Its close needs an ID, which need not lead back here.
      this.stillborn = { thrown };
      return this.random.bytes(directory.idLength);
    }
  }

  withdraw(id: Uint8Array): void {
    this.commons.directory.withdraw(id);
  }

  resetToken(id: Uint8Array): Uint8Array {
    return this.commons.secrets.resetToken(id);
  }

  newToken(route: Route, version: number): Uint8Array {
    return this.commons.secrets.addressToken(route.remote, version);
  }

  onRoute(): void {
    const { remote } = this.machine.core.paths.active.route;
    this.commons.directory.move(this, this.remote, remote);
    this.remote = remote;
  }

  leave(): void {
    const { directory } = this.commons;
    this.queued = true;
    this.machine.core.localIds.withdrawAll();
    directory.move(this, this.remote, undefined);
    if (this.initialIndex !== undefined) directory.byInitialId.delete(this.initialIndex);
  }
}
