// The routes of a connection, and moving between them (RFC 9000 section 9).
import { type Route, sameAddress, sameRoute } from "../address.js";
import { Path } from "./path.js";
import type { PeerId, PeerIds } from "./peer-ids.js";

/** The validated path, and three more. */
const MAX_PATHS = 4;

export interface PathEvents {
  /** How long to wait for an answer on the present path, and on one of which nothing is known. */
  probeTimeout(): number;
  cautiousTimeout(): number;
  /** We send on another path now. */
  onActive(): void;
  /** `settled` has changed. */
  onSettled(previous: Path): void;
}

export class Paths {
  /** Where we send. */
  active: Path;
  /** The last active path that was validated, which we go back to if `active` fails. */
  settled: Path;
  /** The peer did not answer the latest test of the active path. */
  failed = false;
  private all: Path[];
  /** The path that we mean to move to, which becomes active once it is validated. */
  private candidate: Path | undefined;

  constructor(
    route: Route,
    addressProven: boolean,
    private readonly ids: PeerIds,
    private readonly events: PathEvents,
  ) {
    this.active = this.settled = new Path(route, ids.first, addressProven);
    this.active.validated = true;
    this.all = [this.active];
  }

  get deadline(): number {
    let deadline = Infinity;
    for (const path of this.all) deadline = Math.min(deadline, path.challengeAt, path.giveUpAt);
    return deadline;
  }

  find(route: Route): Path | undefined {
    if (route === this.active.route) return this.active;
    const path = this.all.find((candidate) => sameRoute(candidate.route, route));
    if (path) path.route = route;
    return path;
  }

  /** A path that has a challenge or a response to send, and at least `least` bytes to send it in. */
  withProbe(least: number): Path | undefined {
    for (const path of this.all) if (path.hasProbe && path.budget >= least) return path;
    return undefined;
  }

  /** An authentic packet has come by a new route. If the peer kept its ID, a NAT moved it and we keep ours. */
  discover(route: Route, peerChangedId: boolean, now: number): Path {
    const id = (peerChangedId ? this.ids.take() : undefined) ?? this.active.peerId;
    const proven = this.all.some(
      (path) => path.addressProven && sameAddress(path.route.remote, route.remote),
    );
    return this.validate(this.add(new Path(route, id, proven)), now);
  }

  /** The peer's newest packet that is no probe came by `path`. */
  follow(path: Path, now: number): void {
    const previous = this.active;
    this.activate(path, now);
    // An attacker may have raced a copy to us. If so, the peer's answer here brings us back (section 9.3.3).
    if (previous.validated && this.all.includes(previous)) this.validate(previous, now);
  }

  /** During the handshake, a NAT has given the client another port, or the client has taken a conduit. */
  rebind(route: Route): void {
    this.active.route = route;
    this.events.onActive();
  }

  /** Tests whether the active path still carries full datagrams both ways. */
  test(now: number): void {
    this.validate(this.active, now);
  }

  /** Moves of our own accord, once the peer has answered there. Until then all else goes by the present path. */
  migrate(route: Route, now: number): void {
    const known = this.find(route);
    if (this.candidate !== known) this.candidate?.endValidation();
    if (known === this.active) {
      this.candidate = undefined;
      return;
    }
    const path = known ?? new Path(route, this.active.peerId, true);
    if (path.peerId === this.active.peerId) path.peerId = this.freshId();
    path.left = false;
    this.candidate = this.validate(known ?? this.add(path), now);
  }

  onResponse(bytes: Uint8Array, now: number): void {
    const path = this.all.find((candidate) => candidate.onResponse(bytes));
    if (path === this.active) this.failed = false;
    if (path && path === this.candidate) this.moveTo(path, now);
    else if (path === this.active) this.settle();
  }

  /** Gives the active path another connection ID, and retires the old one if `retire`. */
  useId(id: PeerId | undefined, retire: boolean): boolean {
    if (!id) return false;
    const old = this.active.peerId;
    for (const path of this.all) if (path.peerId === old) path.peerId = id;
    if (retire && old !== id) this.ids.retire(old);
    return true;
  }

  /** Some of the peer's IDs have been retired. */
  replaceRetiredIds(): void {
    if (this.active.peerId.retired) this.useId(this.ids.take() ?? this.ids.ids[0], false);
    for (const path of this.all) if (path.peerId.retired) path.peerId = this.ids.take() ?? this.active.peerId;
  }

  onTimer(now: number): void {
    for (const path of this.all) {
      path.onTimer(now);
      if (now < path.giveUpAt) continue;
      path.endValidation();
      if (path === this.candidate) this.candidate = undefined;
      if (path === this.active) this.failed = true;
      if (path === this.active && path !== this.settled) this.activate(this.settled, now);
    }
  }

  /**
   * A long outage may use up the spare IDs, since the peer cannot hear of those that we retire. Then one serves
   * twice, against section 9.5: that two addresses can be linked is a lesser harm than the connection's end.
   */
  private freshId(): PeerId {
    const tried = this.all.findLast((path) => path.peerId !== this.active.peerId);
    return this.ids.take() ?? (tried ?? this.active).peerId;
  }

  private validate(path: Path, now: number): Path {
    const timeout = this.events.cautiousTimeout();
    path.beginValidation(now, this.events.probeTimeout(), 3 * timeout);
    return path;
  }

  private moveTo(path: Path, now: number): void {
    this.active.left = true;
    this.activate(path, now);
  }

  private activate(path: Path, now: number): void {
    this.active = path;
    this.failed = false;
    path.left = false;
    this.candidate = undefined;
    this.events.onActive();
    if (path.validated) this.settle();
    else this.validate(path, now);
  }

  private settle(): void {
    const previous = this.settled;
    if (previous === this.active) return;
    this.settled = this.active;
    // The old path stays known, so that its late packets are not taken for another move, but its ID goes.
    const old = previous.peerId;
    previous.peerId = this.active.peerId;
    previous.validated = false;
    previous.endValidation();
    this.release(old);
    this.events.onSettled(previous);
  }

  private add(path: Path): Path {
    const spare = this.all.find((other) => other !== this.active && other !== this.settled);
    this.all = [...this.all.filter((other) => other !== spare || this.all.length < MAX_PATHS), path];
    if (spare) this.release(spare.peerId);
    return path;
  }

  private release(id: PeerId): void {
    if (!this.all.some((path) => path.peerId === id)) this.ids.retire(id);
  }
}
