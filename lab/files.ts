import fs from "node:fs";
import path from "node:path";
import { causeOf, UserError } from "../server/errors.js";
import { printable } from "../src/core.js";

/** Results are no secret, so unlike a home's files they get the usual mode. `file` may be a pipe or a device. */
export function writeResult(file: string, content: string): void {
  try {
    fs.mkdirSync(path.dirname(file), { recursive: true });
    fs.writeFileSync(file, content);
  } catch (error) {
    throw new UserError(`cannot write ${printable(file)}: ${causeOf(error)}`);
  }
}
