// A program that serves or loads a web page of many objects over HTTP/1.1.
//
//   page.js serve PORT
//   page.js load HOST PORT OBJECTS
import http from "node:http";
import { sum } from "../statistics.js";
import type { PageRun } from "./results.js";

const KiB = 1024;
const DOCUMENT_SIZE = 32 * KiB;
const OBJECT_SIZES = [2, 4, 8, 16, 32, 64].map((size) => size * KiB);
/** What browsers open to one server. */
const CONNECTIONS = 6;

/** The path of a request is the size of its answer. */
function serve(port: number): void {
  const content = Buffer.alloc(Math.max(...OBJECT_SIZES), "x");
  const server = http.createServer((request, response) => {
    response.end(content.subarray(0, Number(request.url?.slice(1))));
  });
  // On a bad link an answer may still be on its way long after it was written.
  server.keepAliveTimeout = 0;
  server.listen(port, "0.0.0.0", () => console.log("ready"));
}

/** Fetches the document, and then all that it would refer to. */
async function load(host: string, port: number, objects: number): Promise<PageRun> {
  const agent = new http.Agent({ keepAlive: true, maxSockets: CONNECTIONS });
  const start = performance.now();
  let responseStart = 0;
  const get = async (size: number): Promise<number> => {
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      http.get({ agent, host, port, path: `/${size}` }, resolve).on("error", reject);
    });
    responseStart ||= performance.now() - start;
    let bytes = 0;
    for await (const chunk of response) bytes += (chunk as Buffer).length;
    return bytes;
  };
  const document = await get(DOCUMENT_SIZE);
  const sizes = Array.from({ length: objects }, (_, index) => OBJECT_SIZES[index % OBJECT_SIZES.length]);
  const bytes = document + sum(await Promise.all(sizes.map(get)));
  const loadTime = performance.now() - start;
  agent.destroy();
  return { responseStart, loadTime, bytes };
}

const [mode, ...args] = process.argv.slice(2);
if (mode === "serve") serve(Number(args[0]));
else console.log(JSON.stringify(await load(args[0], Number(args[1]), Number(args[2]))));
