// Flags of the commands whose effect no other test sees.
import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { test } from "node:test";
import { listen } from "quicify";
import { findChromium } from "#lab/chromium";
import { selfSigned, writeIdentity } from "../support/certificates.js";
import { needs } from "../support/needs.js";
import { atEnd, host, servingHost, tempFolder, until } from "../support/processes.js";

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

test("lab --dry-run lists the paths and runs that the other flags make", async (t) => {
  const lines = [
    "",
    "-O leo -L 2 --rate 5M -E 1 --ground-delay 3",
    "-N 2",
    "-T 0",
    "-H",
    "--skip-browser",
    "-X",
    "-V",
    "-W",
    "-Y",
    "-Z",
  ];
  const file = path.join(tempFolder(t), "plan");
  fs.writeFileSync(file, lines.map((line) => `${line} --seed 1\n`).join(""));
  const { stdout } = await host(t).quicify(["lab", "--dry-run", "--file", file], { timeout: 20_000 });
  const rows = stdout.trim().split("\n");
  assert.match(rows[1], /^LEO.* 5 Mbit\/s, 10 ms round trip, 2% loss/);
  // Six contenders, each with a download, four timings, the page, the browser and a round trip.
  const browser = findChromium() ? 1 : 0;
  const each = 7 + browser;
  assert.deepEqual(
    rows.map((row) => Number(/(\d+) runs/.exec(row)[1])),
    [each, each, each + 2 + browser, each - 4, 6, 7, each - 1]
      .map((runs) => 6 * runs)
      .concat([3, 3, 4, 2].map((count) => count * each)),
  );
});

test("run --only and --except leave the other sockets to the kernel", needs(PYTHON), async (t) => {
  const tcp = net.createServer((socket) => socket.destroy()).listen(0, "127.0.0.1");
  atEnd(t, () => tcp.close());
  await once(tcp, "listening");
  const { port } = tcp.address();
  const machine = await servingHost(t);
  const script = `import socket; print(socket.socket().connect_ex(("127.0.0.1", ${port})))`;
  const outcomes = [[], ["--only", "9"], ["--except", `${port}`]].map((flags) =>
    machine.run([PYTHON, "-Sc", script], { flags }),
  );
  assert.deepEqual(
    (await Promise.all(outcomes)).map(({ stdout }) => Number(stdout)),
    [111, 0, 0],
  );
});

test("server --check ends without serving", async (t) => {
  const own = host(t);
  await own.quicify(["server", "--check", "-u", own.socket], { timeout: 20_000 });
  assert.ok(!fs.existsSync(own.socket));
});

test("restart --now does not wait for an open socket", needs(PYTHON), async (t) => {
  const machine = await servingHost(t, { flags: ["--drain-timeout", "1h"] });
  const script = `import socket, sys
listener = socket.create_server(("127.0.0.1", 0))
ends = socket.create_connection(listener.getsockname()), listener.accept()
print("open", flush=True)
sys.stdin.read()`;
  await machine.start([PYTHON, "-Sc", script]).waitFor(/open/);
  const [, pid] = await machine
    .startQuicify(["restart", "--now", "-u", machine.socket])
    .waitFor(/Server (\d+) .* has replaced/);
  atEnd(t, () => process.kill(Number(pid), "SIGKILL"));
  assert.match(machine.server.stderr, /cutting/);
});
