import { option, toggle } from "../../server/config/flags.js";
import { formatPorts, ports } from "../../server/config/kinds.js";
import { findHome } from "../../server/config/paths.js";
import { parseId } from "../../server/trust/id.js";
import { parseNetwork, peerName } from "../../server/trust/trust.js";
import { addTrust, readTrust, removeTrust } from "../../server/trust/trust-file.js";
import { columns } from "../columns.js";
import { defineCommand, type Group } from "../command.js";
import { describePeer } from "../describe-peer.js";

const add = defineCommand({
  summary: "Let a peer connect to us, and answer for some addresses",
  description:
    "We connect to a peer only at the addresses given here. Adding a known peer again adds to its addresses. Running servers follow at once.",
  operands: "ID [ADDRESS|CIDR]...",
  flags: {
    name: option(peerName, "What to call it in lists and logs"),
    ports: option(ports, "The only ports of ours that it may connect to"),
  },
  examples: [
    ["quicify trust add ID 192.0.2.7 --name web", "Trust a host in both directions"],
    ["quicify trust add ID --ports 22,8000-8100", "Let a client in on some ports"],
  ],
  async run({ flags, operands: [id = "", ...addresses] }) {
    const entry = { id: parseId(id), ...flags, addresses: addresses.map(parseNetwork) };
    console.log(describePeer(await addTrust(findHome().trust, entry)));
  },
});

const list = defineCommand({
  summary: "Show the trusted peers",
  flags: { json: toggle("Print JSON") },
  examples: [["quicify trust list", "Show each peer's identity, name, ports and addresses"]],
  run({ flags }) {
    const { entries, problems } = readTrust(findHome().trust);
    const peers = entries.map((entry) => ({
      id: entry.id,
      name: entry.name ?? null,
      ports: entry.ports ? formatPorts(entry.ports) : null,
      addresses: entry.addresses,
    }));
    if (flags.json) console.log(JSON.stringify({ version: 1, peers }, null, 2));
    else if (peers.length === 0) console.error("No peer is trusted yet. `quicify pair USER@HOST` adds one.");
    else {
      const rows = peers.map((peer) => [
        peer.id,
        peer.name ?? "-",
        peer.ports ?? "any",
        peer.addresses.join(" ") || "-",
      ]);
      console.log(columns([["IDENTITY", "NAME", "PORTS", "ADDRESSES"], ...rows]));
    }
    for (const problem of problems) console.error(`quicify: ${problem}`);
    return problems.length > 0 ? 1 : 0;
  },
});

const remove = defineCommand({
  summary: "Stop trusting peers, and end their connections",
  operands: "ID|NAME...",
  flags: {},
  examples: [["quicify trust remove web", "Remove the peer named web"]],
  suggest: () => readTrust(findHome().trust).entries.map(({ id, name }) => name ?? id),
  async run({ operands }) {
    for (const { id, name } of await removeTrust(findHome().trust, operands))
      console.log(`Removed ${name ?? id}.`);
  },
});

export default {
  summary: "Choose the peers that this host trusts",
  commands: { add, list, remove },
} satisfies Group;
