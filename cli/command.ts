// A command is a file in cli/commands/ whose default export is a Command or a Group.
import type { Given, Table, Values } from "../server/config/flags.js";

export interface Call<T extends Table> {
  /** From the command line and the defaults alone. */
  readonly flags: Values<T>;
  readonly operands: readonly string[];
  /** The flags as typed, to lay over the configuration file. */
  readonly given: Given;
}

/** Ends with the exit status, or with nothing for 0. The process lives on while it has work. */
// biome-ignore lint/suspicious/noConfusingVoidType: most commands return nothing
type Outcome = number | void;

export interface Command<T extends Table = Table> {
  /** One line, for the list of commands. */
  readonly summary: string;
  readonly description?: string;
  /** As help shows them, such as "ID [ADDRESS]...". How many are needed and allowed follows from it. */
  readonly operands?: string;
  /** The first operand is a program, and all after it is that program's. */
  readonly runsProgram?: boolean;
  readonly flags: T;
  readonly examples: readonly (readonly [command: string, does: string])[];
  /** Operands for the shell to offer; without any, it offers files. */
  suggest?(): readonly string[];
  /** Throws a UserError for what the user can mend. */
  run(call: Call<T>): Outcome | Promise<Outcome>;
}

export interface Group {
  readonly summary: string;
  readonly commands: Readonly<Record<string, Command | Group>>;
}

export function defineCommand<T extends Table>(command: Command<T>): Command<T> {
  return command;
}
