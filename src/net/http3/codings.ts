// Undoes a response's Content-Encoding, as the standard `fetch` does.
import { Duplex } from "node:stream";
import zlib from "node:zlib";

type Body = ReadableStream<Uint8Array>;
type Decoder = (firstByte: number) => Duplex;

/** Each takes memory, whatever the content. */
const MAX_CODINGS = 5;
const ZLIB_METHOD = 8;
const DECODERS = new Map<string, Decoder>([
  ["gzip", () => zlib.createGunzip()],
  ["x-gzip", () => zlib.createGunzip()],
  // Some servers leave out the zlib wrapper (RFC 9110 section 8.4.1.2).
  ["deflate", (first) => ((first & 0x0f) === ZLIB_METHOD ? zlib.createInflate() : zlib.createInflateRaw())],
  ["br", () => zlib.createBrotliDecompress()],
]);

/** The decoder is made at the first byte, so a body without any stays empty. */
function through(body: Body, decoder: Decoder): Body {
  let reader = body.getReader();
  let decoding = false;
  return new ReadableStream(
    {
      async pull(controller) {
        let next = await reader.read();
        if (!decoding && !next.done) {
          const { readable, writable } = Duplex.toWeb(decoder(next.value[0]));
          const writer = writable.getWriter();
          // A failure on either side reaches the reader through the decoder.
          writer.write(next.value).catch(() => {});
          writer.releaseLock();
          reader.releaseLock();
          reader = body.pipeThrough<Uint8Array>({ readable, writable }).getReader();
          decoding = true;
          next = await reader.read();
        }
        if (next.done) controller.close();
        else controller.enqueue(next.value);
      },
      cancel: (reason) => reader.cancel(reason),
    },
    { highWaterMark: 0 },
  );
}

/** A body with any coding that we do not know is left as it is. */
export function decoded(body: Body, encoding: string | null): Body {
  const names = encoding?.toLowerCase().split(",") ?? [];
  const decoders = names.flatMap((name) => DECODERS.get(name.trim()) ?? []);
  if (decoders.length < names.length) return body;
  if (decoders.length <= MAX_CODINGS) return decoders.reduceRight(through, body);
  body.cancel().catch(() => {});
  throw new Error(`the response has more than ${MAX_CODINGS} content codings`);
}
