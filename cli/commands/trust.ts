import { joined, option, toggle } from "../../server/config/flags.js";
import { findHome } from "../../server/config/paths.js";
import { serverSettings } from "../../server/config/settings.js";
import { parseAddress } from "../../server/trust/addresses.js";
import { formatPortLimit, isCertificateName, parseWho, peerName } from "../../server/trust/entry.js";
import { addTrust, portChange, removeTrust, replaceTrust } from "../../server/trust/trust-edits.js";
import { readTrust } from "../../server/trust/trust-file.js";
import { columns } from "../columns.js";
import { defineCommand, type Group } from "../command.js";
import { describePeer } from "../describe-peer.js";

const peers = (): string[] => readTrust(findHome().trust).entries.map(({ id, name }) => name ?? id);
/** A fault in the configuration must not stand in the way of a change of trust. */
const configured = () => serverSettings().catch(() => undefined);

const add = defineCommand({
  summary: "Let a peer connect to us, and answer for some addresses",
  description:
    "In place of an identity, dns:NAME or uri:URI stands for whoever has a certificate with that name under --ca. We connect to a peer only at the addresses and host names given here. Adding a known peer again adds to them. Running servers follow at once.",
  operands: "ID [ADDRESS|CIDR|HOSTNAME]...",
  flags: {
    name: option(peerName, "What to call it in lists and logs"),
    ports: joined(portChange, "The only ports of ours that it may connect to; none, any, or +PORTS for more"),
  },
  examples: [
    ["quicify trust add ID web.example --name web", "Trust a host in both directions"],
    ["quicify trust add ID --ports 22,8000-8100", "Let a client in on some ports"],
    ["quicify trust add dns:db.example db.example --ports none", "Let a certified host only answer us"],
  ],
  async run({ flags, operands: [who = "", ...addresses] }) {
    const entry = { id: parseWho(who), ...flags, addresses: addresses.map(parseAddress) };
    console.log(describePeer(await addTrust(findHome().trust, entry)));
    if (isCertificateName(entry.id) && !(await configured())?.ca.length)
      console.log("This counts where --ca is given.");
  },
});

const replace = defineCommand({
  summary: "Give a peer's name, ports and addresses to its new key, and stop trusting the old one",
  operands: "ID|NAME NEW_ID",
  flags: {},
  examples: [["quicify trust replace web NEW_ID", "Follow a change of key on the host named web"]],
  suggest: peers,
  async run({ operands: [old = "", who = ""] }) {
    console.log(describePeer(await replaceTrust(findHome().trust, old, parseWho(who))));
  },
});

const list = defineCommand({
  summary: "Show the trusted peers",
  flags: { json: toggle("Print JSON") },
  examples: [["quicify trust list", "Show each peer's identity, name, ports and addresses"]],
  run({ flags }) {
    const { entries, problems } = readTrust(findHome().trust);
    const shown = entries.map((entry) => ({
      id: entry.id,
      name: entry.name ?? null,
      ports: entry.ports ? formatPortLimit(entry.ports) : null,
      addresses: entry.addresses,
    }));
    if (flags.json) console.log(JSON.stringify({ version: 1, peers: shown }, null, 2));
    else if (shown.length === 0) console.error("No peer is trusted yet. `quicify pair USER@HOST` adds one.");
    else {
      const rows = shown.map((peer) => [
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
  suggest: peers,
  async run({ operands }) {
    for (const { id, name } of await removeTrust(findHome().trust, operands))
      console.log(`Removed ${name ?? id}.`);
    const settings = await configured();
    if (settings?.ca.length && settings.caAdmits === "all") {
      console.log("A peer that --ca certifies is admitted without an entry; --ports none keeps one out.");
    }
  },
});

export default {
  summary: "Choose the peers that this host trusts",
  commands: { add, list, remove, replace },
} satisfies Group;
