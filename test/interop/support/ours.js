// Our client and server on real sockets, with the small application that a peer's `protocol` describes.
import assert from "node:assert/strict";
import { dial, serve } from "#src/net/index";
import { clientHandshake, serverHandshake } from "#src/tls/index";
import { atEnd } from "../../support/processes.js";

/** Room in an answer for the framing around its content. */
const FRAMING = 4096;
const scratch = Buffer.alloc(1 << 16);

/** Writes `bytes` as room appears, then ends the stream. Returns the handler's `onWritable`. */
export function sendAll(stream, bytes) {
  function onWritable() {
    stream.write(bytes.subarray(stream.bytesWritten));
    if (stream.bytesWritten === bytes.length) stream.end();
  }
  onWritable();
  return onWritable;
}

export function discard(stream) {
  while (stream.read(scratch) > 0);
}

function echo(stream) {
  function move() {
    while (stream.readable > 0 && stream.writable > 0) {
      stream.write(scratch.subarray(0, stream.read(scratch.subarray(0, stream.writable))));
    }
    if (stream.complete && stream.readable === 0) stream.end();
  }
  stream.handler = { onReadable: move, onWritable: move };
}

/** Our own application protocol, and that of the quic-go peer: what is sent comes back. */
export const ECHO = {
  alpn: "test",
  request: (content) => content,
  contentOf: (answer) => answer,
  answer: echo,
};

function ignore(stream) {
  stream.handler = { onReadable: discard };
}

/** Returns the `address`, and the `connections` that it has completed a handshake on. */
export function ourServer(t, protocol, { identity, content, host = "127.0.0.1", tls, ...options }) {
  const connections = [];
  const listener = serve(
    { host, port: 0 },
    {
      handshake: serverHandshake({ alpn: [protocol.alpn], credentials: identity.credentials, ...tls }),
      onConnection(connection) {
        connection.handler = {
          onReady() {
            connections.push(connection);
            protocol.greet?.(connection);
          },
          onStream: (stream) => (stream.id & 2 ? ignore(stream) : protocol.answer(stream, content)),
          onDatagram: (bytes) => connection.sendDatagram(bytes),
        };
      },
      ...options,
    },
  );
  atEnd(t, () => listener.close());
  return { address: listener.address, connections };
}

/**
 * Fetches `content` on each of `streams` streams of one connection, and checks it. Resolves to the connection,
 * which is still open. `handler` adds methods to the connection's.
 */
export function ourClient(
  t,
  protocol,
  address,
  { identity, content, streams = 1, tls, handler, ...options },
) {
  const request = protocol.request(content);
  let [opened, finished, greeted] = [0, 0, false];
  return new Promise((resolve, reject) => {
    function fetch(stream) {
      const answer = Buffer.allocUnsafe(content.length + FRAMING);
      function onReadable() {
        stream.read(answer.subarray(stream.bytesRead));
        if (!stream.complete && stream.readable === 0) return;
        stream.handler = {};
        const intact =
          stream.readable === 0 && content.equals(protocol.contentOf(answer.subarray(0, stream.bytesRead)));
        if (!intact)
          reject(new assert.AssertionError({ message: `stream ${stream.id} brought the wrong bytes` }));
        else if (++finished === streams) resolve(connection);
      }
      stream.handler = { onReadable, onWritable: sendAll(stream, request) };
    }
    function open() {
      if (!greeted) protocol.greet?.(connection);
      greeted = true;
      for (; opened < streams; opened++) {
        const stream = connection.openStream();
        if (!stream) return;
        fetch(stream);
      }
    }
    const connection = dial(address, {
      handshake: clientHandshake({
        alpn: [protocol.alpn],
        serverName: "localhost",
        verify: identity.pin,
        ...tls,
      }),
      handler: {
        onEarlyData: open,
        onReady: open,
        onStreamCredit: open,
        onStream: ignore,
        onClose: reject,
        ...handler,
      },
      ...options,
    });
    atEnd(t, () => connection.close());
  });
}
