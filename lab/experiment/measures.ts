// One run of each measure.
import path from "node:path";
import { identityFile, type Launcher } from "../testbed/bridge.js";
import type { Child } from "../testbed/child.js";
import { download, firstByte, goodputOf, roundTrip, startLoad, type WindowSample } from "../testbed/load.js";
import type { Testbed } from "../testbed/testbed.js";
import { PORT, type Trial, withPath } from "./path.js";
import type { BrowserRun, GoodputRun, PageRun, PingRun, Point, Runs, TimingRun } from "./results.js";

const PAGE_PROGRAM = [process.execPath, path.join(import.meta.dirname, "page.js")];
const BROWSER_PROGRAM = [process.execPath, path.join(import.meta.dirname, "browser.js")];
const PAGE_PATIENCE_SECONDS = 600;
const PING_SECONDS = 1;

const source = (server: Launcher): Child => startLoad(server, "source", PORT);
const echo = (server: Launcher): Child => startLoad(server, "echo", PORT);
const pageServer = (server: Launcher): Child => server.start([...PAGE_PROGRAM, "serve", String(PORT)]);

function goodput(trial: Trial): Promise<GoodputRun> {
  const { seconds } = trial.scenario;
  return withPath(trial, source, async ({ client, address, sender, cut }) => {
    const intervals = await download(client, address, PORT, seconds, "from-dial");
    const point = (time: number, value: number): Point => [
      Number((time - intervals[0].time).toFixed(2)),
      Math.round(value),
    ];
    const window = sender.records<WindowSample>().map((sample) => point(sample.time, sample.window));
    const [uplink, downlink] = await cut();
    return {
      bitsPerSecond: Math.round(goodputOf(intervals)),
      goodput: intervals.map((interval) => point(interval.time + interval.seconds, goodputOf([interval]))),
      window: window.filter(([second]) => second <= seconds),
      uplink,
      downlink,
    };
  });
}

function timing(trial: Trial): Promise<TimingRun> {
  return withPath(trial, echo, async ({ client, address }) => ({
    first: await firstByte(client, address, PORT),
    later: await firstByte(client, address, PORT),
  }));
}

function page(trial: Trial): Promise<PageRun> {
  return withPath(trial, pageServer, async ({ client, address }) => {
    const loader = client.start([
      ...PAGE_PROGRAM,
      "load",
      address,
      `${PORT}`,
      `${trial.scenario.pageObjects}`,
    ]);
    return (await loader.finish({ seconds: PAGE_PATIENCE_SECONDS })).records<PageRun>()[0];
  });
}

/** Over TCP the server speaks TLS itself, so that every contender pays for a handshake. */
function browser(trial: Trial): Promise<BrowserRun> {
  const overQuic = trial.contender.transport === "quic";
  const serve = (server: Launcher, testbed: Testbed): Child =>
    server.start([
      ...BROWSER_PROGRAM,
      "serve",
      `${PORT}`,
      `${trial.scenario.pageObjects}`,
      ...(overQuic ? [] : [identityFile(testbed)]),
    ]);
  return withPath({ ...trial, browser: true }, serve, async ({ client, testbed, address }) => {
    const loader = client.start([
      ...BROWSER_PROGRAM,
      "load",
      `https://${address}:${PORT}/`,
      overQuic ? "h3" : "http/1.1",
      identityFile(testbed),
    ]);
    return (await loader.finish({ seconds: PAGE_PATIENCE_SECONDS })).records<BrowserRun>()[0];
  });
}

function ping(trial: Trial): Promise<PingRun> {
  return withPath(trial, echo, async ({ client, address }) => ({
    roundTrip: (await roundTrip(client, address, PORT, PING_SECONDS)) / 1000,
  }));
}

export const MEASURERS: { readonly [Name in keyof Runs]: (trial: Trial) => Promise<Runs[Name]> } = {
  goodput,
  timing,
  page,
  browser,
  ping,
};
