import { printable } from "../src/core.js";

/** A path as a word of a command that the user can paste. */
export const forShell = (file: string): string =>
  printable(/^[\w./-]+$/.test(file) ? file : `'${file.replaceAll("'", `'"'"'`)}'`);
