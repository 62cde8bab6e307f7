import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { printable } from "../../src/core.js";
import { LabError } from "../error.js";

const ERROR_TAIL = 4000;
const READY_TIMEOUT = 180_000;
const STOP_GRACE = 10_000;

/** A program in a process group of its own, with its output kept. */
export class Child {
  stdout = "";
  private stderr = "";
  private outcome: string | undefined;
  private readonly process: ChildProcessWithoutNullStreams;
  readonly ended: Promise<void>;

  constructor(
    private readonly label: string,
    [program, ...args]: readonly string[],
    env: NodeJS.ProcessEnv,
  ) {
    this.process = spawn(program, args, { env, detached: true });
    this.process.stdin.on("error", () => {});
    this.process.stdout.setEncoding("utf8").on("data", (text: string) => {
      this.stdout += text;
    });
    this.process.stderr.setEncoding("utf8").on("data", (text: string) => {
      this.stderr = (this.stderr + text).slice(-ERROR_TAIL);
    });
    // What the program left behind would keep its output open.
    this.process.on("exit", () => this.signal("SIGKILL"));
    this.ended = new Promise((resolve) => {
      this.process.on("error", (error) => {
        this.outcome = `could not be started (${error.message})`;
      });
      this.process.on("close", (status, signal) => {
        this.outcome ??= signal ? `was ended by ${signal}` : `exited with status ${status}`;
        resolve();
      });
    });
  }

  get pid(): number {
    if (this.process.pid === undefined) throw this.failure("could not be started");
    return this.process.pid;
  }

  /** The lines of JSON among those that the program has printed so far. */
  records<Entry>(): Entry[] {
    const lines = this.stdout.split("\n").slice(0, -1);
    return lines.filter((line) => line.startsWith("{")).map((line) => JSON.parse(line) as Entry);
  }

  /** Waits until `condition` holds: by default, until the program prints "ready". */
  async ready(condition: () => boolean = () => this.stdout.includes("ready\n")): Promise<this> {
    const deadline = performance.now() + READY_TIMEOUT;
    while (!condition()) {
      if (this.outcome) throw this.failure(this.outcome);
      if (performance.now() > deadline) throw this.failure(`was not ready in ${READY_TIMEOUT / 1000} s`);
      await sleep(5);
    }
    return this;
  }

  /** Ends the program's input after `input`, and waits for it to succeed. */
  async finish({ input = "", seconds = 60 } = {}): Promise<this> {
    this.process.stdin.end(input);
    if (!(await this.endsWithin(seconds * 1000))) {
      await this.stop();
      throw this.failure(`did not finish in ${seconds} s`);
    }
    if (this.process.exitCode !== 0) throw this.failure(this.outcome ?? "failed");
    return this;
  }

  /** Asks first, so that a program can still write its profile or log. */
  async stop(): Promise<void> {
    this.signal("SIGTERM");
    if (!(await this.endsWithin(STOP_GRACE))) this.signal("SIGKILL");
    await this.ended;
  }

  signal(signal: NodeJS.Signals): void {
    if (this.outcome || this.process.pid === undefined) return;
    try {
      process.kill(-this.process.pid, signal);
    } catch {
      // The group is already empty.
    }
  }

  private endsWithin(milliseconds: number): Promise<boolean> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, milliseconds, false);
      void this.ended.then(() => {
        clearTimeout(timer);
        resolve(true);
      });
    });
  }

  private failure(what: string): LabError {
    const lastLines = (this.stderr.trim() || this.stdout.trim()).split("\n").slice(-6).filter(Boolean);
    const quoted = lastLines.map((line) => `\n  ${printable(line, 400)}`).join("");
    return new LabError(`${this.label} ${what}${quoted}`);
  }
}
