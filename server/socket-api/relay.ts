// The raw handshake interface: a Handshake whose TLS library is in the program.
// An accepted connection starts with one too, which keeps the ClientHello until the program has chosen.
import {
  type Handshake,
  type HandshakeHost,
  type HandshakeSummary,
  Level,
  type PeerLimits,
} from "../../src/core.js";
import {
  Alert,
  EMPTY,
  Extension,
  MessageType,
  optional,
  parseEncryptedExtensions,
  readProtocols,
  SUITES,
  TlsError,
  ticketContextFor,
  wholeMessageLength,
} from "../../src/stack.js";
import { CIPHER_TYPES, CryptoLevel, SECRET_HEAD } from "./abi.js";
import { refuse } from "./call.js";
import type { Inbox } from "./inbox.js";

/** Indexed by CryptoLevel. */
const LEVELS = [Level.Application, Level.Initial, Level.Handshake, Level.EarlyData];
const HASH_LENGTHS = { sha256: 32, sha384: 48 };
/** In each direction, over the whole handshake; and again for what the program sends after it. */
const MAX_HANDSHAKE_BYTES = 256 * 1024;

export interface RelayOwner {
  readonly inbox: Inbox;
  readonly isServer: boolean;
  changed(): void;
  onTicket(message: Uint8Array): void;
}

/** Cuts one level's bytes into TLS messages. */
class Messages {
  private held = EMPTY;

  *add(bytes: Uint8Array): Generator<Uint8Array> {
    this.held = Buffer.concat([this.held, bytes]);
    for (let length = wholeMessageLength(this.held); length; length = wholeMessageLength(this.held)) {
      const message = this.held.subarray(0, length);
      this.held = this.held.subarray(length);
      yield message;
    }
  }
}

export class Relay implements Handshake {
  /** Whose TLS it is, once the program has chosen. */
  private driver: "program" | "delegate" | undefined;
  private delegate: Handshake | undefined;
  private readonly learnt = {
    alpn: undefined as string | undefined,
    serverName: undefined,
    peerCertificates: [],
    resumed: false,
    earlyData: false,
  };
  /** Each installed secret, as "seal" or "open" followed by its CryptoLevel. */
  private readonly secrets = new Set<string>();
  private readonly sentMessages = new Messages();
  private readonly receivedMessages = new Messages();
  private readonly tickets = new Messages();
  private parameters: Uint8Array | undefined;
  private hasPeerParameters = false;
  private finishedSent = false;
  private complete = false;
  private sentBytes = 0;
  private receivedBytes = 0;

  constructor(
    private readonly host: HandshakeHost,
    private readonly owner: RelayOwner,
  ) {}

  get summary(): HandshakeSummary {
    return this.delegate?.summary ?? this.learnt;
  }

  start(): void {}

  abandon(): void {
    this.delegate?.abandon();
  }

  receive(level: Level, bytes: Uint8Array): void {
    if (this.delegate) {
      this.delegate.receive(level, bytes);
      return;
    }
    if (level === Level.Application) {
      for (const message of this.tickets.add(bytes)) this.receiveTicket(message);
      return;
    }
    this.receivedBytes += bytes.length;
    if (this.complete || this.receivedBytes > MAX_HANDSHAKE_BYTES) {
      throw new TlsError(Alert.UnexpectedMessage, "the peer sent more than a handshake needs");
    }
    if (level === Level.Handshake)
      for (const message of this.receivedMessages.add(bytes)) this.study(message);
    this.owner.inbox.addHandshake(LEVELS.indexOf(level), bytes);
    this.owner.changed();
  }

  handOver(factory: (host: HandshakeHost) => Handshake): void {
    if (this.driver) refuse("EINVAL");
    this.driver = "delegate";
    this.host.resume(() => {
      this.delegate = factory(this.host);
      for (const { level = 0, unread } of this.owner.inbox.takeHandshake())
        this.receive(LEVELS[level], unread);
    });
  }

