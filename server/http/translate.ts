// Heads between the client's HTTP and the program's HTTP/1.1. A request has passed `readRequest` by now.
import { CONNECTION_SPECIFIC, type RequestHead } from "../../src/http3/index.js";

/** What only we may tell the program, and what we settle with the client ourselves. */
const OURS =
  /^(forwarded|(x-)?forwarded-.*|x-forwarded|x-original-forwarded-.*|x-url-scheme|front-end-https|(x-)?(real|client|true-client|cluster-client|connecting)-ip|proxy|expect|host|content-length|trailer)$/;
export const WITHOUT_CONTENT = new Set(["GET", "HEAD", "DELETE", "OPTIONS", "TRACE"]);
const MAX_KNOWN_NAMES = 1024;

/** Each name as old servers expect to see it, or "" if it is not passed on. */
const spellings = new Map<string, string>();

function spellingOf(name: string): string {
  let spelling = spellings.get(name);
  if (spelling !== undefined) return spelling;
  // CGI and its heirs turn every such character into "_", and would take the field for its twin.
  const twin = name.replace(/[^a-z0-9]/g, "-");
  const dropped = OURS.test(twin) || CONNECTION_SPECIFIC.has(twin);
  spelling = dropped ? "" : name.replace(/(?<=^|-)[a-z]/g, (letter) => letter.toUpperCase());
  if (spellings.size >= MAX_KNOWN_NAMES) spellings.clear();
  if (name.length <= 64) spellings.set(name, spelling);
  return spelling;
}

/** Appends those of a client's fields that may reach the program. */
export function forProgram(fields: readonly string[], into: string[] = []): string[] {
  for (let i = 0; i < fields.length; i += 2) {
    const name = spellingOf(fields[i]);
    if (name !== "") into.push(name, fields[i + 1]);
  }
  return into;
}

/** The fields that say who the client is. */
export function forwardingFields(host: string): string[] {
  const address = host.replace(/%.*/, "");
  const node = address.includes(":") ? `"[${address}]"` : address;
  return ["X-Forwarded-For", address, "X-Forwarded-Proto", "https", "Forwarded", `for=${node};proto=https`];
}

/** `length` is that of the content, or -1 if it is not known yet. */
export function requestFields(head: RequestHead, length: number, forwarding: readonly string[]): string[] {
  const fields = forProgram(head.fields, ["Host", head.authority, ...forwarding]);
  if (length < 0) fields.push("Transfer-Encoding", "chunked");
  else if (length > 0 || !WITHOUT_CONTENT.has(head.method)) fields.push("Content-Length", `${length}`);
  return fields;
}

/** Lower-case fields, without those of one HTTP/1.1 connection and those that it names (RFC 9110 section 7.6.1). */
export function endToEnd(raw: readonly string[]): string[] {
  let fields: string[] = [];
  let named: string[] | undefined;
  for (let i = 0; i < raw.length; i += 2) {
    const name = raw[i].toLowerCase();
    const value = raw[i + 1];
    if (!CONNECTION_SPECIFIC.has(name)) fields.push(name, value);
    else if (name === "connection" && value !== "keep-alive" && value !== "close")
      named = [...(named ?? []), ...value.toLowerCase().split(/[ \t]*,[ \t]*/)];
  }
  if (named) fields = fields.filter((_, i, all) => !named.includes(all[i & ~1]));
  return fields;
}

/** The program believes that it speaks plain HTTP on its own port, and its redirects to itself say so. */
function relocated(location: string, authority: string, programPort: number): string {
  const [origin, named = ""] = /^http:\/\/([^/?#]*)/.exec(location.toLowerCase()) ?? [];
  const asked = authority.toLowerCase();
  const own = `${asked.replace(/:\d*$/, "")}:${programPort}`;
  const ours = origin && (named === asked || named === own || `${named}:80` === own);
  return ours ? `https://${authority}${location.slice(origin.length)}` : location;
}

export function responseFields(
  status: number,
  raw: readonly string[],
  authority: string,
  programPort: number,
): string[] {
  const fields = endToEnd(raw);
  for (let i = 0; i < fields.length; i += 2)
    if (fields[i] === "location") fields[i + 1] = relocated(fields[i + 1], authority, programPort);
  // It may have no length (RFC 9110 section 8.6), and HTTP/2 clients refuse one that has.
  return status === 204 ? fields.filter((_, i) => fields[i & ~1] !== "content-length") : fields;
}
