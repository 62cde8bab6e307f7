import { checkMode, PERF_FLAGS } from "../../lab/perf/flags.js";
import { defineCommand } from "../command.js";
import { versionLine } from "../version.js";

export default defineCommand({
  summary: "Measure a QUIC connection, as qperf does",
  description: "It works with qperf itself, in either role.",
  flags: PERF_FLAGS,
  examples: [
    ["quicify perf -s", "Serve on UDP port 18080"],
    [
      "quicify perf -c HOST --insecure",
      "Download for ten seconds from a server that is not in the trust file",
    ],
    ["quicify perf -c HOST -e --session s", "Time the first byte; from the second run on, with 0-RTT"],
    ["quicify perf -P HOST --cc cubic --upstream-cc bbr", "Split each connection to HOST in two"],
  ],
  async run({ flags, given }) {
    if (flags.version) return console.log(versionLine());
    checkMode(flags, given);
    await (await import("../../lab/perf/run.js")).runPerf(flags);
  },
});
