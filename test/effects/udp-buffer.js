import { execFileSync } from "node:child_process";

/** The kernel's receive buffer for a UDP port on this host, in bytes. That is twice what was asked for. */
export function udpBufferOf(port, enter = []) {
  const [program, ...words] = [...enter, "ss", "-Huamn", `sport = :${port}`];
  return Number(/\brb(\d+)/.exec(execFileSync(program, words))[1]);
}
