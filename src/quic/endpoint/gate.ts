// What a server does with a datagram that belongs to no connection. It keeps no state for any of them.
import type { CryptoEngine } from "../../crypto/engine.js";
import { Column, TAG_LENGTH } from "../../crypto/packet-protection.js";
import { Level } from "../../tls/handshake.js";
import type { Route } from "../address.js";
import { writeClose } from "../connection/closing.js";
import type { Origin } from "../connection/core.js";
import { LEAST_RESET } from "../connection/machine.js";
import { fault, type QuicError, TransportCode } from "../errors.js";
import { initialKeys } from "../keys.js";
import type { Random } from "../random.js";
import { RateLimit } from "../rate-limit.js";
import type { Settings } from "../settings.js";
import { Queue } from "../streams/queue.js";
import { Writer } from "../wire/codec.js";
import {
  BASE_DATAGRAM,
  buildRetry,
  buildVersionNegotiation,
  HeaderBit,
  ID_LENGTH,
  type LongHeader,
  PacketType,
  RESET_TOKEN_LENGTH,
  writeLongHeader,
} from "../wire/header.js";
import { reservedVersion, type Version, versionOf } from "../wire/versions.js";
import type { Secrets } from "./secrets.js";

/** Answers a second, and at once. */
const RETRY_RATE = [10_000, 1000] as const;
const OTHER_RATE = [1000, 200] as const;
const MAX_QUEUED = 1024;
/** A reset passes for a packet with a twenty-byte connection ID (RFC 9000 section 10.3). */
const LONGEST_RESET = 43;

/**
 * How much the server can take on: anyone, only proven addresses, no one just now, or no one. A busy server stays
 * silent, as TCP does with a full backlog, so that the client tries again.
 */
export type Admission = "open" | "proven" | "busy" | "closed";

export class Gate {
  readonly answers = new Queue<{ readonly bytes: Uint8Array; readonly route: Route }>();
  private readonly retries = new RateLimit(...RETRY_RATE);
  private readonly refusals = new RateLimit(...OTHER_RATE);
  private readonly negotiations = new RateLimit(...OTHER_RATE);
  private readonly resets = new RateLimit(...OTHER_RATE);

  constructor(
    private readonly crypto: CryptoEngine,
    private readonly random: Random,
    private readonly secrets: Secrets,
    private readonly settings: Settings,
    private readonly ids: { readonly idLength: number; unusedId(): Uint8Array },
  ) {}

  /** Each reset is shorter than its cause, so that two endpoints cannot keep each other going. */
  onShort(bytes: Uint8Array, start: number, end: number, route: Route, now: number): void {
    const length = Math.min(end - start - 1, LONGEST_RESET);
    if (length < LEAST_RESET || !this.mayAnswer(this.resets, now)) return;
    const reset = this.random.bytes(length);
    reset[0] = (reset[0] & 0x3f) | HeaderBit.Fixed;
    reset.set(
      this.secrets.resetToken(bytes.subarray(start + 1, start + 1 + this.ids.idLength)),
      length - RESET_TOKEN_LENGTH,
    );
    this.answers.push({ bytes: reset, route });
  }

  /** Returns how the connection begins, if the datagram of `size` bytes may begin one. */
  onLong(
    bytes: Uint8Array,
    header: LongHeader,
    size: number,
    route: Route,
    admission: Admission,
    now: number,
  ): Origin | undefined {
    const { settings, secrets } = this;
    if (size < BASE_DATAGRAM || header.type === PacketType.VersionNegotiation) return undefined;
    if (!settings.versions.includes(header.version)) {
      if (!this.mayAnswer(this.negotiations, now)) return undefined;
      const grease = reservedVersion(this.random.uint32());
      const versions =
        settings.grease && grease !== header.version ? [...settings.versions, grease] : settings.versions;
      this.answers.push({ bytes: buildVersionNegotiation(header, versions), route });
      return undefined;
    }
    const version = versionOf(header.version);
    // Only after a Retry, which gave it one of ours, may a client send to a shorter ID.
    const short = header.destination.length < ID_LENGTH;
    if (header.type !== PacketType.Initial || (short && header.destination.length !== this.ids.idLength))
      return undefined;
    if (admission === "busy" || !this.isAuthentic(bytes, header, version)) return undefined;

    const verdict = secrets.check(header.token, route.remote, header.version, header.destination);
    if (short && verdict.kind !== "retry" && verdict.kind !== "bad retry") return undefined;
    if (admission === "closed") {
      this.refuse(
        header,
        route,
        fault(TransportCode.ConnectionRefused, "the server takes no more connections"),
        now,
      );
    } else if (verdict.kind === "bad retry") {
      this.refuse(header, route, fault(TransportCode.InvalidToken, "the Retry token is not valid"), now);
    } else if (admission === "proven" && verdict.kind === "none") {
      if (!this.mayAnswer(this.retries, now)) return undefined;
      const id = this.retryId();
      const token = secrets.retryToken(route.remote, header.version, id, header.destination);
      this.answers.push({ bytes: buildRetry(this.crypto, version, header, id, token), route });
    } else {
      const ids =
        verdict.kind === "retry"
          ? { originalId: verdict.originalId, retryId: header.destination }
          : { originalId: header.destination };
      const addressProven = verdict.kind !== "none";
      return { role: "server", route, settings, version, peerId: header.source, addressProven, ...ids };
    }
    return undefined;
  }

  /** A balancer must bring the next Initial here. If the application fails us now, the connection will say why. */
  private retryId(): Uint8Array {
    try {
      return this.ids.unusedId();
    } catch {
      return this.random.bytes(this.ids.idLength);
    }
  }

  private mayAnswer(limit: RateLimit, now: number): boolean {
    return this.answers.length < MAX_QUEUED && limit.take(now) > 0;
  }

  private isAuthentic(
    bytes: Uint8Array,
    { destination, start, numberOffset, end }: LongHeader,
    version: Version,
  ): boolean {
    const keys = initialKeys(this.crypto, version, destination, "client", "open");
    const number = keys.openOne(
      new Uint8Array(bytes.subarray(start, end)),
      0,
      numberOffset - start,
      end - start,
      -1,
    );
    keys.dispose();
    return number >= 0;
  }

  private refuse(header: LongHeader, route: Route, error: QuicError, now: number): void {
    if (!this.mayAnswer(this.refusals, now)) return;
    const version = versionOf(header.version);
    const frame = new Writer(new Uint8Array(128));
    writeClose(frame, error, Level.Initial);
    const packet = new Writer(new Uint8Array(256));
    writeLongHeader(packet, version, PacketType.Initial, 0, header.source, header.destination);
    packet.varint(0).varint(1 + frame.at + TAG_LENGTH);
    const row = new Float64Array(Column.Count);
    row[Column.NumberOffset] = packet.at;
    row[Column.End] = packet.uint8(0).append(frame.written()).zeros(TAG_LENGTH).at;
    const keys = initialKeys(this.crypto, version, header.destination, "server", "seal");
    keys.sealOne(packet.bytes, row, 0);
    keys.dispose();
    this.answers.push({ bytes: packet.written(), route });
  }
}
