import { getSystemErrorMap } from "node:util";

/** The Error for a negative errno from the addon, with `code` and `errno` as Node sets them. */
export function systemError(result: number, action: string): NodeJS.ErrnoException {
  const [code, text] = getSystemErrorMap().get(result) ?? [`E${-result}`, "unknown error"];
  return Object.assign(new Error(`cannot ${action}: ${text} (${code})`), { code, errno: result });
}

/** Passes on a result of the addon, or throws if it is a negative errno. */
export function checked(result: number, action: string): number {
  if (result < 0) throw systemError(result, action);
  return result;
}
