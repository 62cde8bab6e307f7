// `--alpn none` against a peer with poem-quicly's manners: no FIN, no announcement, and a close for every ending.
import assert from "node:assert/strict";
import dgram from "node:dgram";
import { once } from "node:events";
import { test } from "node:test";
import * as quic from "#src/index";
import { dial } from "#src/stack";
import { authority, writeIdentity } from "../support/certificates.js";
import { needs } from "../support/needs.js";
import { atEnd, servingHost, until } from "../support/processes.js";

const PYTHON = "/usr/bin/python3";
const flags = ["--alpn", "none"];
const READ_ALL = `
try:
    while (piece := s.recv(99)): print(piece.decode(), end="")
    print(" end")
except OSError as error: print("", type(error).__name__)`;

test("without ALPN, a socket lasts as long as its connection", needs(PYTHON), async (t) => {
  const root = authority();
  const machine = await servingHost(t, {
    flags: ["--ca", writeIdentity(t, root).certFile, "--allow-anyone"],
  });
  const { credentials } = root.issue();
  const dialling = (port, code) => [
    PYTHON,
    "-c",
    `import socket, struct\ns = socket.create_connection(("127.0.0.1", ${port}))\n${code}`,
  ];

  /** Runs a program against a peer that calls `act` at its first bytes. */
  async function exchange(code, act = () => {}) {
    const server = await quic.listen({ host: "127.0.0.1", port: 0, alpn: "none", credentials });
    atEnd(t, () => server.close());
    const seen = { text: "", stopped: false };
    server.on("session", ({ connection }) => {
      const onReadable = (stream) => {
        const bytes = Buffer.alloc(stream.readable);
        if (seen.text === "") act(stream);
        seen.text += bytes.subarray(0, stream.read(bytes));
      };
      connection.handler = {
        onStream: (stream) => {
          stream.handler = {
            onReadable,
            onStopSending: () => Object.assign(seen, { stopped: true }),
          };
        },
        onClose: (error) => Object.assign(seen, { error }),
      };
    });
    const { stdout } = await machine.run(dialling(server.address.port, code), { flags });
    await until(() => seen.error, "the close", 20_000);
    return { ...seen, stdout };
  }
  const answer = (code) => (stream) => {
    stream.write(Buffer.from("hello"));
    stream.handler.onDrained = () => stream.connection.close(code);
  };

  await t.test("the peer's close is the end of file with code 0, and a reset with any other", async () => {
    assert.equal((await exchange(`s.send(b"?")${READ_ALL}`, answer(0))).stdout, "hello end\n");
    assert.equal(
      (await exchange(`s.send(b"?")${READ_ALL}`, answer(9))).stdout,
      "hello ConnectionResetError\n",
    );
  });

  await t.test("a half-close leaves the connection open for the answer", async () => {
    const late = (stream) => setTimeout(answer(0), 200, stream);
    assert.equal((await exchange(`s.send(b"?"); s.shutdown(1)${READ_ALL}`, late)).stdout, "hello end\n");
  });

  await t.test("a close delivers every byte, and then closes with code 0", async () => {
    const { text, error, stopped } = await exchange(`s.sendall(b"x" * 3_000_000); s.close()`);
    assert.deepEqual([text.length, error.kind, error.code, stopped], [3_000_000, "peer", 0, false]);
  });

  await t.test("an abortive close has another code, and sends no STOP_SENDING", async () => {
    const abort = `s.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)); s.close()`;
    const { error, stopped } = await exchange(abort);
    assert.deepEqual([error.kind, error.code, stopped], ["peer", 1, false]);
  });

  await t.test("the ClientHello fits in one datagram, and needs no second try for P-256", async () => {
    const server = await quic.listen({
      host: "127.0.0.1",
      port: 0,
      alpn: "none",
      credentials,
      groups: ["p256"],
    });
    const relay = dgram.createSocket("udp4").bind(0, "127.0.0.1");
    atEnd(t, () => [server.close(), relay.close()]);
    await once(relay, "listening");
    machine.start(dialling(relay.address().port, ""), { flags });
    const [first] = await once(relay, "message");
    relay.send(first, server.address.port, "127.0.0.1");
    const [connection] = await until(
      () => server.listener.endpoint.size && server.listener.endpoint.connections(),
      "it",
    );
    assert.equal(connection.handshake.summary.group, "p256");
  });

  await t.test("a client that opens its stream in silence is accepted, and greeted", async () => {
    const greeter = `import socket
l = socket.create_server(("127.0.0.1", 0))
print("port", l.getsockname()[1], flush=True)
s = l.accept()[0]
s.send(b"220")${READ_ALL}`;
    const program = machine.start([PYTHON, "-c", greeter], { flags });
    const port = Number((await program.waitFor(/port (\d+)/))[1]);
    const handshake = quic.clientHandshake({ alpn: "none", verify: quic.insecureAcceptAny });

    const onReady = (connection) => {
      connection.openStream().handler = {
        onReadable: (stream) => stream.readable === 3 && connection.close(),
      };
    };
    dial({ host: "127.0.0.1", port }, { handshake, handler: { onReady } });
    assert.match((await program.exited).stdout, /\n end\n$/);
  });
});
