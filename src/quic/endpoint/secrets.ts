// All that an endpoint derives from its secret. Endpoints that share one honour each other's tokens, and
// reset each other's connections, as after a restart.
import type { CryptoEngine } from "../../crypto/engine.js";
import type { Address } from "../address.js";
import type { Random } from "../random.js";
import { EMPTY, hex, Reader, Writer } from "../wire/codec.js";
import { RESET_TOKEN_LENGTH } from "../wire/header.js";

/** A token is this byte, which also versions its layout, a nonce, and the sealed expiry and original ID. */
const enum TokenKind {
  Retry = 0xa1,
  Address = 0xb1,
}

const NONCE = 12;
const RETRY_LIFETIME = 30_000;
const ADDRESS_LIFETIME = 24 * 3_600_000;

export type TokenVerdict =
  | { readonly kind: "none" | "address" | "bad retry" }
  | { readonly kind: "retry"; readonly originalId: Uint8Array };

export class Secrets {
  private readonly resetKey: Uint8Array;
  private readonly indexKey: Uint8Array;
  private readonly tokenKey: Uint8Array;

  constructor(
    private readonly crypto: CryptoEngine,
    private readonly random: Random,
    private readonly wallClock: () => number,
    secret: Uint8Array,
  ) {
    if (secret.length < 16) throw new RangeError("the secret must have at least 16 bytes");
    this.resetKey = crypto.hmac("sha256", secret, Buffer.from("quicify stateless reset"));
    this.tokenKey = crypto.hmac("sha256", secret, Buffer.from("quicify token"));
    this.indexKey = random.bytes(16);
  }

  /** RFC 9000 section 10.3.2. */
  resetToken(id: Uint8Array): Uint8Array {
    return this.crypto.hmac("sha256", this.resetKey, id).subarray(0, RESET_TOKEN_LENGTH);
  }

  /**
   * A name for an ID that a peer chose, which it cannot steer into one bucket of a table. A first flight that is
   * repeated from another host gets another name, and so a connection of its own that answers there.
   */
  index(id: Uint8Array, host: string): string {
    return hex(this.crypto.hmac("sha256", this.indexKey, Buffer.from(`${host} ${hex(id)}`)).subarray(0, 16));
  }

  retryToken(remote: Address, version: number, retryId: Uint8Array, originalId: Uint8Array): Uint8Array {
    return this.seal(
      TokenKind.Retry,
      bound(TokenKind.Retry, remote, version, retryId),
      RETRY_LIFETIME,
      originalId,
    );
  }

  addressToken(remote: Address, version: number): Uint8Array {
    return this.seal(
      TokenKind.Address,
      bound(TokenKind.Address, remote, version, EMPTY),
      ADDRESS_LIFETIME,
      EMPTY,
    );
  }

  /** `id` is the one that the Initial packet with the token was sent to (RFC 9000 section 8.1.3). */
  check(token: Uint8Array, remote: Address, version: number, id: Uint8Array): TokenVerdict {
    const kind = token[0];
    if ((kind !== TokenKind.Retry && kind !== TokenKind.Address) || token.length < 1 + NONCE + 16)
      return { kind: "none" };
    const nonce = token.subarray(1, 1 + NONCE);
    const context = bound(kind, remote, version, id);
    const opened = this.crypto.open("aes-256-gcm", this.tokenKey, nonce, context, token.subarray(1 + NONCE));
    const reader = new Reader(opened);
    if (!opened || reader.varint() < this.wallClock())
      return { kind: kind === TokenKind.Retry ? "bad retry" : "none" };
    return kind === TokenKind.Retry
      ? { kind: "retry", originalId: reader.copy(reader.end - reader.at) }
      : { kind: "address" };
  }

  private seal(kind: TokenKind, context: Uint8Array, lifetime: number, id: Uint8Array): Uint8Array {
    const nonce = this.random.bytes(NONCE);
    const plain = new Writer(new Uint8Array(8 + id.length))
      .varint(Math.floor(this.wallClock()) + lifetime)
      .append(id);
    const sealed = this.crypto.seal("aes-256-gcm", this.tokenKey, nonce, context, plain.written());
    return Buffer.concat([Uint8Array.of(kind), nonce, sealed]);
  }
}

/** What a token is good for. A NAT may change the port at any time, and a later connection goes to another ID. */
function bound(kind: TokenKind, remote: Address, version: number, id: Uint8Array): Uint8Array {
  const place = kind === TokenKind.Retry ? `${remote.host} ${hex(id)}` : remote.host;
  return Buffer.from(`${kind} ${version} ${place}`);
}
