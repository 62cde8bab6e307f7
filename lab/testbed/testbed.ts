// Network namespaces and the programs in them. A namespace has no name and lives only while a process holds
// it, and every process dies with us, so the machine is left as it was even after SIGKILL.
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { messageOf, nativePath, printable } from "../../src/core.js";
import { LabError } from "../error.js";
import { Child } from "./child.js";

export const PACKAGE_ROOT = path.resolve(import.meta.dirname, "../../..");

export const nativeTool = (name: "link" | "load" | "floor" | "writes"): string =>
  nativePath(`quicify-${name}`);

const exitFor = (signal: NodeJS.Signals): never => process.exit(128 + os.constants.signals[signal]);

/** An exit runs the clean-up, which death by a signal would not. It stays, to guard what is saved between runs. */
function exitOnInterruption(): void {
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.off(signal, exitFor).on(signal, exitFor);
}

export class Host {
  constructor(
    readonly name: string,
    readonly testbed: Testbed,
    private readonly holder: number,
  ) {}

  get namespace(): string {
    return `/proc/${this.holder}/ns/net`;
  }

  /** Errors call the program by the words of `known`. */
  start(command: readonly string[], env: NodeJS.ProcessEnv = {}, known = command): Child {
    const words = known.map((word) => path.basename(word)).join(" ");
    const label = `${printable(words, 120)} (on ${this.name})`;
    return this.testbed.spawn(label, [`--net=${this.namespace}`], command, env);
  }

  /** Runs `ip` commands, given without the word "ip". */
  async ip(...commands: string[]): Promise<void> {
    await this.start(["ip", "-batch", "-"]).finish({ input: `${commands.join("\n")}\n` });
  }

  /** Whether a TCP or UDP socket here listens on `port`. */
  listensOn(port: number): boolean {
    const listener = new RegExp(`:${port.toString(16).toUpperCase().padStart(4, "0")} 0+:0000 0[7A] `);
    return ["tcp", "udp"].some((table) => listener.test(this.readNetworkFile(table)));
  }

  /** A figure for the bridge is worthless if any of the traffic went round it. */
  checkNoTcp(): void {
    const [names, values] = this.readNetworkFile("snmp")
      .split("\n")
      .filter((line) => line.startsWith("Tcp:"))
      .map((line) => line.split(" "));
    const segments = Number(values[names.indexOf("OutSegs")]);
    if (segments > 0) throw new LabError(`${segments} TCP segments bypassed the bridge on ${this.name}`);
  }

  private readNetworkFile(name: string): string {
    return fs.readFileSync(`/proc/${this.holder}/net/${name}`, "latin1");
  }
}

export class Testbed {
  readonly folder = fs.mkdtempSync(path.join(os.tmpdir(), "quicify-lab-"));
  private readonly children = new Set<Child>();
  /** Without root, the first host brings a user namespace, which everything else then joins. */
  private enterUser: string[] = [];

  private constructor() {}

  /** Gives `use` an empty testbed, and removes it afterwards, or when the process is interrupted. */
  static async with<Result>(use: (testbed: Testbed) => Promise<Result>): Promise<Result> {
    const testbed = new Testbed();
    const destroy = (): void => testbed.destroy();
    process.on("exit", destroy);
    exitOnInterruption();
    try {
      return await use(testbed);
    } finally {
      for (const child of [...testbed.children].reverse()) await child.stop();
      destroy();
      process.off("exit", destroy);
    }
  }

  /** A new network namespace that forwards IPv4, and whose loopback device has an MTU of 1500. */
  async addHost(name: string): Promise<Host> {
    const needsUser = process.getuid?.() !== 0 && this.enterUser.length === 0;
    const unshare = ["unshare", "--net", ...(needsUser ? ["--map-root-user"] : [])];
    // Without IPv6 a device sends nothing of its own accord, which would disturb a seeded link.
    const script = `set -e; cd /proc/sys/net; echo 1 >ipv4/ip_forward
      [ ! -d ipv6 ] || echo 1 >ipv6/conf/default/disable_ipv6
      ip link set lo up mtu 1500; echo ready; exec cat`;
    const holder = this.spawn("unshare", [], [...unshare, "sh", "-c", script], {});
    await holder.ready().catch((error: unknown) => {
      throw new LabError(
        `cannot make a network namespace. That takes iproute2 and util-linux, and either root or ` +
          `unprivileged user namespaces: ${messageOf(error)}`,
      );
    });
    if (needsUser) this.enterUser = [`--user=/proc/${holder.pid}/ns/user`, "--preserve-credentials"];
    return new Host(name, this, holder.pid);
  }

  /** `namespaces` are options of nsenter. Each wrapper becomes the next, so the child's PID is the program's. */
  spawn(label: string, namespaces: string[], command: readonly string[], env: NodeJS.ProcessEnv): Child {
    const entered = [...this.enterUser, ...namespaces];
    const wrappers = [...(entered.length ? ["nsenter", ...entered] : []), "setpriv", "--pdeathsig", "KILL"];
    const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;
    const child = new Child(label, [...wrappers, ...command], { ...process.env, PATH, ...env });
    this.children.add(child);
    void child.ended.then(() => this.children.delete(child));
    return child;
  }

  private destroy(): void {
    for (const child of this.children) child.signal("SIGKILL");
    fs.rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 });
  }
}
