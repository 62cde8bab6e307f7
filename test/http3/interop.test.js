// quicify/http3 against ngtcp2's programs, quic-go's client and Caddy. Of these only ngtcp2 has a dynamic table.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { test } from "node:test";
import { createClient, serve, trailersOf } from "quicify/http3";
import { Control } from "#src/http3/control";
import { ServerConnection } from "#src/http3/server";
import { ticketKeeper } from "#src/tls/index";
import { freePort } from "../interop/support/peers.js";
import { selfSigned, writeIdentity } from "../support/certificates.js";
import { needs } from "../support/needs.js";
import { atEnd, run, start, tempFolder, until } from "../support/processes.js";
import { goProgram, QUIC_GO } from "../support/quic-go.js";

const identity = selfSigned({ names: ["localhost"] });
const sum = (bytes) => createHash("sha256").update(new Uint8Array(bytes)).digest("hex");
const FILES = new Map(
  Array.from({ length: 40 }, (_, index) => [`f${index}`, randomBytes(index ? 37 * index : 5e6)]),
);
const NAMES = [...FILES.keys()];
const SUMS = [...FILES.values()].map(sum);

function folderOfFiles(t) {
  const folder = tempFolder(t);
  for (const [name, content] of FILES) fs.writeFileSync(path.join(folder, name), content);
  return folder;
}

/** Gives a check that both tables of our first connection were filled, and that the peer read from ours. */
function watchTables(t) {
  const started = t.mock.method(Control.prototype, "start");
  return () => {
    const { encoder, decoder } = started.mock.calls[0].this;
    assert.ok(decoder.table.inserted > 0 && encoder.knownReceived > 0);
  };
}

/** Serves FILES, and echoes a POST. */
async function ourServer(t, options = {}) {
  const early = [];
  const server = await serve(
    { host: "127.0.0.1", port: 0, credentials: identity.credentials, ...options },
    async (request, context) => {
      early.push(context.early);
      const body = request.body ? await request.arrayBuffer() : FILES.get(path.basename(request.url));
      return new Response(body, { headers: { "x-steady": "the same in each response" } });
    },
  );
  atEnd(t, () => server.destroy());
  const { port } = server.address;
  return { port, early, urls: NAMES.map((name) => `https://127.0.0.1:${port}/${name}`) };
}

async function gtlsclient(t, port, urls, ...flags) {
  const folder = tempFolder(t);
  await run(t, [
    "gtlsclient",
    "--quiet",
    "--exit-on-all-streams-close",
    `--download=${folder}`,
    ...flags,
    "127.0.0.1",
    port,
    ...urls,
  ]);
  return urls.map((url) => sum(fs.readFileSync(path.join(folder, path.basename(url)))));
}

async function ourClient(port) {
  const client = createClient({ ca: identity.cert });
  const get = (name, init) => client.fetch(`https://localhost:${port}/${name}`, init);
  await until(() => get(NAMES[1]).catch(() => undefined), "the server");
  const responses = await Promise.all(
    NAMES.map((name) => get(name, { headers: { "x-steady": "the same in each request" } })),
  );
  assert.deepEqual(
    await Promise.all(responses.map(async (response) => sum(await response.arrayBuffer()))),
    SUMS,
  );
  return { get, responses };
}

test("ngtcp2's client downloads and uploads, with both dynamic tables", needs("gtlsclient"), async (t) => {
  const assertTablesUsed = watchTables(t);
  const { port, urls } = await ourServer(t);
  assert.deepEqual(await gtlsclient(t, port, urls, "--delay-stream=50ms"), SUMS);
  assertTablesUsed();
  const posted = await gtlsclient(t, port, [urls[1]], "--http-method=POST", `--data=${folderOfFiles(t)}/f0`);
  assert.deepEqual(posted, [SUMS[0]]);
});

test("ngtcp2's client resumes with a request in 0-RTT", needs("gtlsclient"), async (t) => {
  const { port, urls } = await ourServer(t, { tickets: ticketKeeper(), earlyData: true });
  const state = tempFolder(t);
  const flags = ["session", "tp", "token"].map((kind) => `--${kind}-file=${state}/${kind}`);
  const onRequest = t.mock.method(ServerConnection.prototype, "onRequest");
  for (let count = 0; count < 2; count++)
    assert.deepEqual(await gtlsclient(t, port, [urls[0]], ...flags), [SUMS[0]]);
  assert.ok(onRequest.mock.calls.at(-1).this.quic.stats().earlyBytes > 0);
});

test("quic-go's client downloads and uploads", needs(...QUIC_GO), async (t) => {
  const [program, { urls }] = await Promise.all([goProgram(t, "http3-peer"), ourServer(t)]);
  const linesOf = async (...args) => (await run(t, [program, ...args])).stdout.trim().split("\n");
  assert.deepEqual(
    await linesOf(...urls),
    SUMS.map((one) => `200 HTTP/3.0 ${one}`),
  );
  assert.deepEqual(await linesOf("-upload", `${folderOfFiles(t)}/f0`, urls[1]), [`200 HTTP/3.0 ${SUMS[0]}`]);
});

test(
  "fetch downloads from ngtcp2's server, with both dynamic tables and trailers",
  needs("/usr/sbin/gtlsserver"),
  async (t) => {
    const { certFile, keyFile } = writeIdentity(t, identity);
    const port = await freePort("127.0.0.1");
    const server = start(t, [
      "/usr/sbin/gtlsserver",
      "--quiet",
      "--send-trailers",
      `--htdocs=${folderOfFiles(t)}`,
      "127.0.0.1",
      port,
      keyFile,
      certFile,
    ]);
    await server.waitFor(/Using document root/);
    const assertTablesUsed = watchTables(t);
    const { responses } = await ourClient(port);
    assertTablesUsed();
    assert.equal((await trailersOf(responses[0])).get("x-ngtcp2-stream-id"), "4");
  },
);

test("fetch downloads from Caddy, and uploads through it", needs("caddy"), async (t) => {
  const { certFile, keyFile } = writeIdentity(t, identity);
  const summer = http.createServer(async (request, response) =>
    response.end(sum(Buffer.concat(await request.toArray()))),
  );
  await new Promise((resolve) => summer.listen(0, "127.0.0.1", resolve));
  atEnd(t, () => summer.close().closeAllConnections());
  const [port, home] = [await freePort("127.0.0.1"), tempFolder(t)];
  const site = [
    "bind 127.0.0.1",
    `tls ${certFile} ${keyFile}`,
    `root * ${folderOfFiles(t)}`,
    "file_server",
    `reverse_proxy /sum 127.0.0.1:${summer.address().port}`,
  ];
  fs.writeFileSync(
    `${home}/Caddyfile`,
    ["{", "admin off", "auto_https off", "}", `https://localhost:${port} {`, ...site, "}"].join("\n"),
  );
  start(t, ["caddy", "run", "--config", `${home}/Caddyfile`], {
    env: { HOME: home, XDG_CONFIG_HOME: home, XDG_DATA_HOME: home },
  });
  const { get } = await ourClient(port);
  assert.equal(await (await get("sum", { method: "POST", body: FILES.get("f0") })).text(), SUMS[0]);
});
