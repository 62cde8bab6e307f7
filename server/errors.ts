import { messageOf, printable } from "../src/core.js";

/** A failure that the user can mend. The CLI prints the message, without a stack, and exits with `status`. */
export class UserError extends Error {
  constructor(
    message: string,
    readonly status = 1,
  ) {
    super(message);
    this.name = "UserError";
  }
}

/** The exit status for a command line that makes no sense. */
export const USAGE = 2;

export function quoted(text: string): string {
  return `"${printable(text)}"`;
}

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

/** A failed system call in words: "permission denied", without Node's code, call and path. */
export function causeOf(error: unknown): string {
  if (codeOf(error) === "EISDIR") return "it is a folder";
  const message = messageOf(error);
  return /^E[A-Z]+: ([^,]+)/.exec(message)?.[1] ?? message;
}

/** Runs `step`, and says `where` it was in any UserError that it throws. */
export function within<Result>(where: string, step: () => Result): Result {
  try {
    return step();
  } catch (error) {
    throw error instanceof UserError ? new UserError(`${where}: ${error.message}`, error.status) : error;
  }
}
