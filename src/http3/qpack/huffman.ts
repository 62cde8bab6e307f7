// The Huffman code of RFC 7541 appendix B. It is canonical, so the length of each symbol's code defines it.

const LENGTHS = Uint8Array.from([
  13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28, 28, 28, 28,
  28, 28, 28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5, 5, 6, 6, 6, 6, 6, 6, 6, 7,
  8, 15, 6, 12, 10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19,
  13, 14, 6, 15, 5, 6, 5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6, 6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13,
  28, 20, 22, 20, 20, 22, 22, 22, 23, 22, 23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21,
  22, 23, 22, 23, 23, 24, 22, 21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23,
  22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23, 26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25,
  19, 21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25,
  25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26, 30,
]);
const END_OF_STRING = 256;
const LONGEST = 30;
/** Codes of up to this many bits, which is all of common text, decode with one look-up. */
const QUICK_BITS = 11;

const CODES = new Int32Array(LENGTHS.length);
/** The symbols in the order of their codes. */
const SORTED = Uint16Array.from(LENGTHS.keys()).sort((a, b) => LENGTHS[a] - LENGTHS[b] || a - b);
/** For each length: the first code past those of that length, and what turns a code into its place in SORTED. */
const PAST = new Int32Array(LONGEST + 1);
const SHIFT = new Int32Array(LONGEST + 1);
/** By the next QUICK_BITS bits: a symbol times 32 plus its length, or 0. */
const QUICK = new Uint16Array(1 << QUICK_BITS);

for (let place = 0, code = 0, previous = 0; place < SORTED.length; place++, code++) {
  const symbol = SORTED[place];
  const length = LENGTHS[symbol];
  code <<= length - previous;
  previous = length;
  CODES[symbol] = code;
  PAST[length] = code + 1;
  SHIFT[length] = place - code;
  const spare = QUICK_BITS - length;
  if (spare >= 0) QUICK.fill((symbol << 5) | length, code << spare, (code + 1) << spare);
}

/** Here and below, each character of a text stands for one byte. */
export function huffmanLength(text: string): number {
  let bits = 7;
  for (let i = 0; i < text.length; i++) bits += LENGTHS[text.charCodeAt(i)];
  return bits >> 3;
}

/** Returns where it stopped writing. */
export function huffmanEncode(text: string, into: Uint8Array, start: number): number {
  let at = start;
  let bits = 0;
  let count = 0;
  for (let i = 0; i < text.length; i++) {
    const symbol = text.charCodeAt(i);
    const code = CODES[symbol];
    // A long code goes in two parts, so that the bits fit 32.
    for (let left = LENGTHS[symbol]; left > 0; ) {
      const part = left > 24 ? 8 : left;
      left -= part;
      bits = (bits << part) | ((code >> left) & ((1 << part) - 1));
      for (count += part; count >= 8; count -= 8) into[at++] = bits >> (count - 8);
    }
  }
  if (count > 0) into[at++] = (bits << (8 - count)) | (0xff >> count);
  return at;
}

/** Returns the number of bytes, at most 8/5 of those given; or -1 if the code or its padding is invalid. */
export function huffmanDecode(bytes: Uint8Array, start: number, end: number, into: Uint8Array): number {
  let written = 0;
  let at = start;
  // The unread bits are the highest `count` of `bits`.
  let bits = 0;
  let count = 0;
  for (;;) {
    for (; count <= 24 && at < end; count += 8) bits |= bytes[at++] << (24 - count);
    const quick = QUICK[bits >>> (32 - QUICK_BITS)];
    let length = quick & 31;
    if (length > 0 && length <= count) {
      into[written++] = quick >> 5;
      bits <<= length;
      count -= length;
      continue;
    }
    // RFC 7541 section 5.2: the padding is less than a byte, and all ones.
    if (at === end && count < 8) return bits === ~(-1 >>> count) ? written : -1;
    let code = 0;
    length = 0;
    do {
      if (count === 0) {
        if (at === end) return -1;
        bits = bytes[at++] << 24;
        count = 8;
      }
      code = (code << 1) | (bits >>> 31);
      bits <<= 1;
      count--;
    } while (code >= PAST[++length]);
    const symbol = SORTED[code + SHIFT[length]];
    if (symbol === END_OF_STRING) return -1;
    into[written++] = symbol;
  }
}
