// The package's HTTP/3 API, `quicify/http3`. docs/http3.md describes it.
export { Http3Code, Http3Error } from "./http3/errors.js";
export { trailersOf, withTrailers } from "./net/http3/bodies.js";
export { type Client, createClient, type FetchInit, fetch } from "./net/http3/fetch.js";
export type { ClientOptions } from "./net/http3/pool.js";
export {
  type Handler,
  type RequestContext,
  type Server,
  type ServerOptions,
  serve,
} from "./net/http3/serve.js";
