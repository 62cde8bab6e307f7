// The one place where users' files are read and decoded.
import { printable } from "../../src/core.js";
import { causeOf, codeOf, UserError } from "../errors.js";

// An import of node:fs would load its streams and promises too, on every start of `quicify run`.
const fs = process.getBuiltinModule("node:fs");

const MAX_FILE_BYTES = 16 * 1024 * 1024;

/** Undefined if there is no such file. Reads pipes too, and gives up on an endless one. */
function readBytesIfPresent(file: string): Buffer | undefined {
  let fd: number | undefined;
  try {
    fd = fs.openSync(file, "r");
    const chunks: Buffer[] = [];
    for (let total = 0; total <= MAX_FILE_BYTES; ) {
      const chunk = Buffer.allocUnsafe(65_536);
      const count = fs.readSync(fd, chunk);
      if (count === 0) return Buffer.concat(chunks);
      chunks.push(chunk.subarray(0, count));
      total += count;
    }
    throw new Error("it is larger than 16 MiB");
  } catch (error) {
    if (codeOf(error) === "ENOENT") return undefined;
    throw new UserError(`cannot read ${printable(file)}: ${causeOf(error)}`);
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}

export function readBytes(file: string): Buffer {
  const bytes = readBytesIfPresent(file);
  if (!bytes) throw new UserError(`cannot read ${printable(file)}: no such file`);
  return bytes;
}

function encodingOf([first, second]: Uint8Array): string {
  // Without a byte-order mark, UTF-16 shows by the zero half of its first, ASCII character.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/** Text as editors save it: UTF-8 or UTF-16, with or without byte-order marks, with any line ending. */
export function decodeText(bytes: Uint8Array): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  return text.replace(/\r*\n|\r/g, "\n").replace(/^\uFEFF+/gm, "");
}

/** Throws if a value came from bytes that could not be decoded, such as those of a legacy code page. */
export function checkDecoded(value: string): void {
  if (value.includes("\uFFFD")) throw new UserError("this is not UTF-8 or UTF-16; save the file as UTF-8");
}

export function readTextIfPresent(file: string): string | undefined {
  const bytes = readBytesIfPresent(file);
  return bytes && decodeText(bytes);
}
