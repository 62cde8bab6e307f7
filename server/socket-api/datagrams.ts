// A socket's datagrams on their way to the connection.
import type { Connection } from "../../src/core.js";
import { Flag } from "./abi.js";
import { type Call, refuse, wouldBlock } from "./call.js";
import { MOST_HELD } from "./outbox.js";

/** The connection does not say when its queue has room again. In milliseconds. */
const RETRY = 2;
/** More than a lane can bring at once. */
const MOST_WAITING = 512 * 1024;

export class Datagrams {
  /** Of those that wait here: for a send without MSG_MORE, or for room. */
  bytes = 0;
  private readonly waiting: Uint8Array[] = [];
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly owner: { readonly connection: Connection | undefined; unblocked(): void }) {}

  get isFull(): boolean {
    return this.timer !== undefined;
  }

  get largest(): number {
    return this.owner.connection?.maxDatagramSize ?? 0;
  }

  send({ payload, flags }: Call): void {
    if (this.largest === 0) refuse("EINVAL");
    if (payload.length === 0 || payload.length > this.largest) refuse("EMSGSIZE");
    if (this.isFull) wouldBlock(!(flags & Flag.DontWait));
    this.take(payload, flags);
  }

  /** False if so many wait that the program cannot have kept to its grant. */
  take(bytes: Uint8Array, flags: number): boolean {
    const holds = (flags & Flag.More) !== 0 && this.bytes + bytes.length < MOST_HELD;
    if (!holds && this.waiting.length === 0 && this.pass(bytes)) return true;
    this.waiting.push(Uint8Array.from(bytes));
    this.bytes += bytes.length;
    if (!holds) this.flush();
    return this.bytes <= MOST_WAITING;
  }

  flush(): void {
    if (this.waiting.length === 0 || this.timer) return;
    const stuck = this.waiting.findIndex((bytes) => !this.pass(bytes));
    for (const gone of this.waiting.splice(0, stuck < 0 ? Infinity : stuck)) this.bytes -= gone.length;
    if (stuck < 0) return;
    this.timer = setTimeout(() => {
      this.timer = undefined;
      this.flush();
      this.owner.unblocked();
    }, RETRY);
  }

  /** One that no longer fits the path, or has no connection left, is lost as on the network. */
  private pass(bytes: Uint8Array): boolean {
    const { connection } = this.owner;
    if (connection?.state !== "ready" || bytes.length === 0 || bytes.length > this.largest) return true;
    return connection.sendDatagram(bytes);
  }
}
