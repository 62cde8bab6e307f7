// One bridged connection as the server knows it, from the program's connect or the peer's arrival to its end.
import { type Address, formatAddress, systemError } from "../../src/core.js";
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import type {
  Channel,
  ChannelOptions,
  Dial,
  DialFailure,
  DialHandler,
  Peers,
  TunnelRequest,
} from "../peers/api.js";
import type { FarSide } from "./far-side.js";
import { closeAll, errno, native, Outcome, sendWithFds } from "./native.js";
import { PAIR_EVENTS, type PairOwner, PairSide } from "./pair-side.js";
import {
  Ability,
  ENDPOINT_LENGTH,
  type PathInfo,
  type Setup,
  SetupFlag,
  Tag,
  TcpState,
  writeReply,
} from "./protocol.js";
import { Pump, type PumpOwner } from "./pump.js";
import { HeldQuicSide, QuicSide } from "./quic-side.js";
import type { Entry, Registry } from "./registry.js";
import { reply } from "./reply.js";
import { TcpSide } from "./tcp-side.js";
import { connectTcp } from "./tcp-socket.js";
import { type KeepAlive, keepAliveOf, setKeepAlive, tuningOf, UNTUNED } from "./tuning.js";

/** Threads that may wait in `connect` on one socket. An interrupted call leaves its connection here too. */
const MAX_AWAITING = 16;

/** The reply to a connect that has succeeded. Its body tells the hook that it may try a prompt one. */
const CONNECTED = writeReply(0, Buffer.from("p"));

export interface Fallback {
  readonly local: Address;
  readonly remote: Address;
  readonly pid: number;
}

/** A socket's place in the registry, and its pump once it is connected. */
export abstract class BridgedSocket implements Entry, PairOwner, PumpOwner, Watcher {
  protected pair: PairSide | undefined;
  private pump: Pump | undefined;
  private far: FarSide | undefined;

  constructor(
    protected readonly registry: Registry,
    protected readonly fd: number,
    readonly id: number,
    readonly user: number,
    public abortive: boolean,
    /** The TCP socket that holds the options, or -1. */
    protected holder: number,
    protected tuning: ChannelOptions,
    readonly keepsErrors: boolean,
  ) {
    reactor.watch(fd, this, PAIR_EVENTS);
    registry.add(this);
  }

  get busy(): boolean {
    return this.pump?.busy ?? true;
  }

  abstract options(spare: number): readonly number[];

  info(): PathInfo {
    return this.pump?.info(this.pair?.unsent ?? 0) ?? { state: TcpState.SynSent };
  }

  tune(keepAlive: KeepAlive): void {
    if (this.holder >= 0) setKeepAlive(this.holder, keepAlive);
    this.tuning = this.holder < 0 ? { ...this.tuning, keepAlive } : tuningOf(this.holder, keepAlive);
    this.applyTuning();
  }

  /** Answers on a control connection once all is delivered, or at once if the program still has the socket. */
  linger(connection: number): void {
    if (this.pump && this.pair?.isClosed()) this.pump.linger(() => reply(connection, 0));
    else reply(connection, 0);
  }

  noteShutdown(): void {
    if (this.pair) this.pair.endIsClean = true;
  }

  onReady(events: number): void {
    this.pair?.onReady(events);
  }

  onFinished(): void {
    this.registry.remove(this);
    this.closeHolder();
  }

  protected start(far: FarSide): void {
    this.pair = new PairSide(this.fd, this);
    this.pump = new Pump(this.pair, far, this);
    this.far = far;
    if (this.tuning !== UNTUNED) this.applyTuning();
    this.pump.start();
  }

  private applyTuning(): void {
    this.far?.configure?.(this.tuning);
    this.pair?.resize(this.tuning.receiveBuffer ?? 0);
  }

  protected closeHolder(): void {
    if (this.holder >= 0) native.localClose(this.holder);
    this.holder = -1;
  }
}

export interface Parent extends Entry {
  /** The listener's TCP socket, or -1 once it has closed. */
  readonly tcp: number;
  /** What its connections start with. */
  readonly tuning: ChannelOptions;
  readonly keepsErrors: boolean;
}

export class AcceptedSocket extends BridgedSocket {
  constructor(
    registry: Registry,
    fd: number,
    id: number,
    private readonly parent: Parent,
    far: FarSide,
  ) {
    super(registry, fd, id, parent.user, parent.abortive, -1, parent.tuning, parent.keepsErrors);
    this.start(far);
  }

  options(spare: number): readonly number[] {
    if (this.holder >= 0) return [this.holder];
    this.holder = spare;
    return this.parent.tcp < 0 ? [spare] : [spare, this.parent.tcp];
  }
}

export class ClientSocket extends BridgedSocket implements DialHandler {
  /** Set once the connection is carried by TCP. */
  fallback: Fallback | undefined;
  readonly port: number;
  private setup: Setup | undefined;
  private attempt: Dial | undefined;
  private deadline: NodeJS.Timeout | undefined;
  private readonly awaiting: number[] = [];
  private ballast: number;
  /** The pair has no ballast so far. The hook adds some if it stops waiting, and then says how much. */
  private prompt = false;
  /** The outcome of a prompt connect whose hook has stopped waiting. */
  private held: FarSide | readonly [error: number, cause: string] | undefined;

