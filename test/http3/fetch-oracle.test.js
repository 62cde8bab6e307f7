// Our fetch beside Node's own, which asks the same handler over TCP.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import { Readable } from "node:stream";
import { test } from "node:test";
import zlib from "node:zlib";
import { createClient, serve } from "quicify/http3";
import { selfSigned } from "../support/certificates.js";

const TEXT = Buffer.from("text ".repeat(50_000));
const CODED = {
  gzip: ["GZip", zlib.gzipSync(TEXT)],
  wrapped: ["deflate", zlib.deflateSync(TEXT)],
  raw: ["deflate", zlib.deflateRawSync(TEXT)],
  stacked: ["gzip, br", zlib.brotliCompressSync(zlib.gzipSync(TEXT))],
  unknown: ["gzip, other", zlib.gzipSync("a")],
  empty: ["gzip", Buffer.alloc(0)],
  invalid: ["gzip", TEXT],
  endless: [Array(6).fill("gzip").join(), TEXT],
};
const COMPARED = ["content-length", "content-type", "cache-control", "pragma", "accept"];

async function handler(request) {
  const { pathname, searchParams, href } = new URL(request.url);
  const [encoding, coded] = CODED[pathname.slice(1)] ?? [];
  if (coded) return new Response(coded, { headers: { "content-encoding": encoding } });
  const content = await request.text();
  if (pathname === "/user") return Response.redirect(new URL("/", href.replace("//", "//a:b@")));
  if (searchParams.has("status"))
    return new Response(null, { status: Number(searchParams.get("status")), headers: { location: "/" } });
  return Response.json([request.method, COMPARED.map((name) => request.headers.get(name)), content]);
}

const identity = selfSigned({ names: ["127.0.0.1"] });
const ours = await serve({ host: "127.0.0.1", port: 0, credentials: identity.credentials }, handler);
const theirs = http.createServer(async (request, response) => {
  const { method, headers, url } = request;
  const body = method === "GET" ? null : Readable.toWeb(request);
  const answer = await handler(
    new Request(`http://${headers.host}${url}`, { method, headers, body, duplex: "half" }),
  );
  response.writeHead(answer.status, [...answer.headers].flat()).end(Buffer.from(await answer.arrayBuffer()));
});
await once(theirs.listen(0, "127.0.0.1").unref(), "listening");
test.after(() => ours.destroy());
const client = createClient({ ca: identity.cert });
const origin = `https://127.0.0.1:${ours.address.port}`;

async function outcome(fetcher, base, path, init, asRequest) {
  try {
    const response = await (asRequest
      ? fetcher(new Request(base + path, init()))
      : fetcher(base + path, init()));
    const { status, url, redirected, type } = response.clone().clone();
    return [status, url.replace(base, ""), redirected, type, await response.text()];
  } catch {
    return "failed";
  }
}

async function compare(path, init = () => ({})) {
  for (const asRequest of [false, true]) {
    const expected = await outcome(fetch, `http://127.0.0.1:${theirs.address().port}`, path, init, asRequest);
    assert.deepEqual(await outcome(client.fetch, origin, path, init, asRequest), expected, `${path} ${init}`);
  }
}

test("a body has its length and follows redirects, also within a Request", async () => {
  for (const path of ["/", "/?status=302", "/?status=303", "/?status=307"]) {
    for (const body of ["é", "", null, new URLSearchParams("a=1"), new Blob(["a"], { type: "a/b" })])
      await compare(path, () => ({ method: "POST", body }));
  }
  for (const path of ["/", "/?status=303", "/?status=307"])
    await compare(path, () => ({ method: "PUT", body: new Blob(["a"]).stream(), duplex: "half" }));
  await compare("/user");
});

test("content codings are undone", async () => {
  for (const name of ["gzip", "wrapped", "raw", "stacked", "unknown", "empty"]) await compare(`/${name}`);
  await assert.rejects((await client.fetch(`${origin}/invalid`)).text());
  await assert.rejects(client.fetch(`${origin}/endless`), /more than 5 content codings/);
});

test("an option takes effect or is refused", async () => {
  for (const cache of ["no-store", "reload", "no-cache"]) await compare("/", () => ({ cache }));
  await assert.rejects(client.fetch(origin, { referrer: origin }), /referrer option/);
});