  send(level: CryptoLevel, bytes: Uint8Array): void {
    const hasKey = level === CryptoLevel.Initial ? !this.complete : this.secrets.has(`seal${level}`);
    if (!hasKey || level === CryptoLevel.EarlyData) refuse("EINVAL");
    if (bytes.length === 0) refuse("EMSGSIZE");
    if (this.sentBytes + bytes.length > MAX_HANDSHAKE_BYTES) refuse("ENOBUFS");
    this.sentBytes += bytes.length;
    this.step(() => {
      this.host.sendCrypto(LEVELS[level], Uint8Array.from(bytes));
      if (level === CryptoLevel.Handshake)
        for (const message of this.sentMessages.add(bytes)) this.study(message, true);
    });
  }

  localParameters(): Uint8Array {
    if (this.complete || (this.owner.isServer && !this.hasPeerParameters)) refuse("EINVAL");
    this.step(() => {
      this.parameters ??= this.host.localTransportParameters();
    });
    return this.parameters ?? EMPTY;
  }

  setPeerParameters(bytes: Uint8Array): void {
    if (this.complete) refuse("EINVAL");
    // The ClientHello that follows a HelloRetryRequest repeats them.
    if (this.hasPeerParameters) return;
    this.step(() => this.host.receiveTransportParameters(Uint8Array.from(bytes)));
    this.hasPeerParameters = true;
  }

  /** Without `remembered` limits that suit `version`, a client sends nothing in 0-RTT. */
  setSecret(value: Uint8Array, remembered: Partial<PeerLimits> | undefined, version: number): void {
    const { send, level, type } = SECRET_HEAD.read(value);
    const suite = SUITES.find(({ aead }) => aead === CIPHER_TYPES.get(type));
    const use = send ? "seal" : "open";
    const isEarly = level === CryptoLevel.EarlyData;
    if (!suite || level === CryptoLevel.Initial || level >= LEVELS.length) refuse("EINVAL");
    if (this.complete || this.secrets.has(use + level)) refuse("EINVAL");
    if (level === CryptoLevel.Application && !this.hasPeerParameters) refuse("EINVAL");
    if (isEarly && Boolean(send) === this.owner.isServer) refuse("EINVAL");
    const secret = Buffer.concat([value.subarray(SECRET_HEAD.size)], HASH_LENGTHS[suite.hash]);
    this.step(() => {
      if (
        isEarly &&
        send &&
        !(remembered && this.host.allowsEarlyData(ticketContextFor(remembered, version)))
      )
        return;
      this.host.installSecret(LEVELS[level], use, suite, secret);
      this.secrets.add(use + level);
    });
  }

  fail(error: unknown): void {
    if (this.driver === "delegate") refuse("EINVAL");
    this.host.resume(() => {
      throw error;
    });
  }

  /** Runs one of the program's steps. An error in it closes the connection, and fails the call. */
  private step(action: () => void): void {
    if (this.driver === "delegate") refuse("EINVAL");
    this.driver = "program";
    try {
      action();
      const keyed = ["seal", "open"].every((use) => this.secrets.has(use + CryptoLevel.Application));
      if (this.complete || !keyed || !this.finishedSent) return;
      this.complete = true;
      this.sentBytes = 0;
      this.host.handshakeComplete();
    } catch (error) {
      this.fail(error);
      refuse("EINVAL");
    }
  }

  /** The interface has no call for the outcome of ALPN or 0-RTT, so they are read off the server's flight. */
  private study(message: Uint8Array, ours = false): void {
    if (message[0] === MessageType.Finished && ours) this.finishedSent = true;
    if (message[0] !== MessageType.EncryptedExtensions || ours !== this.owner.isServer) return;
    const extensions = parseEncryptedExtensions(message);
    this.learnt.alpn = optional(extensions, Extension.Alpn, readProtocols)?.[0];
    this.learnt.earlyData = extensions.has(Extension.EarlyData);
    if (this.secrets.has(`seal${CryptoLevel.EarlyData}`)) this.host.earlyDataAnswered(this.learnt.earlyData);
  }

  private receiveTicket(message: Uint8Array): void {
    // RFC 9001 sections 4.4 and 6 leave no other message after the handshake.
    if (message[0] !== MessageType.NewSessionTicket || this.owner.isServer) {
      throw new TlsError(Alert.UnexpectedMessage, "the peer sent a TLS message after the handshake");
    }
    this.owner.onTicket(message);
  }
}
