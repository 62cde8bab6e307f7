// Swaps identities over SSH. The far end is this same command with --answer. Each way goes one line: a marker
// with the exchange's version, then an entry as the trust file writes it.
import { spawnSync } from "node:child_process";
import dns from "node:dns/promises";
import net from "node:net";
import os from "node:os";
import { splitWords } from "../../server/config/arguments.js";
import { list, option, toggle } from "../../server/config/flags.js";
import { ports, text } from "../../server/config/kinds.js";
import { findHome } from "../../server/config/paths.js";
import { serverSettings } from "../../server/config/settings.js";
import { quoted, USAGE, UserError, within } from "../../server/errors.js";
import { loadIdentity } from "../../server/trust/identity.js";
import {
  formatEntry,
  parseEntry,
  parseNetwork,
  peerName,
  type TrustEntry,
} from "../../server/trust/trust.js";
import { addTrust, readTrust } from "../../server/trust/trust-file.js";
import { printable } from "../../src/core.js";
import { defineCommand } from "../command.js";
import { describePeer } from "../describe-peer.js";

const MARKER = "quicify-pair/1";
/** SSH's PATH often lacks what a login shell adds, such as npm's global folder. */
const FIND_QUICIFY = `sh -c 'command -v quicify >/dev/null && exec quicify pair --answer .; exec "$SHELL" -lc "quicify pair --answer ."'`;
const NOT_FOUND = 127;

const ownId = async (): Promise<string> => (await loadIdentity(findHome(), await serverSettings())).id;
const asName = (host: string): string => host.replace(/[^\w.:-]/g, "").replace(/^\W+/, "") || "peer";
const isRemote = (address: string): boolean => !/^(127\.|::1$)/.test(address);

/** Login scripts may print around the line. */
function entryIn(output: string): TrustEntry | undefined {
  const [, marker, line = ""] = /(quicify-pair\/\d+) (.*)/.exec(output) ?? [];
  if (marker && marker !== MARKER)
    throw new UserError("the two hosts' versions of quicify cannot pair; upgrade the older");
  return within("the other host's answer", () => parseEntry(line));
}

/** A known peer keeps its name, and a new one takes none that is in use. */
function freeName({ id, name }: TrustEntry): string | undefined {
  const trust = readTrust(findHome().trust);
  if (trust.find(id)?.name || !name) return undefined;
  const taken = new Set(trust.entries.map((entry) => entry.name));
  let candidate = name;
  for (let count = 2; taken.has(candidate); count++) candidate = `${name}-${count}`;
  return candidate;
}

async function answer(): Promise<void> {
  const { text: readAll } = await import("node:stream/consumers");
  const offer = entryIn(await readAll(process.stdin));
  if (!offer) throw new UserError("--answer is for `quicify pair` to call", USAGE);
  const [client, , server] = process.env.SSH_CONNECTION?.split(" ") ?? [];
  const seen = (address = ""): string[] =>
    net.isIP(address) ? [parseNetwork(address)].filter(isRemote) : [];
  const id = await ownId();
  const added = await addTrust(findHome().trust, {
    ...offer,
    name: freeName(offer),
    addresses: seen(client),
  });
  console.error(`There: ${describePeer(added)}`);
  console.log(
    `\n${MARKER} ${formatEntry({ id, name: undefined, ports: undefined, addresses: seen(server) })}`,
  );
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

/** The addresses that programs here will dial, which behind NAT are not those that the host knows itself by. */
async function resolve(command: string, destination: string): Promise<string[]> {
  const host = /^hostname (.*)/m.exec(ssh(command, ["-G", "-T", "--", destination]).stdout)?.[1];
  const found = host ? await dns.lookup(host, { all: true }).catch(() => []) : [];
  return found.map(({ address }) => parseNetwork(address)).filter(isRemote);
}

export default defineCommand({
  summary: "Swap identities with another host over SSH, so that each trusts the other",
  description: "quicify must be installed there too. Your SSH configuration and agent are used as usual.",
  operands: "[USER@]HOST",
  flags: {
    name: option(peerName, "What to call that host here; by default, HOST"),
    ports: option(ports, "The only ports of ours that it may connect to"),
    remotePorts: option(ports, "The only ports of its own that we may connect to"),
    address: list(
      { placeholder: "CIDR", parse: parseNetwork },
      "Where it may answer, in place of HOST's addresses",
    ),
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
    const offer = { id: await ownId(), name: asName(os.hostname()), ports: flags.remotePorts, addresses: [] };
    const remote = flags.remoteCommand ? `${flags.remoteCommand} pair --answer .` : FIND_QUICIFY;
    const { status, stdout } = ssh(
      flags.ssh,
      ["-T", "--", destination, remote],
      `${MARKER} ${formatEntry(offer)}\n`,
    );
    const shown = printable(destination);
    if (status === NOT_FOUND) {
      throw new UserError(
        `quicify was not found on ${shown}; install it there, or give its path with --remote-command`,
      );
    }
    const peer = entryIn(stdout);
    if (!peer)
      throw new UserError(
        `${status === 255 ? "SSH to" : "pairing with"} ${shown} failed; nothing changed here`,
      );

    const resolved = flags.address.length > 0 ? flags.address : await resolve(flags.ssh, destination);
    // Behind a jump host the name may not resolve here, and then only the peer's own word is left.
    const addresses =
      resolved.length > 0 ? resolved : peer.addresses.filter((one) => net.isIP(one)).slice(0, 1);
    const name = flags.name ?? freeName({ ...peer, name: asName(destination.replace(/^.*[@/]/, "")) });
    const added = await addTrust(findHome().trust, { id: peer.id, name, ports: flags.ports, addresses });
    console.log(`Here: ${describePeer(added)}`);
    if (added.addresses.length === 0) console.log(`To connect to it: quicify trust add ${peer.id} ADDRESS`);
  },
});
