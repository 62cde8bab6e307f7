// What every state of one handshake shares.
import type { CryptoEngine } from "../crypto/engine.js";
import { EMPTY } from "./codec.js";
import type { Config } from "./config.js";
import { type CipherSuite, type HandshakeHost, type HandshakeSummary, Level } from "./handshake.js";
import { type KeySchedule, Transcript } from "./key-schedule.js";

export type Role = "client" | "server";

/** A stage of the key schedule, with the traffic secret of each side. */
export interface Secrets extends Readonly<Record<Role, Uint8Array>> {
  readonly suite: CipherSuite;
  readonly schedule: KeySchedule;
}

const hex = (bytes: Uint8Array): string => Buffer.from(bytes).toString("hex");

export class Context {
  readonly engine: CryptoEngine;
  readonly transcript: Transcript;
  readonly peer: Role;
  readonly summary: { -readonly [Field in keyof HandshakeSummary]: HandshakeSummary[Field] } = {
    alpn: undefined,
    serverName: undefined,
    peerCertificates: [],
    resumed: false,
    earlyData: false,
  };
  /** Names the connection in the key log. */
  clientRandom: Uint8Array = EMPTY;

  constructor(
    readonly role: Role,
    readonly host: HandshakeHost,
    readonly config: Config,
  ) {
    this.engine = config.engine;
    this.transcript = new Transcript(config.engine);
    this.peer = role === "client" ? "server" : "client";
  }

  send(level: Level, message: Uint8Array): void {
    this.transcript.add(message);
    this.host.sendCrypto(level, message);
  }

  /** When the transcript ends with the ClientHello. */
  installEarlySecret(suite: CipherSuite, early: KeySchedule): void {
    const secret = this.derive(early, "c e traffic", "CLIENT_EARLY_TRAFFIC_SECRET");
    this.host.installSecret(Level.EarlyData, this.role === "client" ? "seal" : "open", suite, secret);
  }

  /** When it ends with the ServerHello. */
  installHandshakeSecrets(suite: CipherSuite, early: KeySchedule, sharedSecret: Uint8Array): Secrets {
    const schedule = early.next(sharedSecret);
    const client = this.derive(schedule, "c hs traffic", "CLIENT_HANDSHAKE_TRAFFIC_SECRET");
    const server = this.derive(schedule, "s hs traffic", "SERVER_HANDSHAKE_TRAFFIC_SECRET");
    const secrets = { suite, schedule, client, server };
    this.install(Level.Handshake, "seal", secrets);
    this.install(Level.Handshake, "open", secrets);
    return secrets;
  }

  /** When it ends with the server's Finished. Each side installs them once it is entitled to. */
  deriveApplicationSecrets(handshake: Secrets): Secrets {
    const schedule = handshake.schedule.next();
    const client = this.derive(schedule, "c ap traffic", "CLIENT_TRAFFIC_SECRET_0");
    const server = this.derive(schedule, "s ap traffic", "SERVER_TRAFFIC_SECRET_0");
    return { suite: handshake.suite, schedule, client, server };
  }

  /** When it ends with the client's Finished, which is the transcript's last use. */
  deriveResumptionSecret({ schedule }: Secrets): Uint8Array {
    const secret = schedule.derive("res master", this.transcript.digest(schedule.hash));
    this.transcript.clear();
    return secret;
  }

  install(level: Level, use: "seal" | "open", secrets: Secrets): void {
    this.host.installSecret(level, use, secrets.suite, secrets[use === "seal" ? this.role : this.peer]);
  }

  private derive(schedule: KeySchedule, label: string, logLabel: string): Uint8Array {
    const secret = schedule.derive(label, this.transcript.digest(schedule.hash));
    this.config.keyLog?.(`${logLabel} ${hex(this.clientRandom)} ${hex(secret)}`);
    return secret;
  }
}
