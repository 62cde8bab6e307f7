// Two hosts with a firewall between them, for the tunnel's tests.
import { link, namespace } from "../support/netns.js";
import { host, until } from "../support/processes.js";

export const ALSO = { flags: ["--also-tunnel"] };
export const FALLBACK = { flags: ["--fallback", "tunnel"] };
export const [NEAR, FAR] = ["10.0.0.1", "10.0.0.2"];

/** Replaces a namespace's firewall with these rules for what arrives. */
export function firewall(netns, ...rules) {
  const chain = `chain in { type filter hook input priority 0; ${rules.map((rule) => `${rule};`).join(" ")} }`;
  return netns.run(["nft", "-f", "-"], { input: `flush ruleset\ntable inet test { ${chain}; }\n` });
}

/** Hosts that trust each other, with their servers running: `near` at 10.0.0.1 and `far` at 10.0.0.2. */
export async function twoHosts(t, { farFlags } = {}) {
  const spaces = await Promise.all([namespace(t), namespace(t)]);
  await link(...spaces);
  const [near, far] = spaces.map((netns) => host(t, { netns }));
  await Promise.all([near.id(), far.id()]);
  await Promise.all([near.trust(far, "10.0.0.0/16", "fd00::/16"), far.trust(near)]);
  await Promise.all([near.startServer(), far.startServer(farFlags)]);
  return { near, far };
}

export async function statusOf(one) {
  return JSON.parse((await one.quicify(["status", "--json", "-u", one.socket])).stdout);
}

/** Waits until the server has logged this message that many times. */
export function logged(one, message, times = 1) {
  const count = () => one.server.stderr.split(`"${message}"`).length - 1;
  return until(
    () => count() >= times,
    () => `"${message}" in ${one.server.stderr}`,
  );
}
