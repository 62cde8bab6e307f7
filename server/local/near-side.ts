/** How the program's side has gone away. */
export const enum Gone {
  No,
  /** It reads no more, and ended in good order. */
  Closed,
  /** It reset the connection, by closing with bytes unread for instance. */
  Reset,
  /** It asked for a reset, and so for its unsent bytes to be dropped. */
  Aborted,
}

export interface NearHandler {
  /** Any of the near side's fields may have changed. Never called from within one of its methods. */
  onNearChange(): void;
}

/**
 * The side of a pump that faces a program: a socket pair, a TCP socket, or standard input and output. Its
 * output is what the program writes, and its input what the program reads. No method blocks.
 */
export interface NearSide {
  /** `take` may find something. */
  readonly hasBytes: boolean;
  /** The next byte that `take` gives is urgent. */
  readonly atUrgent: boolean;
  /** No output follows the bytes that are left. */
  readonly ended: boolean;
  /** The output ended before anything that calls for a reset, so the peer is owed an end of file. */
  readonly endIsClean: boolean;
  readonly gone: Gone;
  /** `give` would take nothing. */
  readonly full: boolean;
  /** The program hears that its writes are refused while it still has input to come. */
  readonly canHoldReset: boolean;

  attach(handler: NearHandler): void;
  /** Moves output into the spans, and returns how many bytes. */
  take(memory: Uint8Array, spans: Int32Array, count: number): number;
  /** Returns how many bytes of the spans became input, or -1 if the program will read no more. */
  give(memory: Uint8Array, spans: Int32Array, count: number, urgent: boolean): number;
  endInput(): void;
  /**
   * Makes the program's writes fail: the first with `error`, where the side can tell it that. `cut` says that
   * its input will end in that error too.
   */
  refuseOutput(error: number, cut: boolean): void;
  /**
   * Ends the connection: cleanly for 0, and otherwise so that the program reads what it was given and then
   * `error`. With `hurried`, input that is still on its way may be dropped. `done` may be called at once.
   */
  close(error: number, hurried: boolean, done: () => void): void;
}
