// Swaps identities over SSH. The far end is this same command with --answer. Each way goes one line: a marker
// with the exchange's version, then an entry as the trust file writes it. A second line, of facts in JSON, is optional.
import { spawnSync } from "node:child_process";
import dns from "node:dns/promises";
import net from "node:net";
import os from "node:os";
import { splitWords } from "../../server/config/arguments.js";
import { joined, list, option, toggle } from "../../server/config/flags.js";
import { text } from "../../server/config/kinds.js";
import { findHome } from "../../server/config/paths.js";
import { serverSettings } from "../../server/config/settings.js";
import { quoted, USAGE, UserError, within } from "../../server/errors.js";
import { asHostName, asNetwork, parseAddress } from "../../server/trust/addresses.js";
import {
  formatEntry,
  formatPortLimit,
  isCertificateName,
  parseEntry,
  parsePortLimit,
  peerName,
  type TrustEntry,
} from "../../server/trust/entry.js";
import { loadIdentity } from "../../server/trust/identity.js";
import { type Addition, addTrust } from "../../server/trust/trust-edits.js";
import { readTrust } from "../../server/trust/trust-file.js";
import { printable } from "../../src/core.js";
import { defineCommand } from "../command.js";
import { describePeer } from "../describe-peer.js";

const MARKER = "quicify-pair/1";
/** SSH's PATH often lacks what a login shell adds, such as npm's global folder. */
const WAYS_TO_QUICIFY = [
  "command -v quicify >/dev/null && exec quicify pair --answer .",
  "command -v node >/dev/null && [ -x ~/.local/bin/quicify ] && exec ~/.local/bin/quicify pair --answer .",
  'exec "$SHELL" -lc "quicify pair --answer ."',
];
const FIND_QUICIFY = `sh -c '${WAYS_TO_QUICIFY.join("; ")}'`;
const NOT_FOUND = 127;

const ownId = async (): Promise<string> => (await loadIdentity(findHome(), await serverSettings())).id;
const asName = (host: string): string => host.replace(/[^\w.:-]/g, "").replace(/^\W+/, "") || "peer";
const isRemote = (address: string): boolean => !/^(127\.|::1$)/.test(address);

const portLimit = {
  placeholder: "PORTS",
  parse: (given: string) => parsePortLimit(given) ?? ("any" as const),
};

/** What a host says of itself. An older quicify says nothing. */
interface Facts {
  /** Its own addresses. */
  readonly addresses?: readonly string[];
  /** It has paired with the other before. */
  readonly again?: boolean;
}

/** Login scripts may print around the line. */
function offerIn(output: string): (Addition & { facts: Facts }) | undefined {
  const [, marker, line = ""] = /(quicify-pair\/\d+) (.*)/.exec(output) ?? [];
  if (marker && marker !== MARKER)
    throw new UserError("the two hosts' versions of quicify cannot pair; upgrade the older");
  const entry = within("the other host's answer", () => parseEntry(line));
  if (!entry || isCertificateName(entry.id)) return undefined;
  const ports = / ports=any\b/.test(line) ? "any" : entry.ports;
  try {
    const { addresses, again } = JSON.parse(/quicify-facts\/1 (.*)/.exec(output)?.[1] ?? "") as Facts;
    return {
      ...entry,
      ports,
      facts: { addresses: Array.isArray(addresses) ? addresses : [], again: again === true },
    };
  } catch {
    return { ...entry, ports, facts: {} };
  }
}

function formatOffer(
  { ports, ...entry }: Omit<TrustEntry, "ports"> & { ports?: TrustEntry["ports"] | "any" },
  facts: Facts,
): string {
  const limit = ports ? ` ports=${ports === "any" ? ports : formatPortLimit(ports)}` : "";
  return `${MARKER} ${formatEntry({ ...entry, ports: undefined })}${limit}\nquicify-facts/1 ${JSON.stringify(facts)}\n`;
}

/** The entries that stand for a host of this name or at these addresses. */
function entriesFor(name: string | undefined, addresses: readonly string[]): TrustEntry[] {
  const isThere = (entry: TrustEntry): boolean =>
    (name !== undefined && entry.name === name) ||
    entry.addresses.some((address) => addresses.includes(address));
  return readTrust(findHome().trust).entries.filter(
    (entry) => !isCertificateName(entry.id) && isThere(entry),
  );
}

/**
 * Adds the peer, and says what it may do. A known one keeps its name, and a new one takes none that is in use.
 * A new key for a known host may be a replacement or another account's, which only the user can tell. If the two
 * have paired before, it starts with the old key's limits.
 */
async function enrol(
  end: string,
  peer: Addition,
  again: boolean | undefined,
  chosenName?: string,
): Promise<string> {
  const { trust: file } = findHome();
  const trust = readTrust(file);
  const earlier = trust.find(peer.id) ? [] : entriesFor(peer.name, peer.addresses);
  const [old] = [...earlier.filter((entry) => entry.name === peer.name), ...earlier];
  const taken = new Set(trust.entries.map((entry) => entry.name));
  let name = trust.find(peer.id)?.name ? undefined : peer.name;
  for (let count = 2; name && taken.has(name); count++) name = `${peer.name}-${count}`;
  const ports = peer.ports ?? (old && again !== false ? trust.find(old.id)?.ports : undefined);
  const added = await addTrust(file, { ...peer, name: chosenName ?? name, ports });
  const where = end.toLowerCase();
  return [
    `${end}: ${describePeer(added)}`,
    added.addresses.length === 0 && `To connect to it, run ${where}: quicify trust add ${peer.id} ADDRESS`,
    old &&
      `Another key of that host is still trusted ${where}, as ${old.name ?? old.id}. If it is no longer in use, run`,
    old &&
      `${where} \`quicify trust replace ${old.id} ${peer.id}\` to hand on its entry, or \`quicify trust remove ${old.id}\`.`,
  ]
    .filter(Boolean)
    .join("\n");
}

