// The connection's side of the TLS handshake (RFC 9001 section 4).
import { type CipherSuite, type HandshakeHost, Level } from "../../tls/handshake.js";
import type { HandshakeFactory } from "../api.js";
import { fault, TransportCode } from "../errors.js";
import { Keys, type KeyUse } from "../keys.js";
import { TIMER_SLACK } from "../recovery/ack-frequency.js";
import { tokenFor } from "../wire/kept-token.js";
import { badParameter, decodeParameters, encodeParameters, type Parameters } from "../wire/parameters.js";
import { coversLimits, rememberedLimits, ticketContextFor, versionOfTicket } from "../wire/ticket-context.js";
import { versionOf } from "../wire/versions.js";
import type { Core } from "./core.js";
import {
  applyLimits,
  applyParameters,
  checkIds,
  limitsOf,
  localParameters,
  negotiateVersion,
} from "./parameters.js";

export class Negotiation implements HandshakeHost {
  /** Asynchronous steps that have come back, and run at the next poll so that they see its time. */
  readonly steps: (() => void)[] = [];
  /** The limits under which a client has sent 0-RTT, and whether the server took it. */
  private remembered: Parameters | undefined;
  private earlyAccepted = false;

  constructor(
    private readonly core: Core,
    private readonly factory: HandshakeFactory,
  ) {}

  /** Begins the handshake; a client may begin again in another version. */
  start(): void {
    const core = this.core;
    core.handshake?.abandon();
    core.local = undefined;
    if (!core.versionRefused) core.token = tokenFor(core.version.number, core.origin.token);
    core.handshake = this.factory(this, core.connection);
    core.handshake.start();
  }

  wallClock(): number {
    return this.core.surroundings.wallClock();
  }

  sendCrypto(level: Level, bytes: Uint8Array): void {
    this.core.space(level).crypto.append(bytes);
    this.core.surroundings.wake();
  }

  installSecret(level: Level, use: KeyUse, suite: CipherSuite, secret: Uint8Array): void {
    const core = this.core;
    if (core.error) return;
    const version = level === Level.EarlyData ? core.firstVersion : core.version;
    const keys = new Keys(core.surroundings.crypto, version, suite, new Uint8Array(secret), use);
    core.retryHeld = true;
    core.surroundings.wake();
    if (level !== Level.Application) core.space(level)[use] = keys;
    else if (use === "open") core.keys.installOpen(keys);
    else this.beginOneRtt(keys);

    if (level !== Level.EarlyData || core.usable) return;
    core.usable = true;
    core.emit((handler) => handler.onEarlyData?.(core.connection));
  }

  localTransportParameters(): Uint8Array {
    const core = this.core;
    const { grease, maxAckDelay } = core.settings;
    if (!core.local) {
      core.local = localParameters(core);
      core.surroundings.qlog?.parameters(core.now, "local", core.local);
    }
    core.application.received.threshold = 1;
    core.application.received.maxDelay = Math.max(0, maxAckDelay - TIMER_SLACK);
    return encodeParameters(core.local, grease ? core.surroundings.random.uint32() >>> 8 : undefined);
  }

  receiveTransportParameters(bytes: Uint8Array): void {
    const core = this.core;
    const peer = decodeParameters(bytes, core.isClient ? "server" : "client");
    checkIds(core, peer);
    negotiateVersion(core, peer);
    core.peer = peer;
    core.surroundings.qlog?.parameters(core.now, "remote", peer);
    if (!core.isClient) applyParameters(core, peer, false);
  }

  ticketContext(): Uint8Array {
    const core = this.core;
    const limits = core.isClient ? core.peer : (core.local ?? limitsOf(core.settings));
    return ticketContextFor(limits ?? {}, core.version.number);
  }

  allowsResumption(context: Uint8Array): boolean {
    if (this.core.isClient) this.startIn(versionOfTicket(context));
    return rememberedLimits(context, this.core.version.number) !== undefined;
  }

  allowsEarlyData(context: Uint8Array): boolean {
    const core = this.core;
    const remembered = rememberedLimits(context, core.firstVersion.number);
    if (!remembered || core.versionRefused) return false;
    if (!core.isClient) return coversLimits(core.local ?? limitsOf(core.settings), remembered);
    this.remembered = remembered;
    applyLimits(core, remembered, false);
    return true;
  }

  earlyDataAnswered(accepted: boolean): void {
    this.earlyAccepted = accepted;
    if (!accepted) this.core.application.dropKeys();
  }

  handshakeComplete(): void {
    const core = this.core;
    if (core.error) return;
    if (!core.peer) throw badParameter("the peer sent none");
    core.usable = core.complete = core.retryHeld = true;
    const theirs = core.peer.versions?.slice(1) ?? [];
    core.surroundings.qlog?.agreed(
      core.now,
      core.version.number,
      core.settings.versions,
      theirs,
      core.handshake?.summary.alpn,
    );
    core.localIds.supply(core.peer.activeConnectionIdLimit);
    core.emit((handler) => handler.onReady?.(core.connection));
    if (core.connection.presumesStream) core.streams.presume();
    if (core.isClient) return;
    core.announcements.handshakeDone = true;
    core.giveToken();
    core.confirm();
  }

  resume(step: () => void): void {
    if (this.core.error) return;
    this.steps.push(step);
    this.core.surroundings.wake();
  }

  /** A ticket is good only in its own version, so a client that is free to choose starts there (RFC 9369 section 5). */
  private startIn(version: number | undefined): void {
    const core = this.core;
    const { versions, firstVersion } = core.settings;
    const free = firstVersion === 0 && !core.versionRefused && core.initial.sent.next === 0;
    if (!free || version === undefined || version === core.version.number || !versions.includes(version))
      return;
    core.version = core.firstVersion = versionOf(version);
    core.token = tokenFor(version, core.origin.token);
    core.deriveInitialKeys();
  }

  private beginOneRtt(keys: Keys): void {
    const { core, remembered, earlyAccepted } = this;
    core.keys.installSeal(keys);
    if (!core.isClient) return;
    if (!core.peer) throw badParameter("the server sent none");
    core.application.dropKeys();
    if (remembered && earlyAccepted && !coversLimits(core.peer, remembered)) {
      throw fault(TransportCode.ProtocolViolation, "the server took 0-RTT data but lowered its limits");
    }
    if (!earlyAccepted) {
      core.refusedBelow = core.application.sent.next;
      core.recovery.forget(core.application.sent, core.now);
    }
    applyParameters(core, core.peer, !earlyAccepted);
  }
}
