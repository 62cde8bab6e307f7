// `fetch` over HTTP/3: what the Fetch standard asks for around one request.
import type { ResponseHead } from "../../http3/message.js";
import { QuicError } from "../../quic/errors.js";
import { messageOf } from "../../text.js";
import { alertName } from "../../tls/alert.js";
import { fieldsOf, hasTrailers, pairsOf, trailersOf, withTrailers } from "./bodies.js";
import { type Answer, type Attempt, call, Repeatable } from "./call.js";
import { decoded } from "./codings.js";
import { type ClientOptions, Pool } from "./pool.js";

const MAX_REDIRECTS = 20;
const MAX_ATTEMPTS = 3;
const REDIRECTS = [301, 302, 303, 307, 308];
const OF_CONTENT = [
  "content-encoding",
  "content-language",
  "content-length",
  "content-location",
  "content-type",
];
const OF_ORIGIN = ["authorization", "cookie", "host", "proxy-authorization"];

export interface FetchInit extends RequestInit {
  /** Gets each informational response, such as 103. */
  readonly onInformational?: (status: number, headers: Headers) => void;
}

export interface Client {
  fetch(input: string | URL | Request, init?: FetchInit): Promise<Response>;
  /** Closes each connection once its requests are over. A later request makes a new one. */
  close(): void;
}

/** A Blob can be sent again, and has a length. A stream can be sent once. */
type Content = Blob | ReadableStream<Uint8Array> | null;

async function contentOf(request: Request, given: FetchInit["body"]): Promise<Content> {
  if (given instanceof Blob) return given;
  if (!request.body) return null;
  try {
    // A Request tells in no other way whether its body was made from a stream: this mode refuses one that was.
    return new Request(request, { method: "POST", mode: "no-cors", cache: "default" } as RequestInit).blob();
  } catch {
    return request.body;
  }
}

/** The fields that the standard makes of a request's options, where it has none of those names. */
function headersOf(request: Request): Headers {
  const headers = new Headers(request.headers);
  const fresh = request.cache === "no-store" || request.cache === "reload";
  const implied = {
    accept: "*/*",
    pragma: fresh && "no-cache",
    "cache-control": fresh ? "no-cache" : request.cache === "no-cache" && "max-age=0",
  };
  for (const [name, value] of Object.entries(implied))
    if (value && !headers.has(name)) headers.set(name, value);
  return headers;
}

/** Nothing else sets these, and a clone would lose them. */
function described(response: Response, facts: PropertyDescriptorMap): Response {
  const clone = (): Response =>
    withTrailers(described(Response.prototype.clone.call(response), facts), () => trailersOf(response));
  return Object.defineProperties(response, { ...facts, clone: { value: clone } });
}

async function withRetries(pool: Pool, attempt: Attempt, repeatable: boolean): Promise<Answer> {
  for (let count = 1; ; count++) {
    try {
      return await call(pool, attempt);
    } catch (error) {
      if (!(error instanceof Repeatable)) throw error;
      if (!repeatable || count === MAX_ATTEMPTS) throw error.cause;
    }
  }
}

function responseOf({ head, body, bodies }: Answer, url: URL, redirected: boolean): Response {
  const headers = new Headers(pairsOf(head));
  const content = body && decoded(body, headers.get("content-encoding"));
  // The constructor takes no status above 599.
  const response = described(new Response(content, { status: Math.min(head.status, 599), headers }), {
    status: { value: head.status },
    type: { value: "basic" },
    url: { value: url.href.replace(/#.*/, "") },
    redirected: { value: redirected },
  });
  return withTrailers(response, () => bodies.trailers());
}

async function follow(pool: Pool, request: Request, init: FetchInit): Promise<Response> {
  const headers = headersOf(request);
  const onInformational = (head: ResponseHead): void =>
    init.onInformational?.(head.status, new Headers(pairsOf(head)));
  let content = await contentOf(request, init.body);
  let { method } = request;
  let url = new URL(request.url);
  for (let redirects = 0; ; redirects++) {
    if (url.protocol !== "https:") throw new Error(`HTTP/3 needs an https URL, not ${url.protocol}`);
    if (content instanceof Blob) headers.set("content-length", `${content.size}`);
    else if (!content && /^(POST|PUT)$/.test(method)) headers.set("content-length", "0");
    const path = url.pathname + url.search;
    const head = {
      method,
      scheme: "https",
      authority: headers.get("host") ?? url.host,
      path,
      fields: fieldsOf(headers),
    };
    const body = (): ReadableStream<Uint8Array> | null =>
      content instanceof Blob ? content.stream() : content;
    const repeatable = content === null || content instanceof Blob;
    const answer = await withRetries(pool, { url, head, request, body, onInformational }, repeatable);
    const response = responseOf(answer, url, redirects > 0);
    const { status } = response;
    const location = response.headers.get("location");
    if (!REDIRECTS.includes(status) || location === null || request.redirect === "manual") return response;

    await response.body?.cancel();
    if (request.redirect === "error") throw new Error("the server redirected the request");
    if (redirects === MAX_REDIRECTS) throw new Error(`there are more than ${MAX_REDIRECTS} redirects`);
    if (status === 303 ? method !== "HEAD" : status < 303 && method === "POST") {
      [method, content] = ["GET", null];
      for (const name of OF_CONTENT) headers.delete(name);
    } else if (!repeatable) throw new Error("a body that is a stream cannot follow a redirect");
    const next = new URL(Buffer.from(location, "latin1").toString(), url);
    if (next.username || next.password) throw new Error("a redirect's URL has a user name or password");
    if (next.origin !== url.origin) for (const name of OF_ORIGIN) headers.delete(name);
    url = next;
  }
}

export function createClient(options: ClientOptions = {}): Client {
  const pool = new Pool(options);
  return {
    async fetch(input, init = {}) {
      const request = new Request(input, init);
      if (request.integrity) throw new TypeError("the integrity option is not supported");
      if (request.referrer.startsWith("http"))
        throw new TypeError("the referrer option is not supported; set the Referer header");
      if (input instanceof Request && hasTrailers(input)) withTrailers(request, () => trailersOf(input));
      try {
        return await follow(pool, request, init);
      } catch (cause) {
        request.signal.throwIfAborted();
        const alert = cause instanceof QuicError && cause.kind === "peer" ? cause.alert : undefined;
        const message =
          alert === undefined ? messageOf(cause) : `the server refused the handshake: ${alertName(alert)}`;
        throw new TypeError(`fetch failed: ${message}`, { cause });
      }
    },
    close: () => pool.retire(true),
  };
}

let shared: Client | undefined;

/** With the connections of one client that the whole process shares. */
export const fetch: Client["fetch"] = (input, init) => {
  shared ??= createClient();
  return shared.fetch(input, init);
};