async function answer(): Promise<void> {
  const { text: readAll } = await import("node:stream/consumers");
  const offer = offerIn(await readAll(process.stdin));
  if (!offer) throw new UserError("--answer is for `quicify pair` to call", USAGE);
  const [client = "", , server = ""] = process.env.SSH_CONNECTION?.split(" ") ?? [];
  const seen = (address: string): string[] => [asNetwork(address) ?? []].flat().filter(isRemote);
  const id = await ownId();
  const again = readTrust(findHome().trust).find(offer.id) !== undefined;
  // SSH may have come from a jump host or a NAT, whose address is not the client's to answer for.
  const addresses = seen(client).filter((address) => offer.facts.addresses?.includes(address) ?? true);
  console.error(await enrol("There", { ...offer, addresses }, offer.facts.again));
  process.stdout.write(`\n${formatOffer({ id, name: undefined, addresses: seen(server) }, { again })}`);
}

function ssh(
  command: string,
  words: readonly string[],
  input = "",
): { status: number | null; stdout: string } {
  const [program = "ssh", ...flags] = splitWords(command);
  const { error, status, stdout } = spawnSync(program, [...flags, ...words], {
    input,
    encoding: "utf8",
    stdio: ["pipe", "pipe", "inherit"],
  });
  if (status === null && error) {
    throw new UserError(
      `cannot run ${quoted(program)}; install OpenSSH, or use \`quicify trust add\` on both hosts`,
    );
  }
  return { status, stdout };
}

async function addressesOf(host: string | undefined): Promise<string[]> {
  const found = host ? await dns.lookup(host, { all: true }).catch(() => []) : [];
  return found.flatMap(({ address }) => asNetwork(address) ?? []).filter(isRemote);
}

/**
 * What programs here will dial, which behind NAT is not what the host knows itself by: the name that was typed, if
 * it leads to the same host, and what SSH makes of that name. `now` is where they lead at present.
 */
async function locate(command: string, destination: string): Promise<{ addresses: string[]; now: string[] }> {
  const host = /^hostname (.*)/m.exec(ssh(command, ["-G", "-T", "--", destination]).stdout)?.[1] ?? "";
  const now = await addressesOf(host);
  if (now.length === 0) return { addresses: [], now };
  const typed = asHostName(destination.replace(/^.*[@/]/, "").replace(/:\d+$/, ""));
  const alsoTyped =
    typed && (await addressesOf(typed)).some((address) => now.includes(address)) ? [typed] : [];
  const name = asHostName(host);
  return { addresses: [...new Set([...alsoTyped, ...(name ? [name] : now)])], now };
}

function ownAddresses(): string[] {
  return Object.values(os.networkInterfaces()).flatMap((list = []) =>
    list.flatMap(({ address }) => asNetwork(address) ?? []),
  );
}

export default defineCommand({
  summary: "Swap identities with another host over SSH, so that each trusts the other",
  description: "quicify must be installed there too. Your SSH configuration and agent are used as usual.",
  operands: "[USER@]HOST",
  flags: {
    name: option(peerName, "What to call that host here; by default, HOST"),
    ports: joined(portLimit, "The only ports of ours that it may connect to; or none, or any"),
    remotePorts: joined(portLimit, "The same for its own ports, and us"),
    address: list({ placeholder: "ADDRESS", parse: parseAddress }, "Where it may answer, in place of HOST"),
    ssh: option(text("COMMAND"), "How to run SSH", { short: "e", default: "ssh" }),
    remoteCommand: option(text("COMMAND"), "How to run quicify there, if it is not on the PATH"),
    answer: toggle("Be the far end", { hidden: true }),
  },
  examples: [
    ["quicify pair me@192.0.2.7", "Make this host and that one trust each other"],
    [
      "quicify pair -e 'ssh -p 2222' --remote-ports 5432 db",
      "Use another SSH port, and gain only one port there",
    ],
  ],
  async run({ flags, operands: [destination = ""] }) {
    if (flags.answer) return answer();
    const typed = asName(destination.replace(/^.*[@/]/, ""));
    const found = await locate(flags.ssh, destination);
    const again =
      entriesFor(flags.name ?? typed, [...flags.address, ...found.addresses, ...found.now]).length > 0;
    const offer = formatOffer(
      { id: await ownId(), name: asName(os.hostname()), ports: flags.remotePorts, addresses: [] },
      { addresses: ownAddresses(), again },
    );
    const remote = flags.remoteCommand ? `${flags.remoteCommand} pair --answer .` : FIND_QUICIFY;
    const { status, stdout } = ssh(flags.ssh, ["-T", "--", destination, remote], offer);
    const shown = printable(destination);
    if (status === NOT_FOUND) {
      throw new UserError(
        `quicify was not found on ${shown}; install it there, or give its path with --remote-command`,
      );
    }
    const peer = offerIn(stdout);
    if (!peer)
      throw new UserError(
        `${status === 255 ? "SSH to" : "pairing with"} ${shown} failed; nothing changed here`,
      );

    const resolved = flags.address.length > 0 ? flags.address : found.addresses;
    // Behind a jump host the name may not resolve here, and then only the peer's own word is left.
    const addresses =
      resolved.length > 0 ? resolved : peer.addresses.filter((one) => net.isIP(one)).slice(0, 1);
    const entry = { id: peer.id, name: flags.name ?? typed, ports: flags.ports, addresses };
    console.log(await enrol("Here", entry, peer.facts.again, flags.name));
  },
});
