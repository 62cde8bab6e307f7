// The Priority field and the value of PRIORITY_UPDATE (RFC 9218), which are dictionaries of RFC 8941.

export interface Priority {
  /** 0 is the most urgent, and 7 the least. */
  readonly urgency: number;
  /** A part of the response is of use, so it may share the path with others. */
  readonly incremental: boolean;
}

const DEFAULT_PRIORITY: Priority = { urgency: 3, incremental: false };

const KEY = "[a-z*][a-z0-9_.*-]*";
const BARE = [
  String.raw`-?\d{1,12}\.\d{1,3}`,
  String.raw`-?\d{1,15}`,
  String.raw`"(?:[ !#-\[\]-~]|\\["\\])*"`,
  "[A-Za-z*][\\w!#$%&'*+.^`|~:/-]*",
  ":[A-Za-z0-9+/=]*:",
  String.raw`\?[01]`,
].join("|");
const PARAMETERS = `(?:; *${KEY}(?:=(?:${BARE}))?)*`;
const LIST = String.raw`\( *(?:(?:${BARE})${PARAMETERS}(?: +|(?=\))))*\)`;
const MEMBER = new RegExp(
  String.raw`(${KEY})(?:=(${BARE}|${LIST}))?${PARAMETERS}[ \t]*(?:$|,[ \t]*(?=[^ \t]))`,
  "y",
);
const LONGEST = 256;

/** What `text` leaves out, or gives an invalid value, is as in `base`. Undefined if it is no dictionary. */
export function parsePriority(text: string, base = DEFAULT_PRIORITY): Priority | undefined {
  if (text.length > LONGEST) return undefined;
  let { urgency, incremental } = base;
  MEMBER.lastIndex = 0;
  while (text[MEMBER.lastIndex] === " ") MEMBER.lastIndex++;
  while (MEMBER.lastIndex < text.length) {
    const member = MEMBER.exec(text);
    if (!member) return undefined;
    const value = member[2] ?? "?1";
    if (member[1] === "u") urgency = /^0*[0-7]$/.test(value) ? Number(value) : base.urgency;
    else if (member[1] === "i") incremental = value[0] === "?" ? value === "?1" : base.incremental;
  }
  return { urgency, incremental };
}

export function formatPriority({ urgency, incremental }: Priority): string {
  return incremental ? `u=${urgency}, i` : `u=${urgency}`;
}
