// The lab's results, as they are written to JSON.
import type { Machine } from "../machine.js";
import type { Timing } from "../testbed/load.js";
import type { LaneCounters } from "../testbed/network.js";
import type { Contender, Scenario } from "./scenario.js";
import type { SystemSample } from "./system.js";

export const RESULTS_VERSION = 1;

/** Seconds since the client called `connect`, and a value. */
export type Point = readonly [second: number, value: number];

export interface GoodputRun {
  readonly bitsPerSecond: number;
  /** Bits a second in the interval that ends at each point. */
  readonly goodput: readonly Point[];
  /** The congestion window, in bytes, of whoever sends onto the emulated link. */
  readonly window: readonly Point[];
  readonly uplink: LaneCounters;
  readonly downlink: LaneCounters;
}

/** The first connection between two hosts, and the one after it. */
export interface TimingRun {
  readonly first: Timing;
  readonly later: Timing;
}

/** Milliseconds. */
export interface PageRun {
  readonly responseStart: number;
  readonly loadTime: number;
  readonly bytes: number;
}

/** Milliseconds from the start of the navigation, as Chromium reports them. */
export interface BrowserRun {
  readonly responseStart: number;
  readonly firstContentfulPaint: number;
  readonly loadTime: number;
  /** That of the page and all its objects: "h3" or "http/1.1". */
  readonly protocol: string;
}

export interface PingRun {
  /** Milliseconds, on an open connection. */
  readonly roundTrip: number;
}

export interface Runs {
  goodput: GoodputRun;
  timing: TimingRun;
  page: PageRun;
  browser: BrowserRun;
  ping: PingRun;
}

interface Sampled {
  /** Only with -s. */
  readonly system?: readonly SystemSample[] | undefined;
}

export type RunLists = { readonly [Name in keyof Runs]: (Runs[Name] & Sampled)[] };

export interface ContenderResults extends Contender, RunLists {
  /** Why runs are missing. */
  readonly errors: string[];
}

export interface ScenarioResults {
  readonly scenario: Scenario;
  readonly contenders: readonly ContenderResults[];
}

export interface Results {
  readonly version: typeof RESULTS_VERSION;
  readonly date: string;
  readonly machine: Machine;
  readonly tag?: string | undefined;
  /** False while the lab runs, and for good if it was interrupted. */
  complete: boolean;
  readonly scenarios: ScenarioResults[];
}
