// Drives a headless Chromium through the pipe of its debugging protocol.
import { spawn } from "node:child_process";
import { createHash, type KeyObject } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import type { Readable, Writable } from "node:stream";

const NAMES = ["chromium", "chromium-browser", "google-chrome"];
/** It must ask nobody for anything but the page. */
const FLAGS = [
  ...["--headless", "--remote-debugging-pipe", "--no-first-run", "--disable-gpu", "--disable-dev-shm-usage"],
  ...["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server"],
];

export interface BrowserOptions {
  /** A folder for its profile. */
  readonly folder: string;
  /** The one host that it may reach. */
  readonly host: string;
  /** The server's key, which it trusts whatever the certificate says. */
  readonly publicKey: KeyObject;
  readonly flags?: readonly string[];
  /** A command that runs it, as in another network namespace. */
  readonly prefix?: readonly string[];
}

interface Message {
  readonly id?: number;
  readonly method?: string;
  readonly result?: unknown;
  readonly error?: { readonly message: string };
}

export function findChromium(): string | undefined {
  const folders = (process.env.PATH ?? "").split(":").filter(Boolean);
  return NAMES.flatMap((name) => folders.map((folder) => path.join(folder, name))).find(fs.existsSync);
}

/** A browser with one tab. It ends with the process that holds its pipe. */
export class Chromium {
  private readonly commands: Writable;
  private readonly ended: Promise<void>;
  /** By a command's number, or an event's name. */
  private readonly waiting = new Map<number | string, (message: Message) => void>();
  private failure: Message | undefined;
  private count = 0;
  private sessionId: string | undefined;

  static async open(options: BrowserOptions): Promise<Chromium> {
    const browser = new Chromium(options);
    const { targetId } = await browser.send<{ targetId: string }>("Target.createTarget", {
      url: "about:blank",
    });
    const attached = await browser.send<{ sessionId: string }>("Target.attachToTarget", {
      targetId,
      flatten: true,
    });
    browser.sessionId = attached.sessionId;
    await browser.send("Page.enable");
    // The tab's process has started once it can answer.
    await browser.evaluate("new Promise(requestAnimationFrame)");
    return browser;
  }

  private constructor({ folder, host, publicKey, flags = [], prefix = [] }: BrowserOptions) {
    const pin = createHash("sha256")
      .update(publicKey.export({ type: "spki", format: "der" }))
      .digest("base64");
    const [program, ...args] = [
      ...[...prefix, findChromium() ?? NAMES[0], ...FLAGS, ...flags],
      // Its sandbox refuses root, which we are within a user namespace too.
      ...(process.getuid?.() === 0 ? ["--no-sandbox"] : []),
      `--user-data-dir=${folder}`,
      `--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE ${host}`,
      `--ignore-certificate-errors-spki-list=${pin}`,
    ];
    const env = { ...process.env, HOME: folder, TMPDIR: folder };
    const child = spawn(program, args, { env, stdio: ["ignore", "ignore", "pipe", "pipe", "pipe"] });
    let [complaints, unfinished] = ["", ""];
    child.stderr?.on("data", (text) => {
      complaints = `${complaints}${text}`.slice(-2000);
    });
    this.commands = (child.stdio[3] as Writable).on("error", () => {});
    (child.stdio[4] as Readable)
      .setEncoding("utf8")
      .on("error", () => {})
      .on("data", (text: string) => {
        const messages = (unfinished + text).split("\0");
        unfinished = messages.pop() ?? "";
        for (const message of messages.map((json) => JSON.parse(json) as Message))
          this.waiting.get(message.id ?? message.method ?? "")?.(message);
      });
    this.ended = new Promise<unknown>((resolve) => child.on("error", resolve).on("exit", resolve)).then(
      (cause) => {
        this.failure = { error: { message: `Chromium has ended (${cause}): ${complaints}` } };
        for (const settle of this.waiting.values()) settle(this.failure);
      },
    );
  }

  /** Resolves once the page has loaded. */
  async visit(url: string): Promise<void> {
    await this.andLoad(async () => {
      const { errorText } = await this.send<{ errorText?: string }>("Page.navigate", { url });
      if (errorText) throw new Error(`Chromium cannot load ${url}: ${errorText}`);
    });
  }

  /** Takes a step that leads to another page, and waits for that to load. */
  async andLoad(step: () => Promise<unknown>): Promise<void> {
    await Promise.all([this.next("Page.loadEventFired"), step()]);
  }

  /** The value of an expression in the page, or what its promise gives. */
  async evaluate<Value>(expression: string): Promise<Value> {
    type Outcome = { result: { value: Value; description?: string }; exceptionDetails?: unknown };
    const { result, exceptionDetails } = await this.send<Outcome>("Runtime.evaluate", {
      expression,
      awaitPromise: true,
      returnByValue: true,
    });
    if (exceptionDetails) throw new Error(`the page failed: ${result.description}`);
    return result.value;
  }

  async close(): Promise<void> {
    this.sessionId = undefined;
    this.send("Browser.close").catch(() => {});
    await this.ended;
  }

  private send<Result>(method: string, params: object = {}): Promise<Result> {
    this.commands.write(
      `${JSON.stringify({ id: ++this.count, sessionId: this.sessionId, method, params })}\0`,
    );
    return this.next(this.count) as Promise<Result>;
  }

  private async next(key: number | string): Promise<unknown> {
    const { result, error } =
      this.failure ?? (await new Promise<Message>((resolve) => this.waiting.set(key, resolve)));
    this.waiting.delete(key);
    if (error) throw new Error(error.message);
    return result;
  }
}
