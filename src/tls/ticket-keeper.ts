// A server's tickets: sealed so that it need store none, with a record of 0-RTT flights against replay.
//
// A ticket is: version (1 byte), the keeper's own ID (8), a salt (16), then the session under AES-256-GCM with
// a key that follows from the secret and those 25 bytes. No key is used twice, so the nonce is zero.
import { randomBytes } from "node:crypto";
import type { CryptoEngine } from "../crypto/engine.js";
import { hkdfExpandLabel } from "../crypto/hkdf.js";
import { opensslEngine } from "../crypto/openssl.js";
import { concat, EMPTY, integer, same, toText } from "./codec.js";
import type { TicketKeeper } from "./options.js";
import { MAX_SESSION_AGE } from "./session.js";

const FORMAT_VERSION = 1;
const ID_LENGTH = 8;
const SALT_LENGTH = 16;
const HEADER_LENGTH = 1 + ID_LENGTH + SALT_LENGTH;
const NONCE = new Uint8Array(12);
const MIN_SECRET_LENGTH = 32;
const DEFAULT_LIFETIME = 2 * 24 * 3600 * 1000;

/** How far the age that a client claims for its ticket may be from ours, for 0-RTT (RFC 8446 section 8.3). */
const MAX_AGE_ERROR = 10_000;
const SWEEP_INTERVAL = 1000;
export const MAX_RECORDED_FLIGHTS = 65536;

export interface TicketKeeperOptions {
  /**
   * The first seals and all open, which lets a secret be replaced without loss. Servers that share one resume
   * each other's sessions. By default one is made up, and tickets end with the process.
   */
  readonly secrets?: readonly Uint8Array[] | undefined;
  /** Milliseconds: two days by default, and at most seven. */
  readonly lifetime?: number | undefined;
  readonly crypto?: CryptoEngine | undefined;
}

/**
 * The flights that could still pass as fresh (RFC 8446 section 8.2). Refused ones count too: their data is sent
 * again in 1-RTT, so they must not get in later either.
 */
class FlightRecord {
  /** When each turns stale. */
  private readonly flights = new Map<string, number>();
  /** Flights that turn stale by then may be missing: they found no room, or were swept and the clock went back. */
  private unsureUntil = 0;
  private sweptAt = 0;

  admit(binder: Uint8Array, sentAt: number, now: number): boolean {
    if (Math.abs(now - this.sweptAt) >= SWEEP_INTERVAL) this.sweep(now);
    const flight = toText(binder);
    const staleAt = sentAt + MAX_AGE_ERROR;
    if (now > staleAt || staleAt <= this.unsureUntil || this.flights.has(flight)) return false;
    if (this.flights.size >= MAX_RECORDED_FLIGHTS) {
      this.unsureUntil = staleAt;
      return false;
    }
    this.flights.set(flight, staleAt);
    return sentAt - now <= MAX_AGE_ERROR;
  }

  private sweep(now: number): void {
    this.sweptAt = now;
    for (const [flight, staleAt] of this.flights) {
      if (staleAt >= now) continue;
      this.flights.delete(flight);
      this.unsureUntil = Math.max(this.unsureUntil, staleAt);
    }
  }
}

/** Make one for a server, and keep it: a new one refuses the 0-RTT of every earlier ticket. */
export function ticketKeeper(options: TicketKeeperOptions = {}): TicketKeeper {
  const { secrets = [randomBytes(MIN_SECRET_LENGTH)], lifetime = DEFAULT_LIFETIME } = options;
  if (secrets.length === 0 || secrets.some((secret) => secret.length < MIN_SECRET_LENGTH)) {
    throw new RangeError(`tickets need a secret of at least ${MIN_SECRET_LENGTH} bytes`);
  }
  if (!(lifetime >= 1000 && lifetime <= MAX_SESSION_AGE)) {
    throw new RangeError("a ticket's lifetime must be from a second to seven days, in milliseconds");
  }
  const engine = options.crypto ?? opensslEngine;
  const prefix = concat(integer(1, FORMAT_VERSION), randomBytes(ID_LENGTH));
  const record = new FlightRecord();
  const keyFor = (secret: Uint8Array, header: Uint8Array): Uint8Array =>
    hkdfExpandLabel(engine, "sha256", secret, "quicify ticket", 32, header);

  return {
    lifetime,
    seal(state) {
      const header = concat(prefix, randomBytes(SALT_LENGTH));
      return concat(header, engine.seal("aes-256-gcm", keyFor(secrets[0], header), NONCE, EMPTY, state));
    },
    open(ticket) {
      if (ticket[0] !== FORMAT_VERSION) return undefined;
      for (const secret of secrets) {
        const key = keyFor(secret, ticket.subarray(0, HEADER_LENGTH));
        const state = engine.open("aes-256-gcm", key, NONCE, EMPTY, ticket.subarray(HEADER_LENGTH));
        if (state) return state;
      }
      return undefined;
    },
    // Only the keeper that sealed a ticket has the whole record for it: not a twin, nor itself after a restart.
    admitEarlyData: (ticket, binder, sentAt, now) =>
      same(ticket.subarray(0, prefix.length), prefix) && record.admit(binder, sentAt, now),
  };
}
