// HKDF (RFC 5869) with the labels of TLS 1.3 (RFC 8446 section 7.1).
import { type CryptoEngine, HASH_LENGTH, type HashName } from "./engine.js";

const NO_CONTEXT = new Uint8Array(0);

export function hkdfExtract(
  engine: CryptoEngine,
  hash: HashName,
  salt: Uint8Array,
  ikm: Uint8Array,
): Uint8Array {
  return engine.hmac(hash, salt, ikm);
}

/** `label` goes without its "tls13 " prefix. */
export function hkdfExpandLabel(
  engine: CryptoEngine,
  hash: HashName,
  secret: Uint8Array,
  label: string,
  length: number,
  context: Uint8Array = NO_CONTEXT,
): Uint8Array {
  const size = HASH_LENGTH[hash];
  const name = `tls13 ${label}`;
  if (length > 255 * size || name.length > 255 || context.length > 255) {
    throw new RangeError("HKDF's output, label or context is too long");
  }
  // The previous block, the HkdfLabel structure and a counter. The first round has no previous block.
  const input = Buffer.allocUnsafe(size + 5 + name.length + context.length);
  let at = input.writeUInt16BE(length, size);
  input[at++] = name.length;
  at += input.write(name, at, "latin1");
  input[at++] = context.length;
  input.set(context, at);

  const output = new Uint8Array(length);
  for (let done = 0, round = 1; done < length; done += size, round++) {
    if (round > 1) input.set(output.subarray(done - size, done));
    input[input.length - 1] = round;
    const block = engine.hmac(hash, secret, round > 1 ? input : input.subarray(size));
    output.set(block.subarray(0, length - done), done);
  }
  return output;
}
