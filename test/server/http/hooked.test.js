// `run --http3`, with a program under the hook.
import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { test } from "node:test";
import { createClient } from "quicify/http3";
import { writeReply } from "#server/local/protocol";
import { freePort } from "../../interop/support/peers.js";
import { writeIdentity } from "../../support/certificates.js";
import { needs } from "../../support/needs.js";
import { host, ROOT, run, servingHost, start, tempFolder, until } from "../../support/processes.js";
import { identity } from "./support.js";

const PYTHON = "/usr/bin/python3";
const TOOLS = needs(PYTHON, "curl");

/** It says who its peer is. /last is large, and the program's last response; /die is cut by its death. */
const PROGRAM = `
import http.server, os, socket, struct, sys
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"x" * 3000000 if self.path == "/last" else b"%s %d" % (self.client_address[0].encode(), os.getpid()))
        if self.path == "/die": self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        if self.path in ("/last", "/die"): os._exit(0)
class Server(http.server.HTTPServer):
    allow_reuse_port = True
server = Server(("127.0.0.1", int(sys.argv[1])), Handler)
print("ready", flush=True)
server.serve_forever()`;

async function site(t, runFlags = () => []) {
  const { certFile, keyFile } = writeIdentity(t, identity);
  const serverFlags = ["--allow-anyone", "--cert", certFile, "--key", keyFile];
  const machine = await servingHost(t, { flags: serverFlags });
  const port = await freePort("127.0.0.1");
  const launch = () =>
    machine
      .start([PYTHON, "-c", PROGRAM, port], { flags: ["--http3", `1,${port}`, ...runFlags(port)] })
      .waitFor(/ready/);
  await launch();
  const text = async (path, at = port) =>
    (await createClient({ ca: identity.cert }).fetch(`https://localhost:${at}${path}`)).text();
  const curl = async (...flags) =>
    (await start(t, ["curl", "-sS", "--cacert", certFile, ...flags, `https://localhost:${port}/`]).exited)
      .stdout;
  return { machine, port, serverFlags, launch, text, curl };
}

test(
  "the program sees each client's address, serves hooked clients too, and outlives its server",
  TOOLS,
  async (t) => {
    const { machine, port, serverFlags, text, curl } = await site(t);
    assert.match(await text("/"), /^127\.0\.0\.1 /);
    assert.match(await curl("-4", "--interface", "127.0.0.9"), /^127\.0\.0\.9 /);
    assert.match((await machine.run(["curl", "-sS", `http://127.0.0.1:${port}/`])).stdout, /^127\.0\.0\.1 /);
    const { listeners, connections } = JSON.parse(
      (await machine.quicify(["status", "--json", "-u", machine.socket])).stdout,
    );
    assert.deepEqual(
      listeners.flatMap(({ alpns }) => alpns),
      ["quicify/1", "h3"],
    );
    assert.ok(connections.some(({ alpn }) => alpn === "h3"));

    await machine.server.stop("SIGKILL");
    await machine.startServer(serverFlags);
    await until(() => curl(), "HTTPS from the next server");
    assert.match(await text("/"), /^127\.0\.0\.1 /);
  },
);

test(
  "a program's last response is delivered, its reset cuts one, and its ports are freed",
  TOOLS,
  async (t) => {
    const { port, launch, text } = await site(t);
    assert.equal((await text("/last")).length, 3e6);
    const refused = () =>
      new Promise((resolve) =>
        net
          .connect(port, "127.0.0.1", function () {
            resolve(!this.destroy());
          })
          .on("error", resolve),
      );
    await until(refused, "the TCP port's end");
    await launch();
    assert.match(await text("/die").catch(() => "cut"), /^cut$|no valid answer/);
  },
);

test("programs that share a port share its clients, and Alt-Svc names a moved UDP port", TOOLS, async (t) => {
  const udp = await freePort("127.0.0.1");
  const { launch, text, curl } = await site(t, (port) => ["--quic-port", `${port}=${udp}`]);
  await launch();
  assert.equal(new Set([await text("/", udp), await text("/", udp)]).size, 2);
  assert.match(await curl("-i"), new RegExp(`^alt-svc: h3=":${udp}"`, "m"));
});

