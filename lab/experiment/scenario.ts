// A path to emulate, and what to measure on it:
//
//   client --cable-- terminal ==emulated link== gateway --ground delay-- server
import type { CongestionName } from "../../src/core.js";
import type { DelayStep } from "../testbed/network.js";

/** In the order of the scenario format's lists. */
export const ROLES = ["server", "gateway", "terminal", "client"] as const;
export type Role = (typeof ROLES)[number];
export type ByRole<Value> = Readonly<Record<Role, Value>>;

export interface Preset {
  readonly rate: number;
  /** One way, for each half of the link: from the gateway to the satellite, and from there to the terminal. */
  readonly halfDelay: number;
  readonly groundDelay: number;
  readonly lossPercent: number;
}

export const PRESETS = {
  geo: { rate: 19.6e6, halfDelay: 125, groundDelay: 40, lossPercent: 0 },
  meo: { rate: 19.6e6, halfDelay: 55, groundDelay: 40, lossPercent: 0 },
  leo: { rate: 19.6e6, halfDelay: 8, groundDelay: 40, lossPercent: 0 },
  wan: { rate: 100e6, halfDelay: 10, groundDelay: 0, lossPercent: 1 },
} satisfies Record<string, Preset>;

export interface AckPolicy {
  readonly maxDelay: number;
  /** The packets that a bridge sends before it asks for fewer ACKs, and how many it then asks for in each window. */
  readonly after: number;
  readonly perWindow: number;
}

/** Rates are bits a second, delays are milliseconds one way, and sizes are bytes. */
export interface Scenario {
  readonly name: string;
  readonly rate: number;
  readonly queue: number;
  readonly delays: readonly DelayStep[];
  readonly groundDelay: number;
  readonly lossPercent: number;
  readonly seed: number;

  readonly congestion?: ByRole<CongestionName> | undefined;
  readonly initialWindow?: ByRole<number> | undefined;
  readonly streamWindow?: ByRole<number> | undefined;
  readonly udpBuffer?: ByRole<number> | undefined;
  readonly ackFrequency?: AckPolicy | undefined;
  readonly proxyBuffer: Readonly<Record<"gateway" | "terminal", number>>;

  readonly contenders: Readonly<Record<"tcp" | "quic" | "direct" | "split", boolean>>;
  readonly runs: Readonly<Record<Exclude<Measure, "browser">, number>>;
  /** Each run of the page is also made with Chromium. */
  readonly browser: boolean;
  /** The length of each download. */
  readonly seconds: number;
  /** Seconds of pings before each run. */
  readonly prime?: number | undefined;
  /** Each run has samples of the machine's load. */
  readonly stats?: boolean | undefined;
  readonly pageObjects: number;
  readonly capturePackets: number;
  /** Names for the folders of the client's and the server's qlog files. */
  readonly qlog?: Readonly<Record<"client" | "server", string>> | undefined;
  /** Each flag that was given and has no effect, with the reason. */
  readonly ignored: readonly string[];
}

export const MEASURES = ["goodput", "timing", "page", "browser", "ping"] as const;
export type Measure = (typeof MEASURES)[number];

export interface Contender {
  readonly name: string;
  readonly transport: "tcp" | "quic";
  /** Through proxies on the terminal and the gateway, which cut each connection in three. */
  readonly split: boolean;
  /** Undefined leaves the bridge its default. */
  readonly congestion?: ByRole<CongestionName> | undefined;
}

export function byRole<Value>(values: readonly Value[]): ByRole<Value> {
  const [server, gateway = server, terminal = server, client = server] = values;
  return { server, gateway, terminal, client };
}

/** The letters of the scenario format. */
export const CONGESTION_LETTERS = { bbr: "b", cubic: "c", newreno: "r" } satisfies Record<
  CongestionName,
  string
>;

export const lettersOf = (congestion: ByRole<CongestionName>): string =>
  ROLES.map((role) => CONGESTION_LETTERS[congestion[role]]).join("");

/** TCP with CUBIC and with BBR always runs, as the yardstick. A scenario's own choice runs beside them. */
export function contendersOf({ congestion, contenders }: Scenario): Contender[] {
  const letters = congestion && lettersOf(congestion);
  const kinds: Omit<Contender, "split">[] = [
    { name: letters ? `quicify ${letters}` : "quicify", transport: "quic", congestion },
    { name: "TCP BBR", transport: "tcp", congestion: byRole(["bbr"]) },
    { name: "TCP CUBIC", transport: "tcp", congestion: byRole(["cubic"]) },
  ];
  if (letters && letters !== "bbbb" && letters !== "cccc") {
    kinds.push({ name: `TCP ${letters}`, transport: "tcp", congestion });
  }
  const chosen = kinds.filter(({ transport }) => contenders[transport]);
  return [
    ...(contenders.direct ? chosen.map((kind) => ({ ...kind, split: false })) : []),
    ...(contenders.split
      ? chosen.map((kind) => ({ ...kind, name: `${kind.name}, split`, split: true }))
      : []),
  ];
}

/** The delay of two stretches in a row. Before its first step, a stretch has that step's delay. */
export function addDelays(a: readonly DelayStep[], b: readonly DelayStep[]): DelayStep[] {
  const at = (steps: readonly DelayStep[], second: number): number =>
    (steps.findLast((step) => step.second <= second) ?? steps[0]).delay;
  const seconds = [...new Set([...a, ...b].map((step) => step.second))].sort((x, y) => x - y);
  return seconds.map((second) => ({ second, delay: at(a, second) + at(b, second) }));
}

/** From client to server and back, with empty queues: the least and the most that it ever is. */
export function roundTripRange({ delays, groundDelay }: Pick<Scenario, "delays" | "groundDelay">): number[] {
  const roundTrips = delays.map(({ delay }) => 2 * (delay + groundDelay));
  return [Math.min(...roundTrips), Math.max(...roundTrips)];
}

export function describePath(scenario: Scenario): string {
  const roundTrip = [...new Set(roundTripRange(scenario).map(Math.round))].join(" to ");
  const loss = scenario.lossPercent > 0 ? `${scenario.lossPercent}% loss each way` : "no loss";
  return `${scenario.rate / 1e6} Mbit/s, ${roundTrip} ms round trip, ${loss}`;
}
