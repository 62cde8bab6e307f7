// Flags of the commands whose effect no other test sees.
import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { listen } from "quicify";
import { selfSigned, writeIdentity } from "../support/certificates.js";
import { needs } from "../support/needs.js";
import { atEnd, host, servingHost, until } from "../support/processes.js";

const PYTHON = "/usr/bin/python3";

test("server --socket, --log-format and --log-level choose where it listens and what it says", async (t) => {
  const own = host(t);
  const socket = path.join(own.home, "chosen.sock");
  const logOf = async (...flags) => {
    const server = own.startQuicify(["server", "--socket", socket, ...flags], {
      env: { XDG_RUNTIME_DIR: own.home },
    });
    await until(() => fs.existsSync(socket), server.describe, 20_000);
    return (await server.stop()).stderr;
  };
  assert.match(await logOf("--log-format", "text"), /^[^{].*serving/);
  assert.equal(await logOf("--log-level", "error"), "");
});

test(
  "run --alpn, --server-name and --protocol choose what is offered, and for which sockets",
  needs(PYTHON),
  async (t) => {
    const identity = selfSigned({ names: ["db.example"] });
    const machine = await servingHost(t, { flags: ["--ca", writeIdentity(t, identity).certFile] });
    const server = await listen({
      host: "127.0.0.1",
      port: 0,
      alpn: ["own"],
      credentials: identity.credentials,
    });
    atEnd(t, () => server.close());
    const script = `import socket
for protocol in 0, 6: print(socket.socket(2, 1, protocol).connect_ex(("127.0.0.1", ${server.address.port})))`;
    const flags = ["--alpn", "own", "--server-name", "db.example", "--protocol", "2,1,6"];
    const arrival = once(server, "session");
    const { stdout } = await machine.run([PYTHON, "-Sc", script], { flags });
    assert.equal(stdout, "111\n0\n", "the first socket stays TCP, and nothing listens there");
    assert.equal((await arrival)[0].tls.serverName, "db.example");

    const { stdout: pinged } = await machine.quicify([
      ...["ping", "--count", "2", "--json", ...flags.slice(0, 4)],
      ...["--ca", writeIdentity(t, identity).certFile, `127.0.0.1:${server.address.port}`],
    ]);
    assert.equal(pinged.match(/"ok"/g).length, 2, "ping --count");
  },
);

test("trust add --name and --ports make the entry that trust list --json shows", async (t) => {
  const own = host(t);
  await own.quicify(["trust", "add", await host(t).id(), "--name", "db", "--ports", "5432"]);
  const listed = JSON.stringify(JSON.parse((await own.quicify(["trust", "list", "--json"])).stdout));
  assert.match(listed, /"name":"db".*5432/);
});
