// quicify/http3 over real sockets: our fetch against our server.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { createClient, serve, trailersOf, withTrailers } from "quicify/http3";
import { authority, selfSigned, writeIdentity } from "../support/certificates.js";
import { atEnd, ROOT, run, until } from "../support/processes.js";

const identity = selfSigned({ names: ["localhost", "127.0.0.1"] });
const MiB = 2 ** 20;

async function site(t, handler, options = {}) {
  const errors = [];
  const onError = (error) => errors.push(error);
  const server = await serve(
    { host: "127.0.0.1", port: 0, credentials: identity.credentials, onError, ...options },
    handler,
  );
  const client = createClient({ ca: identity.cert });
  atEnd(t, () => server.destroy());
  const origin = `https://localhost:${server.address.port}`;
  return { server, client, errors, origin, get: (path, init) => client.fetch(origin + path, init) };
}

/** An endless body, with a count of what was taken from it. */
function source() {
  const state = { taken: 0, cancelled: false };
  state.stream = new ReadableStream({
    pull(controller) {
      state.taken += 65_536;
      controller.enqueue(new Uint8Array(65_536));
    },
    cancel: () => void Object.assign(state, { cancelled: true }),
  });
  return state;
}

async function stalled(state) {
  for (let before = -1; before !== state.taken; await sleep(150)) before = state.taken;
  return state.taken;
}

const streamOf = (start) => new ReadableStream({ start });

test("a request and its response keep their method, URL, fields and content", async (t) => {
  const { get, origin } = await site(t, async (request, { remoteAddress, tls, inform }) => {
    inform(103, { link: "</a>" });
    const { method, url, headers } = request;
    const body = {
      method,
      url,
      length: headers.get("content-length"),
      name: (await request.formData()).get("name"),
    };
    const fields = [
      ["set-cookie", "a=1"],
      ["set-cookie", "b=2"],
      ["connection", "close"],
      ["seen", `${remoteAddress.host} ${tls.alpn}`],
    ];
    return Response.json(body, { status: 201, headers: fields });
  });
  const hints = [];
  const onInformational = (status, headers) => hints.push([status, headers.get("link")]);
  const response = await get("/a?b=c#d", {
    method: "PUT",
    body: new URLSearchParams({ name: "é" }),
    onInformational,
  });
  const url = `${origin}/a?b=c`;
  assert.deepEqual(await response.json(), { method: "PUT", url, length: "11", name: "é" });
  assert.deepEqual(
    [response.status, response.url, response.headers.getSetCookie(), hints],
    [201, url, ["a=1", "b=2"], [[103, "</a>"]]],
  );
  assert.deepEqual([response.headers.get("seen"), response.headers.has("date")], ["127.0.0.1 h3", true]);
});

test("more requests than streams share one connection", async (t) => {
  const ports = new Set();
  const { get } = await site(t, (request, { remoteAddress }) => {
    ports.add(remoteAddress.port);
    return new Response(new URL(request.url).pathname);
  });
  const paths = Array.from({ length: 600 }, (_, index) => `/${index}`);
  assert.deepEqual(await Promise.all(paths.map(async (path) => (await get(path)).text())), paths);
  assert.equal(ports.size, 1);
});

test("bodies stream both ways at once, with trailers", async (t) => {
  const { client, origin } = await site(t, (request) =>
    withTrailers(new Response(request.body), () => trailersOf(request)),
  );
  const content = randomBytes(8 * MiB);
  const sum = (bytes) => createHash("sha256").update(bytes).digest("hex");
  const request = new Request(origin, { method: "POST", body: new Blob([content]).stream(), duplex: "half" });
  const response = await client.fetch(withTrailers(request, { sum: sum(content) }));
  assert.equal(sum(Buffer.from(await response.arrayBuffer())), sum(content));
  assert.equal((await trailersOf(response)).get("sum"), sum(content));
});

test("a body that is not read holds its source back, and cancelling it cancels the source", async (t) => {
  const [down, up] = [source(), source()];
  let request;
  const { get } = await site(t, (given) => {
    request = given;
    return new Response(down.stream);
  });
  const response = await get("/", { method: "POST", body: up.stream, duplex: "half" });
  for (const state of [down, up]) assert.ok((await stalled(state)) < 4 * MiB);
  await response.body.cancel();
  await until(() => down.cancelled && up.cancelled && request.signal.aborted, "the cancellation");
});

test("an early response ends the upload, and is delivered", async (t) => {
  const up = source();
  const { get } = await site(t, () => new Response("too large", { status: 413 }));
  const response = await get("/", { method: "POST", body: up.stream, duplex: "half" });
  assert.deepEqual([response.status, await response.text()], [413, "too large"]);
  await until(() => up.cancelled, "the upload's end");
});

