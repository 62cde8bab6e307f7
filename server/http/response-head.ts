// Old servers and CGI scripts write heads that browsers take and Node's parser does not. What RFC 9112 lets a
// recipient put right is put right here, so that the parser can stay strict about all else.
import { MAX_FIELD_SECTION } from "../../src/http3/index.js";

const NOTHING = Buffer.alloc(0);
const START = "HTTP/";
const END = /\n\r?\n/;
const IRREGULAR = /[^\r]\n|\n[ \t]|[ \t]:|^content-length:.*^content-length:/ims;
const INFORMATIONAL = /^HTTP\/\S+ 1(?!01)\d\d/;
/** Nearly every head lies within this, which saves turning content into text. */
const USUAL_HEAD = 1024;

function trimmed(text: string): string {
  let [start, end] = [0, text.length];
  while (start < end && " \t".includes(text[start])) start++;
  while (start < end && " \t".includes(text[end - 1])) end--;
  return text.slice(start, end);
}

/** Bare LF (section 2.2), a blank before the colon (5.1), a folded line (5.2), and one length said twice (6.3). */
function regular(head: string): string {
  const [status, ...lines] = head.split(/\r?\n/).slice(0, -2);
  const fields: string[] = [];
  let length: string | undefined;
  for (const line of lines) {
    if (/^[ \t]/.test(line) && fields.length > 0) fields[fields.length - 1] += ` ${trimmed(line)}`;
    else fields.push(line.replace(/^([^ \t:]+)[ \t]+:/, "$1:"));
  }
  const kept = fields.filter((field) => {
    if (!/^content-length:/i.test(field)) return true;
    const earlier = length;
    length = trimmed(field.slice(field.indexOf(":") + 1));
    return length !== earlier;
  });
  return [status, ...kept, "", ""].join("\r\n");
}

/** Stands between one connection to the program and the parser. */
export class ResponseHeads {
  /** What has come of the next head. Undefined once the final one has passed. */
  private partial: Buffer | undefined;

  /** A request has been made. */
  expect(): void {
    this.partial = NOTHING;
  }

  /** Takes the program's next bytes, and gives the parser's, which may be none yet. */
  pass(chunk: Buffer): Buffer {
    if (!this.partial) return chunk;
    let rest = this.partial.length > 0 ? Buffer.concat([this.partial, chunk]) : chunk;
    const passed: Buffer[] = [];
    this.partial = undefined;
    for (;;) {
      let text = rest.toString("latin1", 0, USUAL_HEAD);
      // What is no head, or too long for one, is the parser's to refuse.
      if (!START.startsWith(text.slice(0, START.length))) break;
      if (!END.test(text)) text = rest.toString("latin1", 0, MAX_FIELD_SECTION);
      const end = END.exec(text);
      if (!end && rest.length >= MAX_FIELD_SECTION) break;
      if (!end) {
        this.partial = rest;
        return Buffer.concat(passed);
      }
      const head = text.slice(0, end.index + end[0].length);
      const final = !INFORMATIONAL.test(head);
      if (final && !IRREGULAR.test(head)) break;
      passed.push(Buffer.from(regular(head), "latin1"));
      rest = rest.subarray(head.length);
      if (final) break;
    }
    return passed.length > 0 ? Buffer.concat([...passed, rest]) : rest;
  }
}
