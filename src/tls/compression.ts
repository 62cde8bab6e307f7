// Certificate compression (RFC 8879).
import zlib from "node:zlib";
import { Alert } from "./alert.js";
import { concat, integer, same, vector } from "./codec.js";
import { TlsError } from "./handshake.js";
import {
  HEADER_LENGTH,
  MAX_MESSAGE_LENGTH,
  MessageType,
  parseCompressedCertificate,
  writeCertificate,
  writeMessage,
} from "./messages.js";
import type { CompressionName } from "./options.js";

export interface Compression {
  readonly name: CompressionName;
  readonly id: number;
  compress(bytes: Uint8Array): Uint8Array;
  expand(bytes: Uint8Array, options: { maxOutputLength: number }): Uint8Array;
}

/** The highest quality takes twenty times as long, for a few bytes. The window holds any message. */
const BROTLI = {
  params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 5, [zlib.constants.BROTLI_PARAM_LGWIN]: 16 },
};

/**
 * The decoder fills its window before it gives out a byte, so 14 bytes that name one of 16 MiB would hold us up for
 * tens of milliseconds. The first four bits give a window of 256 KiB or more (RFC 7932 section 9.1). Whatever is
 * shorter than the least of those expands alike in all of them.
 */
export function withSmallWindow(bytes: Uint8Array): Uint8Array {
  const large = (bytes[0] & 1) !== 0 && (bytes[0] & 0x0e) !== 0;
  return large ? concat(Uint8Array.of((bytes[0] & 0xf0) | 0x03), bytes.subarray(1)) : bytes;
}

/** In our order of preference. */
export const COMPRESSIONS: readonly Compression[] = [
  {
    name: "brotli",
    id: 2,
    compress: (bytes) => zlib.brotliCompressSync(bytes, BROTLI),
    expand: (bytes, options) => zlib.brotliDecompressSync(withSmallWindow(bytes), options),
  },
  { name: "zlib", id: 1, compress: (bytes) => zlib.deflateSync(bytes), expand: zlib.inflateSync },
];

/** A chain is compressed once for each algorithm. `plain` shows whether it has been changed since. */
const prepared = new WeakMap<object, { plain: Uint8Array; messages: Map<Compression, Uint8Array> }>();

/** The message that carries a chain: compressed, unless that is no shorter. */
export function certificateMessage(
  chain: readonly Uint8Array[],
  method: Compression | undefined,
): Uint8Array {
  const plain = writeCertificate(chain);
  if (!method) return plain;
  const known = prepared.get(chain);
  const messages = known && same(known.plain, plain) ? known.messages : new Map<Compression, Uint8Array>();
  let message = messages.get(method);
  if (!message) {
    const body = plain.subarray(HEADER_LENGTH);
    const parts = [integer(2, method.id), integer(3, body.length), vector(3, method.compress(body))];
    message = writeMessage(MessageType.CompressedCertificate, ...parts);
    prepared.set(chain, { plain, messages: messages.set(method, message) });
  }
  return message.length < plain.length ? message : plain;
}

/** The Certificate message within a CompressedCertificate. It has the limit that it would have had by itself. */
export function expandCertificate(message: Uint8Array, offered: readonly Compression[]): Uint8Array {
  const { id, length, compressed } = parseCompressedCertificate(message);
  const method = offered.find((one) => one.id === id);
  if (!method)
    throw new TlsError(Alert.IllegalParameter, "a certificate is compressed in a way that we did not offer");
  if (HEADER_LENGTH + length > MAX_MESSAGE_LENGTH) {
    throw new TlsError(
      Alert.BadCertificate,
      `a certificate would expand to over ${MAX_MESSAGE_LENGTH} bytes`,
    );
  }
  let cause: unknown;
  try {
    const body = method.expand(compressed, { maxOutputLength: length });
    if (body.length === length) return writeMessage(MessageType.Certificate, body);
  } catch (error) {
    cause = error;
  }
  throw new TlsError(
    Alert.BadCertificate,
    `a certificate does not expand to the ${length} bytes that it states`,
    { cause },
  );
}
