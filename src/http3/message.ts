// What makes a field section a request, a response or trailers (RFC 9114 sections 4.2 and 4.3). The same checks
// serve what we receive and what we send.
import { printable } from "../text.js";
import { malformed } from "./errors.js";
import type { Section } from "./qpack/decoder.js";

/** In a head, `fields` has no pseudo-header field. */
export interface RequestHead extends Section {
  readonly method: string;
  /** For CONNECT, the scheme and the path are empty. */
  readonly scheme: string;
  /** From :authority or from Host, which `fields` leaves out. */
  readonly authority: string;
  readonly path: string;
  /** What Content-Length says, or -1. */
  readonly length: number;
}

export interface ResponseHead extends Section {
  readonly status: number;
  readonly length: number;
}

const NAME = /^[a-z0-9!#$%&'*+.^_`|~-]+$/;
/** RFC 9110 section 5.5: no control character but a tab, and no blank at either end. */
const VALUE = /^(?![ \t])[\t -~\x80-\xff]*(?<![ \t])$/;
const METHOD = /^[\w!#$%&'*+.^`|~-]+$/;
const SCHEME = /^[a-z][a-z0-9+.-]*$/i;
const AUTHORITY = /^(?:\[[\w:.%-]+\]|[\w.~%!$&'()*+,;=-]+)(?::\d*)?$/;
const PATH = /^\/[!-"$-~\x80-\xff]*$/;
const SAFE_METHODS = new Set(["GET", "HEAD", "OPTIONS", "TRACE"]);
const REQUEST_PSEUDO = [":method", ":scheme", ":authority", ":path"];

/** RFC 9110 section 7.6.1. A request may have "te: trailers" all the same. */
export const CONNECTION_SPECIFIC: ReadonlySet<string> = new Set([
  "connection",
  "keep-alive",
  "proxy-connection",
  "te",
  "transfer-encoding",
  "upgrade",
]);

export function isSafeMethod(method: string): boolean {
  return SAFE_METHODS.has(method);
}

/** Whether a response has no content, whatever its Content-Length (RFC 9110 section 6.4.1). */
export function isBodiless(method: string, status: number): boolean {
  return method === "HEAD" || status === 204 || status === 304;
}

export function fieldValue(fields: readonly string[], name: string): string | undefined {
  for (let i = 0; i < fields.length; i += 2) if (fields[i] === name) return fields[i + 1];
  return undefined;
}

function checkField(name: string, value: string): void {
  if (!NAME.test(name)) throw malformed(`"${printable(name, 64)}" is no valid field name here`);
  if (!VALUE.test(value)) throw malformed(`the value of ${printable(name, 64)} has a forbidden character`);
  if (CONNECTION_SPECIFIC.has(name)) throw malformed(`HTTP/3 forbids the field ${name}`);
}

function lengthOf(value: string, earlier: number): number {
  if (!/^\d{1,15}$/.test(value) || (earlier >= 0 && Number(value) !== earlier))
    throw malformed("content-length is not one whole number");
  return Number(value);
}

function checkTarget(method: string, scheme?: string, authority?: string, path?: string): void {
  if (!METHOD.test(method)) throw malformed(":method is missing or invalid");
  if (authority !== undefined && !AUTHORITY.test(authority)) throw malformed("the authority is invalid");
  if (method === "CONNECT") {
    if (scheme !== undefined || path !== undefined || authority === undefined)
      throw malformed("CONNECT takes an authority, and no scheme or path");
    return;
  }
  if (scheme === undefined || !SCHEME.test(scheme)) throw malformed(":scheme is missing or invalid");
  if (path === undefined || !(PATH.test(path) || (path === "*" && method === "OPTIONS")))
    throw malformed(":path is missing or invalid");
  if (authority === undefined && /^https?$/i.test(scheme))
    throw malformed("there is neither :authority nor host");
}

/** Several cookie fields become one, and so do several equal lengths. Throws if the request is malformed. */
export function readRequest({ fields: all, sensitive }: Section): RequestHead {
  const pseudo: (string | undefined)[] = [undefined, undefined, undefined, undefined];
  let i = 0;
  for (; i < all.length; i += 2) {
    const place = REQUEST_PSEUDO.indexOf(all[i]);
    if (place < 0) break;
    if (pseudo[place] !== undefined) throw malformed(`${all[i]} comes twice`);
    pseudo[place] = all[i + 1];
  }
  const fields: string[] = [];
  let host: string | undefined;
  let length = -1;
  let cookieAt = -1;
  for (; i < all.length; i += 2) {
    const name = all[i];
    const value = all[i + 1];
    if (name !== "te" || value.toLowerCase() !== "trailers") checkField(name, value);
    if (name === "host") {
      if (host !== undefined || value !== (pseudo[2] ?? value))
        throw malformed("the request names two hosts");
      host = value;
    } else if (name === "content-length") {
      if (length < 0) fields.push(name, value);
      length = lengthOf(value, length);
    } else if (name !== "cookie") fields.push(name, value);
    else if (cookieAt < 0) cookieAt = fields.push(name, value) - 1;
    else if (value !== "")
      fields[cookieAt] = fields[cookieAt] === "" ? value : `${fields[cookieAt]}; ${value}`;
  }
  const [method = "", scheme, authority = host, path] = pseudo;
  checkTarget(method, scheme, authority, path);
  return {
    method,
    scheme: scheme ?? "",
    authority: authority ?? "",
    path: path ?? "",
    fields,
    sensitive,
    length,
  };
}

/** Checks the fields of a response, from `start` on. Returns its Content-Length, or -1. */
export function checkResponse(status: number, fields: readonly string[], start = 0): number {
  // RFC 9114 section 4.5.
  if (!(Number.isInteger(status) && status >= 100 && status <= 999) || status === 101)
    throw malformed(":status is missing or invalid");
  let length = -1;
  for (let i = start; i < fields.length; i += 2) {
    checkField(fields[i], fields[i + 1]);
    if (fields[i] === "content-length") length = lengthOf(fields[i + 1], length);
  }
  return length;
}

export function readResponse({ fields, sensitive }: Section): ResponseHead {
  const status = fields[0] === ":status" && /^\d{3}$/.test(fields[1]) ? Number(fields[1]) : 0;
  const length = checkResponse(status, fields, 2);
  return { status, fields: fields.slice(2), sensitive, length };
}

export function checkTrailers({ fields }: Section): void {
  for (let i = 0; i < fields.length; i += 2) checkField(fields[i], fields[i + 1]);
}
