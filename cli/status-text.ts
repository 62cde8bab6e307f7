// A server's status as tables for a terminal.
import type { ConnectionStatus, Program, Status } from "../server/status.js";
import { printable } from "../src/core.js";
import { columns } from "./columns.js";
import { isOlderThanCommand, releaseOf, versionLine } from "./version.js";

/** More rows than this in a table are left to --json. */
const MAX_ROWS = 50;
/** Longer than a keep-alive takes to be answered. */
const SILENCE = 10_000;

function size(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${"KMGT"[power - 1]}iB`;
}

function programOf({ pid, program }: Program): string {
  return pid === null ? "-" : `${printable(program ?? "ended")} (${pid})`;
}

function table(title: string, heading: string[], rows: string[][]): string[] {
  if (rows.length === 0) return [];
  const rest = rows.length > MAX_ROWS ? `\nand ${rows.length - MAX_ROWS} more, which --json lists` : "";
  const body = columns([heading, ...rows.slice(0, MAX_ROWS)]) + rest;
  return [`${title}\n${body.replace(/^/gm, "  ")}`];
}

function connectionRow(one: ConnectionStatus): string[] {
  const shortId = one.id && (one.id.length > 20 ? `${one.id.slice(0, 16)}…` : one.id);
  const silent = one.silentMs > SILENCE ? `silent for ${Math.round(one.silentMs / 1000)} s` : one.state;
  return [
    printable(one.name ?? shortId ?? "-"),
    `${one.direction === "out" ? "to" : "from"} ${one.remote}${one.path === "tunnel" ? " by tunnel" : ""}`,
    silent,
    `${one.rttMs.toFixed(1)} ms`,
    `${((100 * one.packetsLost) / Math.max(1, one.packetsSent)).toFixed(1)}%`,
    size(one.window),
    size(one.bytesSent),
    size(one.bytesReceived),
    String(one.sockets.length),
  ];
}

function headingOf(status: Status, restart: string): string {
  const { pid, uptimeSeconds, id, draining } = status;
  const heading = `Server ${pid}, version ${printable(releaseOf(status))}, up for ${uptimeSeconds} s, as ${id}`;
  if (draining)
    return `${heading}\nIt is draining: it takes no new socket, and ends when the open ones have.`;
  if (!isOlderThanCommand(status)) return heading;
  return `${heading}\nIt is older than this command (${versionLine()}). To replace it: ${restart}`;
}

/** `restart` is the command that would replace this server. */
export function statusText(status: Status, restart = "quicify restart"): string {
  const { listeners, connections, fallbacks, failures, escapes = [] } = status;
  const escapeLines = escapes.map(({ time, program, reason, fix, count }) => {
    const said = `${printable(program, 400)} ${printable(reason, 400)}`;
    return `  ${time.slice(0, 19)}Z${count > 1 ? `, ${count} times` : ""}\n    ${said}\n    ${printable(fix, 400)}`;
  });
  const failureLines = failures.map(({ time, remote, direction, cause, mend, count, fellBack }) => {
    const notes = `${count > 1 ? `, ${count} times` : ""}${fellBack ? ", fell back to TCP" : ""}`;
    return `  ${time.slice(0, 19)}Z ${direction === "out" ? "to" : "from"} ${remote}${notes}\n    ${cause}\n    ${mend}`;
  });
  const sections = [
    ...table(
      "Listeners",
      ["ADDRESS", "ALPN", "PROGRAM"],
      listeners.map((one) => [
        one.tunnelPort ? `${one.address}, tunnels on TCP ${one.tunnelPort}` : one.address,
        printable(one.alpns.join(",")) || "-",
        programOf(one),
      ]),
    ),
    ...table(
      "Peers",
      ["PEER", "ADDRESS", "STATE", "RTT", "LOSS", "WINDOW", "SENT", "RECEIVED", "SOCKETS"],
      connections.map(connectionRow),
    ),
    ...table(
      "Sockets",
      ["LOCAL", "REMOTE", "SENT", "RECEIVED", "HELD", "PROGRAM"],
      connections
        .flatMap((connection) => connection.sockets)
        .map((one) => [
          one.local,
          one.remote,
          ...[one.bytesSent, one.bytesReceived, one.bytesHeld].map(size),
          programOf(one),
        ]),
    ),
    ...table(
      "Fallbacks to TCP",
      ["LOCAL", "REMOTE", "PROGRAM"],
      fallbacks.map((one) => [one.local, one.remote, programOf(one)]),
    ),
    ...(escapes.length > 0 ? [["Not fully bridged", ...escapeLines].join("\n")] : []),
    ...(failures.length > 0 ? [["Recent failures", ...failureLines].join("\n")] : []),
  ];
  return [
    headingOf(status, restart),
    ...(sections.length > 0 ? sections : ["No listener and no connection."]),
  ].join("\n\n");
}
