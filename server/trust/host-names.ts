// The addresses of the host names that peers are trusted by. Decisions read the last answers, and never wait.
import { lookup } from "node:dns/promises";
import { codeOf } from "../errors.js";
import { asNetwork } from "./addresses.js";

/** A name that has admitted a peer is looked up this often, until no decision has asked for it for UNUSED_LIFE. */
const REFRESH_INTERVAL = 3000;
const UNUSED_LIFE = 120_000;
/** While the resolver fails, its last answer counts for this long. */
const LAST_ANSWER_LIFE = 300_000;
/** How long to wait for an answer that is needed. A resolver moves to its second server after 5 s. */
export const LOOK_UP_PATIENCE = 8000;
/** Look-ups at once for one caller. Node runs only two in all, and others should get their turn. */
const WORKERS = 2;

export type LookUp = (name: string) => Promise<readonly string[]>;

async function systemLookUp(name: string): Promise<string[]> {
  return (await lookup(name, { all: true })).flatMap(({ address }) => asNetwork(address) ?? []);
}

interface Answer {
  addresses: readonly string[];
  /** The resolver's error, if the last look-up failed. */
  failure: string | undefined;
  /** When the last look-up ended, and the last that succeeded. */
  asked: number;
  answered: number;
  used: number;
  /** It has admitted a peer, so that it matters when it moves. */
  inUse?: boolean;
  pending: Promise<void> | undefined;
}

export class HostNames {
  /** Rises whenever a name's addresses change. */
  version = 0;
  /** The system's resolver, or a stand-in. */
  lookUp: LookUp = systemLookUp;
  private readonly answers = new Map<string, Answer>();
  private timer: NodeJS.Timeout | undefined;
  private refreshing: Promise<void> | undefined;

  addressesOf(name: string): readonly string[] {
    const answer = this.answers.get(name);
    if (!answer) return [];
    answer.used = performance.now();
    return answer.addresses;
  }

  has(name: string, host: string): boolean {
    const found = this.addressesOf(name).includes(host.replace(/%.*/, ""));
    if (found) this.answerFor(name).inUse = true;
    return found;
  }

  /** Why the name's present addresses are not known, if they are not. */
  doubt(name: string): string | undefined {
    const answer = this.answers.get(name);
    return answer ? answer.failure : "not yet looked up";
  }

  /**
   * Looks up those names whose answer is older than `maxAge`; undefined if there is none. Resolves when all have
   * ended, or after `patience`, when the rest are in doubt. Never rejects.
   */
  refresh(names: Iterable<string>, maxAge: number, patience: number): Promise<void> | undefined {
    const time = performance.now();
    const due = [...names].filter((name) => {
      const answer = this.answerFor(name);
      answer.used = time;
      return time - answer.asked >= maxAge;
    });
    if (due.length === 0) return undefined;
    return new Promise((resolve) => {
      const timer = setTimeout(() => {
        for (const answer of due.splice(0).map((name) => this.answerFor(name))) {
          if (answer.asked < time) answer.failure = "no answer in time";
        }
        resolve();
      }, patience);
      void this.askAll(due).then(() => resolve(clearTimeout(timer)));
    });
  }

  close(): void {
    clearInterval(this.timer);
  }

  private answerFor(name: string): Answer {
    const never = Number.NEGATIVE_INFINITY;
    const answer = this.answers.get(name) ?? {
      ...{ addresses: [], failure: "not yet looked up", pending: undefined },
      ...{ asked: never, answered: never, used: performance.now() },
    };
    this.answers.set(name, answer);
    this.timer ??= setInterval(() => this.keepFresh(), REFRESH_INTERVAL).unref();
    return answer;
  }

  /** Stops early if `names` is emptied. */
  private async askAll(names: readonly string[]): Promise<void> {
    const queue = names.values();
    const work = async (): Promise<void> => {
      for (const name of queue) {
        const answer = this.answerFor(name);
        answer.pending ??= this.ask(name, answer);
        await answer.pending;
      }
    };
    await Promise.all(Array.from({ length: WORKERS }, work));
  }

  private async ask(name: string, answer: Answer): Promise<void> {
    try {
      this.update(answer, await this.lookUp(name));
      answer.failure = undefined;
      answer.answered = performance.now();
    } catch (error) {
      answer.failure = codeOf(error) ?? "failed";
      if (answer.failure === "ENOTFOUND") this.update(answer, []);
    }
    answer.asked = performance.now();
    answer.pending = undefined;
  }

  private update(answer: Answer, addresses: readonly string[]): void {
    if (addresses.join() !== answer.addresses.join()) this.version++;
    answer.addresses = addresses;
  }

  private keepFresh(): void {
    const time = performance.now();
    const due: string[] = [];
    for (const [name, answer] of this.answers) {
      const unused = time - answer.used > UNUSED_LIFE;
      if (unused || time - answer.answered > LAST_ANSWER_LIFE) this.update(answer, []);
      if (unused && !answer.pending) this.answers.delete(name);
      else if (!answer.pending && answer.inUse) due.push(name);
    }
    this.refreshing ??= this.askAll(due).finally(() => {
      this.refreshing = undefined;
    });
  }
}
