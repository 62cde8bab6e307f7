// Joins hosts in a line, by emulated links or plain cables.
import { LabError } from "../error.js";
import type { Child } from "./child.js";
import { type Host, nativeTool } from "./testbed.js";

export const MAX_DELAY_STEPS = 10_000;

/** From `second` after the link's first packet, each packet takes `delay` milliseconds one way. */
export interface DelayStep {
  readonly second: number;
  readonly delay: number;
}

/** Holds for each direction on its own. */
export interface LinkModel {
  /** Bits a second, IP headers included. */
  readonly rate: number;
  readonly delays: readonly DelayStep[];
  /** Bytes. */
  readonly queue: number;
  /** From 0 to 1. */
  readonly loss: number;
  /** This share of the packets takes `by` milliseconds longer, and is overtaken. */
  readonly late?: { readonly share: number; readonly by: number };
  readonly seed: number;
  readonly capture?: { readonly file: string; readonly packets: number };
}

export interface LaneCounters {
  readonly offered: number;
  readonly overflowed: number;
  readonly lost: number;
}

export interface TcpTuning {
  /** The kernel's name for the congestion control. */
  readonly congestion?: string;
  readonly initialWindow?: number;
}

export const fixedDelay = (delay: number): DelayStep[] => [{ second: 0, delay }];

/** The usual size of a router's queue: one bandwidth-delay product, and at least ten packets. */
export const queueFor = (rate: number, roundTrip: number): number =>
  Math.max(15_000, Math.round((rate / 8) * (roundTrip / 1000)));

const deviceOf = (hop: number): string => `hop${hop}`;
const addressOf = (hop: number, side: number): string => `10.77.${hop}.${side + 1}`;

function startLink(hop: number, near: Host, far: Host, model: LinkModel): Promise<Child> {
  const { rate, queue, loss, late, seed, capture = { file: "", packets: 0 } } = model;
  const steps = model.delays.flatMap(({ second, delay }) => [second, delay]);
  const settings = [rate, queue, loss, seed, capture.file, capture.packets, ...steps].map(String);
  const flags = late ? ["--late", `${late.share}`, `${late.by}`] : [];
  return near
    .start([nativeTool("link"), ...flags, deviceOf(hop), near.namespace, far.namespace, ...settings])
    .ready();
}

export class Line {
  private constructor(
    private readonly hosts: readonly Host[],
    private readonly links: readonly (Child | undefined)[],
  ) {}

  /** Hop `i` joins host `i` to the next. "cable" is a veth pair, which adds nothing. */
  static async join(hosts: readonly Host[], hops: readonly (LinkModel | "cable")[]): Promise<Line> {
    const links: (Child | undefined)[] = [];
    for (const [hop, model] of hops.entries()) {
      const ends = [hosts[hop], hosts[hop + 1]];
      const device = deviceOf(hop);
      if (model === "cable") {
        await ends[0].ip(`link add ${device} type veth peer name ${device} netns ${ends[1].namespace}`);
      }
      links.push(model === "cable" ? undefined : await startLink(hop, ends[0], ends[1], model));
      for (const [side, host] of ends.entries()) {
        // A long device queue leaves every drop to the model.
        await host.ip(
          `address add ${addressOf(hop, side)}/24 dev ${device}`,
          `link set ${device} up txqueuelen 20000`,
        );
      }
    }
    const line = new Line(hosts, links);
    for (const host of hosts) await host.ip(...line.routes(host, ""));
    return line;
  }

  /** The address at which the hosts before `host` reach it. */
  address(host: Host): string {
    const index = this.hosts.indexOf(host);
    return index === 0 ? addressOf(0, 0) : addressOf(index - 1, 1);
  }

  /** Route options choose these for every program on the host, and need no machine-wide setting. */
  async tuneTcp(host: Host, { congestion, initialWindow }: TcpTuning): Promise<void> {
    const options = [congestion && `congctl ${congestion}`, initialWindow && `initcwnd ${initialWindow}`];
    await host.ip(...this.routes(host, options.filter(Boolean).join(" "))).catch((error: Error) => {
      throw new LabError(
        `the kernel may lack TCP ${congestion} (modprobe tcp_${congestion}): ${error.message}`,
      );
    });
  }

  /** Ends an emulated hop, and gives what it did to packets away from the first host and towards it. */
  async cut(hop: number): Promise<LaneCounters[]> {
    return (await this.links[hop]?.finish())?.records<LaneCounters>() ?? [];
  }

  private routes(host: Host, options: string): string[] {
    const index = this.hosts.indexOf(host);
    return this.links.flatMap((_link, hop) =>
      [0, 1].flatMap((side) => {
        const owner = hop + side;
        if (owner === index) return [];
        const [exit, neighbourSide] = owner < index ? [index - 1, 0] : [index, 1];
        const via = `via ${addressOf(exit, neighbourSide)} dev ${deviceOf(exit)}`;
        return `route replace ${addressOf(hop, side)} ${via} ${options}`;
      }),
    );
  }
}
