// The file of `quicify perf --session`.

import { readTextIfPresent } from "../../server/config/read.js";
import { writeAtomically } from "../../server/config/write.js";
import { UserError } from "../../server/errors.js";
import { printable } from "../../src/core.js";
import type { Session } from "./options.js";

const HEADER = "quicify perf session, version 1";

/** Anything else is refused, because the file is about to be overwritten. */
export function parseSession(file: string, text: string): Session {
  if (text.trim() === "") return {};
  const [header, ...lines] = text.trim().split("\n");
  if (header.trim() !== HEADER)
    throw new UserError(`${printable(file)} is not a ${HEADER}; name another file`);
  // A damaged ticket or token costs only a full handshake.
  const field = (name: string): Uint8Array | undefined => {
    const found = lines.find((line) => line.startsWith(`${name} `));
    return found === undefined ? undefined : Buffer.from(found.slice(name.length), "base64");
  };
  return { ticket: field("ticket"), token: field("token") };
}

export function formatSession(session: Session): string {
  const lines = Object.entries<Uint8Array | undefined>({ ...session }).flatMap(([name, bytes]) =>
    bytes ? `${name} ${Buffer.from(bytes).toString("base64")}\n` : [],
  );
  return `${HEADER}\n${lines.join("")}`;
}

export class SessionFile {
  latest: Session;

  constructor(private readonly file: string) {
    this.latest = parseSession(file, readTextIfPresent(file) ?? "");
    // A file that cannot be written is reported now, and not in the middle of a measurement.
    this.update({});
  }

  update(change: Session): void {
    this.latest = { ...this.latest, ...change };
    writeAtomically(this.file, formatSession(this.latest));
  }
}