test("a body that is cut never reads as whole", async (t) => {
  let upload;
  const cut = () =>
    streamOf(async (controller) => {
      controller.enqueue(Buffer.from("part"));
      await sleep(100);
      controller.error(new Error("cut"));
    });
  const { get, errors } = await site(t, async (request) => {
    if (request.url.endsWith("/short")) return new Response("ab", { headers: { "content-length": "3" } });
    if (request.method === "GET") return new Response(cut());
    upload = request.text();
    return new Response(await upload);
  });
  for (const path of ["/", "/short"])
    await assert.rejects(
      get(path).then((response) => response.text()),
      /cancelled the request/,
    );
  await assert.rejects(get("/", { method: "POST", body: cut(), duplex: "half" }), /fetch failed: cut/);
  await assert.rejects(
    until(() => upload, "the upload"),
    /cancelled the request/,
  );
  assert.deepEqual(
    errors.map(({ message }) => message),
    ["cut", "the content is shorter than its content-length"],
  );
});

test("a handler that fails gives 500, and HEAD gets no content", async (t) => {
  const { get, errors } = await site(t, ({ method }) =>
    method === "HEAD" ? new Response("abc", { headers: { "content-length": "3" } }) : undefined,
  );
  assert.equal((await get("/")).status, 500);
  assert.match(errors[0].message, /must give a Response/);
  const response = await get("/", { method: "HEAD" });
  assert.deepEqual([response.headers.get("content-length"), response.body], ["3", null]);
});

test("a signal aborts a request before, while and after it is answered", async (t) => {
  let signal;
  const { get } = await site(t, (request) => {
    ({ signal } = request);
    return request.url.endsWith("/never") ? once(signal, "abort") : new Response(streamOf(() => {}));
  });
  await assert.rejects(get("/", { signal: AbortSignal.abort() }), { name: "AbortError" });
  const [waiting, reading] = [new AbortController(), new AbortController()];
  const never = assert.rejects(get("/never", { signal: waiting.signal }), { name: "AbortError" });
  await until(() => signal, "the request");
  waiting.abort();
  await never;
  await until(() => signal.aborted, "the handler's signal");
  const response = await get("/", { signal: reading.signal });
  reading.abort();
  await assert.rejects(response.text(), { name: "AbortError" });
});

test("redirects are followed as the standard says, and content is decoded", async (t) => {
  const { get, server } = await site(t, async (request) => {
    const { pathname, searchParams } = new URL(request.url);
    const headers = { location: searchParams.get("to") ?? request.url };
    if (pathname !== "/") return new Response(null, { status: Number(pathname.slice(1)), headers });
    const seen = `${request.method} ${await request.text()} ${request.headers.get("authorization")}`;
    return new Response(gzipSync(seen), { headers: { "content-encoding": "gzip" } });
  });
  const post = { method: "POST", body: "x", headers: { authorization: "key" } };
  const text = async (path) => (await get(path, post)).text();
  assert.equal(await text("/302?to=/"), "GET  key");
  assert.equal(await text(`/307?to=https://127.0.0.1:${server.address.port}/`), "POST x null");
  assert.equal((await get("/302?to=/", { redirect: "manual" })).status, 302);
  await assert.rejects(get("/302?to=/", { redirect: "error" }), /redirected/);
  await assert.rejects(get("/302"), /more than 20 redirects/);
  await assert.rejects(get("/302?to=http://localhost/"), /needs an https URL/);
});

test("close lets requests finish, and the client moves to the next server on the port", async (t) => {
  let release;
  const first = await site(
    t,
    () => new Promise((resolve) => (release = () => resolve(new Response("first")))),
  );
  const pending = first.get("/");
  await until(() => release, "the request");
  const closed = first.server.close();
  release();
  assert.equal(await (await pending).text(), "first");
  await closed;
  await site(t, () => new Response("second"), { port: first.server.address.port });
  assert.equal(await (await first.get("/", { method: "POST", body: "x" })).text(), "second");
});

test("certificates are checked on both sides, and a failure names its cause", async (t) => {
  const root = authority();
  const member = root.issue({ purpose: "client" });
  const { origin, get, server } = await site(t, () => new Response("in"), {
    clientAuth: { required: true, verify: member.pin },
  });
  await assert.rejects(
    createClient({ ca: root.cert }).fetch(origin),
    /certificate for localhost is not trusted/,
  );
  await assert.rejects(get("/"), /certificate/);
  const client = createClient({ verify: () => identity.pin, credentials: member.credentials });
  assert.equal(await (await client.fetch(origin)).text(), "in");
  await server.close();
  await assert.rejects(get("/"), /nothing listens/);
});

test("a program waits for its response, and not for an idle connection or an unread body", async (t) => {
  const { origin } = await site(t, async ({ url }) => {
    await sleep(100);
    return new Response(url.endsWith("/endless") ? source().stream : "late");
  });
  const program = `import { fetch } from "quicify/http3";
    await fetch("${origin}/endless");
    console.log(await (await fetch("${origin}")).text());`;
  const env = { NODE_EXTRA_CA_CERTS: writeIdentity(t, identity).certFile };
  const { stdout } = await run(t, [process.execPath, "--input-type=module", "-e", program], {
    cwd: ROOT,
    env,
    timeout: 14_000,
  });
  assert.equal(stdout, "late\n");
});
