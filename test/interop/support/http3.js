// Just enough HTTP/3 (RFC 9114) for ngtcp2's example programs: every request is for the one file.
import { Cursor, varint } from "../../quic/support/frames.js";
import { discard, sendAll } from "./ours.js";

const [DATA, HEADERS, SETTINGS] = [0, 1, 4];
const CONTROL_STREAM = 0;
export const FILE = "file";

const frame = (type, ...parts) => {
  const payload = Buffer.concat(parts.map((part) => Buffer.from(part)));
  return Buffer.concat([varint(type), varint(payload.length), payload]);
};

// QPACK (RFC 9204) with the static table only: a whole entry, or an entry's name with a value of ours.
const NO_DYNAMIC_TABLE = [0, 0];
const entry = (index) => [0xc0 | index];
const named = (index, value) => [0x50 | index, value.length, ...Buffer.from(value)];
const [AUTHORITY, PATH, GET, HTTPS, STATUS_200] = [0, 1, 17, 23, 25];

export const HTTP3 = {
  alpn: "h3",
  greet: (connection) =>
    connection.openStream(true).write(Buffer.concat([varint(CONTROL_STREAM), frame(SETTINGS)])),
  request: () =>
    frame(
      HEADERS,
      NO_DYNAMIC_TABLE,
      entry(GET),
      entry(HTTPS),
      named(AUTHORITY, "localhost"),
      named(PATH, `/${FILE}`),
    ),

  contentOf(answer) {
    const parts = [];
    for (const cursor = new Cursor(answer); cursor.left > 0; ) {
      const [type, payload] = [cursor.varint(), cursor.take(cursor.varint())];
      if (type === DATA) parts.push(payload);
    }
    return Buffer.concat(parts);
  },

  answer(stream, content) {
    const response = Buffer.concat([
      frame(HEADERS, NO_DYNAMIC_TABLE, entry(STATUS_200)),
      frame(DATA, content),
    ]);
    stream.handler = { onReadable: discard, onWritable: sendAll(stream, response) };
  },
};
