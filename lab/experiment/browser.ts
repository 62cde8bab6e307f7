// A program that serves a page with styles, scripts and images over HTTP/1.1, or has Chromium load it.
// IDENTITY is a key and its certificate. Given to the server, it makes that speak HTTPS.
//
//   browser.js serve PORT OBJECTS [IDENTITY]
//   browser.js load URL PROTOCOL IDENTITY
import { X509Certificate } from "node:crypto";
import fs from "node:fs";
import http from "node:http";
import https from "node:https";
import path from "node:path";
import { messageOf } from "../../src/core.js";
import { Chromium } from "../chromium.js";
import type { BrowserRun } from "./results.js";

const KiB = 1024;
const DOCUMENT_SIZE = 32 * KiB;
const OBJECT_SIZES = [2, 4, 8, 16, 32, 64].map((size) => size * KiB);
const SVG =
  '<svg xmlns="http://www.w3.org/2000/svg" width="64" height="64"><circle cx="32" cy="32" r="30"/></svg>';
const KINDS = {
  css: {
    type: "text/css",
    text: "img { margin: 4px }",
    tag: (url: string) => `<link rel=stylesheet href=${url}>`,
  },
  js: {
    type: "text/javascript",
    text: "window.ready = true;",
    tag: (url: string) => `<script defer src=${url}></script>`,
  },
  svg: { type: "image/svg+xml", text: SVG, tag: (url: string) => `<img src=${url} width=64 height=64>` },
};

/** Two style sheets hold up the first paint. Of the rest, every fifth is a script. */
function serve(port: number, objects: number, identity: string | undefined): void {
  const files = new Map<string, { type: string; body: string }>();
  const tags = Array.from({ length: objects }, (_, index) => {
    const kind = index < 2 ? "css" : index % 5 === 0 ? "js" : "svg";
    const { type, text, tag } = KINDS[kind];
    files.set(`/${index}.${kind}`, { type, body: text.padEnd(OBJECT_SIZES[index % OBJECT_SIZES.length]) });
    return tag(`/${index}.${kind}`);
  });
  const top = `<!doctype html><link rel=icon href=data:,>${tags.slice(0, 2).join("")}<h1>The lab's page</h1>`;
  files.set("/", { type: "text/html", body: (top + tags.slice(2).join("")).padEnd(DOCUMENT_SIZE) });

  const onRequest: http.RequestListener = ({ url = "" }, response) => {
    const file = files.get(url);
    response.statusCode = file ? 200 : 404;
    response.setHeader("content-type", file?.type ?? "text/plain").end(file?.body);
  };
  const pem = identity && fs.readFileSync(identity);
  const server = pem ? https.createServer({ key: pem, cert: pem }, onRequest) : http.createServer(onRequest);
  // On a bad link an answer may still be on its way long after it was written.
  server.keepAliveTimeout = 0;
  server.listen(port, "0.0.0.0", () => console.log("ready"));
}

/** Runs in the page. The observer is told of an earlier paint too. */
const TIMINGS = `new Promise((resolve) => new PerformanceObserver((list) => {
  const [paint] = list.getEntriesByName("first-contentful-paint");
  const [page] = performance.getEntriesByType("navigation");
  const all = [page, ...performance.getEntriesByType("resource")];
  if (paint) resolve({
    responseStart: page.responseStart,
    firstContentfulPaint: paint.startTime,
    loadTime: page.loadEventStart,
    protocol: [...new Set(all.map((one) => one.responseStatus === 200 ? one.nextHopProtocol : "a failure"))].join(" and "),
  });
}).observe({ type: "paint", buffered: true }))`;

async function load(url: URL, protocol: string, identity: string): Promise<BrowserRun> {
  const browser = await Chromium.open({
    folder: fs.mkdtempSync(path.join(path.dirname(identity), "browser-")),
    host: url.hostname,
    publicKey: new X509Certificate(fs.readFileSync(identity)).publicKey,
    flags: [protocol === "h3" ? `--origin-to-force-quic-on=${url.host}` : "--disable-quic"],
  });
  try {
    await browser.visit(url.href);
    const run = await browser.evaluate<BrowserRun>(TIMINGS);
    if (run.protocol !== protocol)
      throw new Error(`the page came by ${run.protocol}, and not by ${protocol} alone`);
    return run;
  } finally {
    await browser.close();
  }
}

const [mode, ...args] = process.argv.slice(2);
try {
  if (mode === "serve") serve(Number(args[0]), Number(args[1]), args[2]);
  else console.log(JSON.stringify(await load(new URL(args[0]), args[1], args[2])));
} catch (error) {
  console.error(messageOf(error));
  process.exit(1);
}
