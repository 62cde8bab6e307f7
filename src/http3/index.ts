// What the rest of quicify takes of HTTP/3. It stands apart from stack.ts so that only those who serve it load it.
export { HTTP3_ALPN } from "./connection.js";
export { Http3Code } from "./errors.js";
export type { ExchangeHandler } from "./exchange.js";
export { MAX_FIELD_SECTION, MAX_REQUESTS, TRANSPORT_LIMITS } from "./limits.js";
export {
  CONNECTION_SPECIFIC,
  fieldValue,
  isBodiless,
  isSafeMethod,
  type RequestHead,
  readRequest,
} from "./message.js";
export type { Section } from "./qpack/decoder.js";
export { ServerConnection } from "./server.js";