  constructor(
    registry: Registry,
    [fd, tcp]: readonly number[],
    setup: Setup,
    user: number,
    private readonly pid: number,
  ) {
    const abortive = (setup.flags & SetupFlag.Abortive) !== 0;
    const keepsErrors = (setup.bytes[Tag.Abilities] & Ability.KeepsErrors) !== 0;
    super(registry, fd, setup.id, user, abortive, tcp, tuningOf(tcp, keepAliveOf(tcp)), keepsErrors);
    this.setup = setup;
    this.ballast = setup.ballast;
    this.port = setup.local.port;
    registry.clientsByPort.set(this.port, this);
  }

  dial(
    peers: Peers,
    { local, bound, remote, quicPort, alpn, serverName, flags }: Setup,
    tunnel?: TunnelRequest,
  ): void {
    if (quicPort === 0) {
      this.fail(errno.ECONNREFUSED, "");
      return;
    }
    const fastOpen = (flags & SetupFlag.FastOpen) !== 0;
    const fallback = (flags & SetupFlag.Fallback) !== 0;
    const options = this.tuning === UNTUNED ? undefined : this.tuning;
    const target = { host: remote.host, port: quicPort };
    // TCP_USER_TIMEOUT bounds a connect too, but must not forestall the turn to another way.
    if (options?.userTimeout && !fallback && !tunnel)
      this.deadline = setTimeout(() => this.timeOut(), options.userTimeout).unref();
    this.attempt = peers.dial(
      {
        local,
        bound,
        remote: target,
        alpn,
        serverName,
        fastOpen,
        fallback,
        tunnel,
        options,
        owner: { pid: this.pid },
      },
      this,
    );
  }

  /** Answers on a control connection once the connect has an outcome. */
  await(connection: number, addedBallast = 0): void {
    if (this.prompt) {
      closeAll(this.awaiting.splice(0));
      this.ballast += addedBallast;
      this.prompt = false;
    }
    const { held } = this;
    this.held = undefined;
    if (!this.setup) reply(connection, 0);
    else if (this.awaiting.push(connection) > MAX_AWAITING) reply(this.awaiting.shift() ?? -1, errno.EINTR);
    if (held && "stream" in held) this.connect(held);
    else if (held) this.fail(...held);
  }

  awaitPromptly(connection: number): void {
    this.await(connection);
    this.prompt = true;
  }

  options(): readonly number[] {
    return this.holder < 0 ? [] : [this.holder];
  }

  releasePort(): void {
    if (!this.pair) {
      if (native.localHungUp(this.fd)) this.onReady(Ready.HangUp);
    } else if (!this.fallback && this.pair.isClosed()) {
      this.closeHolder();
    }
  }

  override onReady(events: number): void {
    if (this.pair) {
      this.pair.onReady(events);
    } else if (events & (Ready.HangUp | Ready.ReadHangUp)) {
      this.attempt?.cancel();
      if (this.held && "stream" in this.held) this.held.abort();
      this.prompt = false;
      this.fail(errno.ECONNRESET, "");
    }
  }

  override onFinished(): void {
    if (this.registry.clientsByPort.get(this.port) === this) this.registry.clientsByPort.delete(this.port);
    super.onFinished();
  }

  onConnected(channel: Channel): void {
    clearTimeout(this.deadline);
    if (this.prompt && !this.answerPromptly(CONNECTED)) this.held = new HeldQuicSide(channel);
    else this.connect(new QuicSide(channel));
  }

  onFailed(failure: DialFailure): void {
    const { setup, holder } = this;
    if (!failure.useTcp || !setup) {
      this.fail(failure.errno, `${failure.cause}${failure.mend && `\n${failure.mend}`}`);
      return;
    }
    const remote = setup.bytes.subarray(Tag.Remote, Tag.Remote + ENDPOINT_LENGTH);
    this.attempt = connectTcp(holder, setup.bytes[Tag.Family], remote, {
      release: () => this.closeHolder(),
      onFailed: (error) =>
        this.fail(error, systemError(-error, `reach ${formatAddress(setup.remote)} over TCP either`).message),
      onConnected: (socket) => {
        this.fallback = { local: setup.local, remote: setup.remote, pid: this.pid };
        this.connect(new TcpSide(socket));
      },
    });
  }

  /** Returns false if the hook has stopped waiting. */
  private answerPromptly(answer: Buffer): boolean {
    const [connection] = this.awaiting.splice(0);
    this.prompt = sendWithFds(connection, answer) < 0;
    native.localClose(connection);
    return !this.prompt;
  }

  private connect(far: FarSide): void {
    // Draining the ballast is what makes the program's socket writable. Its last byte is the first we hold.
    if (native.pairSkip(this.fd, this.ballast - 1) < 0) {
      far.abort();
      this.fail(errno.EPROTO, "the socket did not hold the ballast that the hook announced");
      return;
    }
    this.setup = this.attempt = undefined;
    for (const connection of this.awaiting.splice(0)) {
      sendWithFds(connection, CONNECTED);
      native.localClose(connection);
    }
    this.start(far);
  }

  private timeOut(): void {
    this.attempt?.cancel();
    this.fail(errno.ETIMEDOUT, "the peer did not accept within the program's TCP_USER_TIMEOUT");
  }

  private fail(error: number, cause: string): void {
    clearTimeout(this.deadline);
    if (this.prompt && !this.answerPromptly(writeReply(error, Buffer.from(cause)))) {
      this.held = [error, cause];
      return;
    }
    native.pairSetOutcome(this.fd, this.id, error, Outcome.Unconnected);
    reactor.unwatch(this.fd);
    native.localClose(this.fd);
    this.registry.noteFailure(this, error, cause);
    for (const connection of this.awaiting.splice(0))
      reply(connection, error, cause, this.holder < 0 ? [] : [this.holder]);
    this.onFinished();
  }
}
