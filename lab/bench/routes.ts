// The ways across loopback that the benchmark compares. Each has a namespace of its own.
import fs from "node:fs";
import path from "node:path";
import { Bridge, type BridgeOptions, type Hook, type Launcher, makeIdentity } from "../testbed/bridge.js";
import type { Child } from "../testbed/child.js";
import { type Host, Testbed } from "../testbed/testbed.js";
import type { Plan, Row } from "./part.js";

export const LOOPBACK = "127.0.0.1";

/** A program started on `far` that listens on `farPort` is reached from `near` at `nearPort`. */
export interface Route {
  readonly near: Launcher;
  readonly nearPort: number;
  readonly far: Launcher;
  readonly farPort: number;
  /** The two processes that carry the bytes. */
  readonly carriers: readonly Child[];
}

export interface BridgeRoute extends Route {
  readonly near: Bridge;
  readonly far: Bridge;
}

export async function bridgeRoute(testbed: Testbed, options: BridgeOptions): Promise<BridgeRoute> {
  const host = await testbed.addHost("loopback");
  await makeIdentity(host);
  const near = await Bridge.on(host, options);
  const far = await Bridge.on(host, options);
  return { near, nearPort: 5001, far, farPort: 5001, carriers: [near.server, far.server] };
}

/** The same two servers, with the programs under that hook and on another port. */
export function throughHook({ near, far, carriers }: BridgeRoute, hook: Hook, port: number): Route {
  const hooked = (bridge: Bridge): Launcher => ({ start: (command) => bridge.start(command, hook) });
  return { near: hooked(near), nearPort: port, far: hooked(far), farPort: port, carriers };
}

/** Two hosts, and the address at which the first reaches the second. */
export interface Span {
  readonly near: Host;
  readonly far: Host;
  readonly address: string;
}

/** `ssh -L` with our own cipher, AES-128-GCM, and otherwise its default settings. It crosses `span`, if given. */
export async function sshRoute(testbed: Testbed, span?: Span): Promise<Route> {
  const [nearPort, sshPort, farPort] = [5001, 5002, 5003];
  const host = span?.near ?? (await testbed.addHost("ssh"));
  const { far = host, address = LOOPBACK } = span ?? {};
  const folder = fs.mkdtempSync(path.join(testbed.folder, "ssh-"));
  const [key, settings] = ["key", "settings"].map((name) => path.join(folder, name));
  await host.start(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key]).finish();
  const lines = [
    `ListenAddress ${address}:${sshPort}`,
    `HostKey ${key}`,
    `AuthorizedKeysFile ${key}.pub`,
    "StrictModes no",
    "PidFile none",
    "LogLevel ERROR",
  ];
  fs.writeFileSync(settings, `${lines.join("\n")}\n`);
  // sshd insists on /run/sshd, so it gets a /run of its own.
  const script = 'mount -t tmpfs none /run && mkdir /run/sshd && exec /usr/sbin/sshd -D -e -f "$0"';
  const server = far.start(["unshare", "--mount", "sh", "-c", script, settings], {}, ["sshd"]);
  await server.ready(() => far.listensOn(sshPort));
  const options = [
    "BatchMode=yes",
    "StrictHostKeyChecking=no",
    "UserKnownHostsFile=/dev/null",
    "IdentitiesOnly=yes",
    "LogLevel=ERROR",
    "Ciphers=aes128-gcm@openssh.com",
  ];
  const tunnel = [
    "-N",
    "-L",
    `${LOOPBACK}:${nearPort}:${LOOPBACK}:${farPort}`,
    "-p",
    String(sshPort),
    address,
  ];
  const client = host.start([
    "ssh",
    "-F",
    "/dev/null",
    "-i",
    key,
    ...options.flatMap((option) => ["-o", option]),
    ...tunnel,
  ]);
  await client.ready(() => host.listensOn(nearPort));
  return { near: host, nearPort, far, farPort, carriers: [client, server] };
}

/** Runs a part that has a bridge, and fails it if a TCP segment went round that. */
export function withBridge(
  plan: Plan,
  use: (bridge: BridgeRoute, testbed: Testbed) => Promise<Row[]>,
): Promise<Row[]> {
  return Testbed.with(async (testbed) => {
    const bridge = await bridgeRoute(testbed, plan.bridge);
    const rows = await use(bridge, testbed);
    bridge.near.host.checkNoTcp();
    return rows;
  });
}

/** Two stunnels with their default settings, and the same kind of key as a quicify identity. */
export async function stunnelRoute(testbed: Testbed): Promise<Route> {
  const [nearPort, tlsPort, farPort] = [5001, 5002, 5003];
  const host = await testbed.addHost("stunnel");
  const folder = fs.mkdtempSync(path.join(testbed.folder, "stunnel-"));
  const [cert, key] = ["cert", "key"].map((name) => path.join(folder, name));
  const request = "openssl req -x509 -nodes -subj /CN=bench -newkey ec -pkeyopt ec_paramgen_curve:P-256";
  await host.start([...request.split(" "), "-out", cert, "-keyout", key]).finish();

  const start = (accept: number, connect: number, role: string): Promise<Child> => {
    const file = path.join(folder, `${accept}.conf`);
    const service = `accept = ${LOOPBACK}:${accept}\nconnect = ${LOOPBACK}:${connect}\n${role}`;
    fs.writeFileSync(file, `foreground = yes\nsyslog = no\ndebug = crit\n[bench]\n${service}\n`);
    return host.start(["stunnel", file]).ready(() => host.listensOn(accept));
  };
  const carriers = [
    await start(nearPort, tlsPort, "client = yes"),
    await start(tlsPort, farPort, `cert = ${cert}\nkey = ${key}`),
  ];
  return { near: host, nearPort, far: host, farPort, carriers };
}
