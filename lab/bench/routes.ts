// The ways across loopback that the benchmark compares. Each has a namespace of its own.
import fs from "node:fs";
import path from "node:path";
import { Bridge, type BridgeOptions, type Launcher, makeIdentity } from "../testbed/bridge.js";
import type { Child } from "../testbed/child.js";
import type { Testbed } from "../testbed/testbed.js";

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

/** The same two servers, with the programs under the syscall hook. */
export function throughSyscallHook({ near, far, carriers }: BridgeRoute): Route {
  const hooked = (bridge: Bridge): Launcher => ({ start: (command) => bridge.start(command, "syscall") });
  return { near: hooked(near), nearPort: 5002, far: hooked(far), farPort: 5002, carriers };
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
