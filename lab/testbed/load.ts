// Runs the programs of lab/load, and types what they print.
import { sum } from "../statistics.js";
import type { Launcher } from "./bridge.js";
import type { Child } from "./child.js";
import { nativeTool } from "./testbed.js";

/** Times are seconds on a clock that all the programs share. */
export interface Interval {
  readonly time: number;
  readonly seconds: number;
  readonly bytes: number;
}

export interface WindowSample {
  readonly time: number;
  /** Bytes. */
  readonly window: number;
}

/** Milliseconds from the call of `connect`. */
export interface Timing {
  readonly connect: number;
  readonly firstByte: number;
}

/** The time allowed beyond a measurement's own, which a handshake on a bad link may need. */
export const PATIENCE_SECONDS = 120;

export function startLoad(on: Launcher, ...args: (string | number)[]): Child {
  return on.start([nativeTool("load"), ...args.map(String)]);
}

async function measure<Entry>(child: Child, seconds: number): Promise<Entry[]> {
  return (await child.finish({ seconds: seconds + PATIENCE_SECONDS })).records<Entry>();
}

/** The mean, in microseconds. */
export async function roundTrip(on: Launcher, host: string, port: number, seconds: number): Promise<number> {
  const child = startLoad(on, "round-trips", host, port, seconds);
  return (await measure<{ microseconds: number }>(child, seconds))[0].microseconds;
}

export async function connectionRate(
  on: Launcher,
  host: string,
  port: number,
  seconds: number,
): Promise<number> {
  const child = startLoad(on, "connections", host, port, seconds);
  return (await measure<{ perSecond: number }>(child, seconds))[0].perSecond;
}

export async function firstByte(on: Launcher, host: string, port: number): Promise<Timing> {
  return (await measure<Timing>(startLoad(on, "first-byte", host, port), 0))[0];
}

/** `origin` says whether the clock starts when `connect` is called, or when it returns. */
export function download(
  on: Launcher,
  host: string,
  port: number,
  seconds: number,
  origin: "from-dial" | "from-connect",
): Promise<Interval[]> {
  return measure(startLoad(on, "download", host, port, seconds, origin), seconds);
}

/** Bits a second. */
export const goodputOf = (intervals: readonly Interval[]): number =>
  (sum(intervals.map(({ bytes }) => bytes)) * 8) / sum(intervals.map(({ seconds }) => seconds));
