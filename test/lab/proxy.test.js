// The proxy between two programs of the test's own, which use streams in ways that perf never does.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { runProxy } from "#lab/perf/proxy";
import { dial, serve } from "#src/net/index";
import { clientHandshake, serverHandshake } from "#src/tls/index";
import { selfSigned } from "../support/certificates.js";
import { atEnd, until } from "../support/processes.js";

const identity = selfSigned();
const serverTls = { alpn: ["any"], credentials: identity.credentials };
const clientTls = { alpn: ["any"], verify: identity.pin };
const anywhere = { host: "127.0.0.1", port: 0 };

/** Records all that happens to a connection. */
function observer() {
  const seen = { streams: new Map(), datagrams: [] };
  seen.watch = (stream) => {
    const record = { stream, chunks: [] };
    seen.streams.set(stream.id, record);
    stream.handler = {
      onReadable() {
        const chunk = Buffer.alloc(stream.readable);
        stream.read(chunk);
        record.chunks.push(chunk);
        if (stream.complete) record.whole = Buffer.concat(record.chunks);
      },
      onReset: (_, code) => Object.assign(record, { reset: code }),
      onStopSending: (_, code) => Object.assign(record, { stopped: code }),
    };
    return stream;
  };
  seen.handler = {
    onReady: (connection) => Object.assign(seen, { connection }),
    onStream: seen.watch,
    onDatagram: (bytes) => seen.datagrams.push(Buffer.from(bytes).toString()),
    onClose: (error) => Object.assign(seen, { error }),
  };
  seen.result = (id, what) => until(() => seen.streams.get(id)?.[what], `${what} on stream ${id}`);
  return seen;
}

async function throughProxy(t, { clientSettings, serverSettings } = {}) {
  const [client, server] = [observer(), observer()];
  const origin = serve(anywhere, {
    handshake: serverHandshake(serverTls),
    settings: serverSettings,
    onConnection: (connection) => Object.assign(connection, { handler: server.handler }),
  });
  const leg = { settings: {} };
  const proxy = runProxy(
    {
      entrance: { ...leg, address: anywhere },
      target: { ...leg, address: origin.address, tls: clientTls },
      tls: serverTls,
    },
    { output: { format: "json", print() {} }, interval: 1 },
  );
  const connection = dial(proxy.address, {
    handshake: clientHandshake(clientTls),
    handler: client.handler,
    settings: clientSettings,
  });
  for (const closable of [origin, proxy, connection]) atEnd(t, () => closable.close());
  await until(() => client.connection && server.connection, "both handshakes");
  return { client, server };
}

function send(stream, bytes) {
  let offset = 0;
  const write = () => {
    offset += stream.write(bytes.subarray(offset));
    if (offset === bytes.length) stream.end();
  };
  stream.handler = { ...stream.handler, onWritable: write };
  write();
}

test("streams of every kind keep their IDs and bytes, even when the server allows one at a time", async (t) => {
  const { client, server } = await throughProxy(t, { serverSettings: { maxStreamsUni: 1 } });
  const sent = [];
  for (const [from, to] of [
    [client, server],
    [server, client],
  ]) {
    const streams = [false, false, true, true, true].map((oneWay) =>
      from.watch(from.connection.openStream(oneWay)),
    );
    for (const stream of streams.toReversed()) {
      const bytes = randomBytes(stream.id === 0 ? 3_000_000 : stream.id);
      send(stream, bytes);
      sent.push({ to, id: stream.id, bytes });
    }
  }
  for (const { to, id, bytes } of sent) assert.ok(bytes.equals(await to.result(id, "whole")), `stream ${id}`);
  send(server.streams.get(4).stream, Buffer.from("answer"));
  assert.equal(String(await client.result(4, "whole")), "answer");
});

test("resets, stops, datagrams and the closing code pass through", async (t) => {
  const { client, server } = await throughProxy(t);
  const stream = client.watch(client.connection.openStream());
  stream.write(Buffer.from("x"));
  await server.result(0, "stream");
  stream.reset(7);
  stream.stopSending(8);
  assert.deepEqual([await server.result(0, "reset"), await server.result(0, "stopped")], [7, 8]);
  await until(
    () => client.connection.sendDatagram(Buffer.from("hello")) && server.datagrams[0],
    "a datagram",
  );
  assert.equal(server.datagrams[0], "hello");
  server.connection.close(42, "enough");
  const { code, reason } = await until(() => client.error, "the close");
  assert.deepEqual([code, reason], [42, "enough"]);
});

test("what the proxy has acknowledged reaches a slow client, though the server has closed", async (t) => {
  const { client, server } = await throughProxy(t, {
    clientSettings: { streamWindow: 2000, maxStreamWindow: 2000 },
  });
  const bytes = randomBytes(200_000);
  const stream = server.connection.openStream(true);
  stream.handler = { onDrained: () => stream.bytesWritten === bytes.length && server.connection.close() };
  send(stream, bytes);
  assert.ok(bytes.equals(await client.result(stream.id, "whole")));
  assert.equal((await until(() => client.error, "the close")).code, 0);
});
