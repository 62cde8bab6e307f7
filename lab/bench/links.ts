// The bridge against kernel TCP on emulated links. Every sample has a new link and new servers.
import { Bridge, type Launcher } from "../testbed/bridge.js";
import { download, goodputOf, type Interval, startLoad } from "../testbed/load.js";
import { fixedDelay, Line, type LinkModel, queueFor } from "../testbed/network.js";
import { Testbed } from "../testbed/testbed.js";
import { alternate, atLeast, figure, type Part, type Plan, type Row, row, type Target } from "./part.js";

type Transport = "quicify" | "bbr" | "cubic";

export function link(mbits: number, roundTrip: number, loss: number, seed: number): LinkModel {
  const rate = mbits * 1e6;
  return { rate, delays: fixedDelay(roundTrip / 2), queue: queueFor(rate, roundTrip), loss, seed };
}

/** The kernel's usual 4 MiB would hold TCP back on a long, lossy path. These are settings of one namespace. */
const LARGE_BUFFERS =
  'for way in r w; do echo 4096 131072 67108864 > "/proc/sys/net/ipv4/tcp_$way"mem || exit; done';

const megabits = (intervals: readonly Interval[]): number => goodputOf(intervals) / 1e6;

/** Downloads over one link with all these transports at once, one of them TCP at most. */
function race(plan: Plan, model: LinkModel, transports: readonly Transport[]): Promise<Interval[][]> {
  return Testbed.with(async (testbed) => {
    const hosts = [await testbed.addHost("client"), await testbed.addHost("server")];
    const line = await Line.join(hosts, [model]);
    const clients: Launcher[] = [];
    for (const [index, transport] of transports.entries()) {
      let ends: Launcher[] = hosts;
      if (transport === "quicify") {
        ends = await Promise.all(hosts.map((host) => Bridge.on(host, plan.bridge)));
      } else {
        await line.tuneTcp(hosts[1], { congestion: transport });
        for (const host of hosts) await host.start(["sh", "-c", LARGE_BUFFERS]).finish();
      }
      await startLoad(ends[1], "source", 5001 + index).ready();
      clients.push(ends[0]);
    }
    const downloads = await Promise.all(
      clients.map((on, index) =>
        download(on, line.address(hosts[1]), 5001 + index, plan.seconds, "from-connect"),
      ),
    );
    if (transports.every((transport) => transport === "quicify")) hosts[0].checkNoTcp();
    return downloads;
  });
}

function againstBbr(
  measure: string,
  seconds: number,
  bound: number,
  model: (seed: number) => LinkModel,
  /** Adds a row without the first third of each download. */
  alsoSettled = false,
): Part {
  return {
    summary: `${measure}, against TCP BBR`,
    rounds: 3,
    seconds,
    async run(plan) {
      const alone = (transport: Transport) => async (round: number) =>
        (await race(plan, model(round + 1), [transport]))[0];
      const found = await alternate(plan, { quicify: alone("quicify"), bbr: alone("bbr") });
      const rowFrom = (share: number, name: string, target?: Target): Row => {
        const rates = (downloads: Interval[][]): number[] =>
          downloads.map((all) => megabits(all.slice(Math.floor(share * all.length))));
        return row(
          name,
          "Mbit/s",
          figure("quicify", rates(found.quicify)),
          figure("TCP BBR", rates(found.bbr)),
          target,
        );
      };
      const whole = rowFrom(0, measure, atLeast(bound));
      return alsoSettled ? [whole, rowFrom(1 / 3, `${measure}, without the first third`)] : [whole];
    },
  };
}

export const lossy = againstBbr("40 ms, 100 Mbit/s, 1% loss", 10, 0.95, (seed) => link(100, 40, 0.01, seed));
export const geo = againstBbr("GEO, 1% loss", 30, 1.1, (seed) => link(19.6, 580, 0.01, seed), true);
export const reorder = againstBbr("40 ms, 200 Mbit/s, a quarter 20 ms late", 10, 0.9, (seed) => ({
  ...link(200, 40, 0, seed),
  late: { share: 0.25, by: 20 },
}));

export const fairness: Part = {
  summary: "sharing a clean link of 40 ms and 100 Mbit/s with one CUBIC flow",
  rounds: 3,
  seconds: 10,
  async run(plan) {
    const { both } = await alternate(plan, {
      both: async () => (await race(plan, link(100, 40, 0, 0), ["quicify", "cubic"])).map(megabits),
    });
    const shares = (index: number): number[] =>
      both.map((rates) => (100 * rates[index]) / (rates[0] + rates[1]));
    const [ours, theirs] = [figure("quicify", shares(0)), figure("TCP CUBIC", shares(1))];
    const quarter = { ...atLeast(25), absolute: true };
    return [
      row("Share of a clean link", "%", ours, theirs, quarter),
      row("Share of a clean link", "%", theirs, ours, quarter),
    ];
  },
};