test("a listener that the program inherits is served from its first accept", TOOLS, async (t) => {
  const machine = await servingHost(t, { flags: ["--allow-anyone"] });
  const port = await freePort("127.0.0.1");
  const parent = `import os, socket, sys
listener = socket.create_server(("127.0.0.1", ${port}))
listener.set_inheritable(True)
os.execv(sys.argv[1], sys.argv[1:])`;
  const child = `import socket
client, _ = socket.socket(fileno=3).accept()
request = client.recv(4096)
client.sendall(b"HTTP/1.0 200 OK\\r\\n\\r\\n" + request)`;
  start(t, [PYTHON, "-c", parent, ...machine.hooked([PYTHON, "-c", child], ["--http3", port])], {
    env: { QUICIFY_HOME: machine.home },
  });
  const curl = async () =>
    (await run(t, ["curl", "-sk", `https://127.0.0.1:${port}/`], { check: false })).stdout;
  assert.match(await until(curl, "the answer"), /X-Forwarded-Proto: https/);
  assert.doesNotMatch(machine.server.stderr, /plain TCP/);
});

test("what --http3 cannot do is refused by name", needs(PYTHON, "ssh-agent", "ssh-add"), async (t) => {
  const refusal = async (...flags) =>
    (await host(t).quicify(["run", ...flags, "--", "true"], { check: false })).stderr;
  assert.match(await refusal("--http3", "http"), /--http3.*ports/);
  assert.match(await refusal("--http3", "80", "--alpn", "h3"), /--http3 .* --alpn/);

  const env = { SSH_AUTH_SOCK: `${tempFolder(t)}/agent` };
  await start(t, ["ssh-agent", "-D", "-a", env.SSH_AUTH_SOCK]).waitFor(/pid/);
  await run(t, ["ssh-add", writeIdentity(t, identity).keyFile], { env });
  const machine = await servingHost(t, {
    env,
    flags: ["--signer", "ssh-agent", "--cert", writeIdentity(t, identity).certFile],
  });
  const port = await freePort("127.0.0.1");
  await assert.rejects(
    machine.run([PYTHON, "-c", PROGRAM, port], { flags: ["--http3", port] }),
    /Protocol not supported/,
  );
  await machine.server.waitFor(/--http3 cannot be used with --signer ssh-agent/);
});

test(
  "a port that --only or --except leaves out is refused, and an address is reported",
  needs(PYTHON),
  async (t) => {
    const machine = await servingHost(t);
    const outcome = (flags, program = ["true"]) => machine.start(program, { flags }).exited;
    for (const rule of ["--only=9000", "--only=connect", "--except=8000-8100", "--except=listen"]) {
      const { status, stderr } = await outcome(["--http3=8020,9000", rule]);
      assert.equal(status, 125, rule);
      assert.match(stderr, /--http3 cannot serve port 8020, which --only or --except leaves out/);
    }
    for (const rule of [
      "--only=listen:127.0.0.1",
      "--except=connect",
      "--except=8020",
      "--except=10.0.0.0/8",
    ])
      assert.equal((await outcome(["--http3=8020-8021", rule])).status, 0, rule);

    const port = await freePort("127.0.0.1");
    const listens = [PYTHON, "-c", `import socket; socket.create_server(("127.0.0.1", ${port}))`];
    for (const hook of ["preload", "syscall"]) {
      const { stderr } = await outcome(["--http3", port, "--except=127.0.0.0/8", "--hook", hook], listens);
      await until(
        () => /python3.*--http3 does not apply/.test(stderr + machine.server.stderr),
        `the report of ${hook}`,
      );
      machine.server.stderr = "";
    }
  },
);

test(
  "a server that takes the listener without knowing --http3 fails the listen",
  needs(PYTHON),
  async (t) => {
    const socket = `${tempFolder(t)}/old`;
    const old = net.createServer((hook) =>
      hook.on("error", () => {}).once("data", () => hook.end(writeReply(0, Buffer.alloc(0)))),
    );
    await once(old.listen(socket).unref(), "listening");
    const port = await freePort("127.0.0.1");
    const program = [PYTHON, "-c", `import socket; socket.create_server(("127.0.0.1", ${port}))`];
    const atTerminal = [PYTHON, "-c", "import pty, sys; pty.spawn(sys.argv[1:])"];
    const { stdout } = await run(
      t,
      [...atTerminal, `${ROOT}/scripts/quicify`, "run", "-u", socket, "--http3", port, "--", ...program],
      { env: { QUICIFY_HOME: tempFolder(t) } },
    );
    assert.match(stdout, /too old for --http3.*Protocol not supported/s);
  },
);
