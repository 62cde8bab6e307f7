import { option, toggle } from "../../server/config/flags.js";
import { hostAndPort, integer } from "../../server/config/kinds.js";
import { type Channel, type FailureKind, pathOf } from "../../server/peers/api.js";
import type { Hub } from "../../server/peers/hub.js";
import { formatAddress, printable } from "../../src/core.js";
import { defineCommand } from "../command.js";
import { DIAL_FLAGS, reachOf } from "../peer-flags.js";

const INTERVAL = 1000;
const DEFAULT_TIMEOUT = "5s";

const VERDICTS: Readonly<Record<FailureKind, string>> = {
  "no-answer": "no answer",
  blocked: "UDP is blocked",
  "small-mtu": "MTU too small",
  "no-route": "no route",
  "port-closed": "no listener",
  "no-listener": "no listener",
  "we-distrust": "we do not trust them",
  "they-distrust": "they do not trust us",
  incompatible: "another protocol",
  lost: "connection lost",
  local: "local failure",
};

function describeAnswer(hub: Hub, { remote, stream: { connection } }: Channel, started: number) {
  const { id } = hub.security.credentialOf(connection.handshake.summary);
  return {
    result: "ok",
    remote: formatAddress(remote),
    path: pathOf(connection.route),
    id,
    name: hub.security.nameOf(id) ?? null,
    timeMs: Number((performance.now() - started).toFixed(2)),
    rttMs: Number(connection.stats().minRtt.toFixed(2)),
  };
}

export default defineCommand({
  summary: "Ask whether a peer answers, trusts us and has a listener on a port",
  description: "It needs no local server, and the listening program sees nothing. It waits 5s by default.",
  operands: "HOST:PORT",
  flags: {
    ...DIAL_FLAGS,
    count: option(integer(1, 1_000_000), "How often to ask, once a second", { short: "n", default: "1" }),
    json: toggle("Print a line of JSON for each answer"),
  },
  examples: [
    ["quicify ping 192.0.2.7:5432", "Learn why a connection fails, and the command that fixes it"],
    ["quicify ping --alpn h3 --ca ca.crt web.example:443", "Try a handshake with any QUIC server"],
  ],
  async run({ flags, operands: [where = ""], given }) {
    const { alpn, count, json } = flags;
    const target = hostAndPort().parse(where);
    const options = await reachOf(flags, target, given);
    const { setTimeout: sleep } = await import("node:timers/promises");
    const { reach } = await import("../../server/reach.js");
    const { quietHub, exitWith } = await import("../../server/lifecycle.js");
    const hub = await quietHub({ handshakeTimeout: [DEFAULT_TIMEOUT], ...given });
    const print = (record: object, text: string): void =>
      console.log(json ? JSON.stringify({ version: 1, ...record }) : text);
    let status = 0;
    for (let round = 0; round < count; round++) {
      if (round > 0) await sleep(INTERVAL);
      const started = performance.now();
      const failure = await reach(hub, target, { ...options, probe: true }, (channel) => {
        const answer = describeAnswer(hub, channel, started);
        const who = answer.name ? `${answer.name} (${answer.id})` : answer.id;
        const how = answer.path === "tunnel" ? " through the tunnel" : "";
        print(
          answer,
          `${answer.remote}: ok${how}, ${who}, in ${answer.timeMs} ms, round trip ${answer.rttMs} ms`,
        );
        // Any frame on a stream would show a plain peer's program a connection.
        if (alpn === undefined) channel.abort();
        else channel.stream.connection.close();
      });
      if (!failure) continue;
      status = 1;
      const { kind, cause, mend } = failure;
      print({ result: kind, cause, mend }, `${printable(where)}: ${VERDICTS[kind]}\n  ${cause}\n  ${mend}`);
    }
    await exitWith(hub, status);
  },
});
