// The server's QUIC side inside the test's own process, on loopback, with promises for its callbacks.
import fs from "node:fs";
import path from "node:path";
import { readValues } from "#server/config/flags";
import { findHome } from "#server/config/paths";
import { SERVER_FLAGS } from "#server/config/settings";
import { Log } from "#server/log";
import { Hub } from "#server/peers/hub";
import { addTrust } from "#server/trust/trust-edits";
import { atEnd, tempFolder, until } from "./processes.js";

export const LOOPBACK = "127.0.0.1";

/** Server settings from `{ flagInCamelCase: text }`. */
export function settingsOf(flags = {}) {
  const given = Object.entries(flags).map(([key, value]) => [key, [value].flat().map(String)]);
  return readValues(SERVER_FLAGS, Object.fromEntries(given));
}

/** A hub, with its `home`, its `id` and the `lines` of its log added. Hubs of one home trust each other. */
export async function openHub(t, flags = {}, home = findHome({ QUICIFY_HOME: tempFolder(t) })) {
  const lines = [];
  const log = new Log("info", "json", (line) => lines.push(JSON.parse(line)));
  const hub = await Hub.open(home, settingsOf(flags), log);
  atEnd(t, () => hub.close());
  return Object.assign(hub, { home, lines, id: hub.security.identity.id });
}

export function trust(hub, other, entry = {}) {
  return addTrust(hub.home.trust, { id: other.id, addresses: [LOOPBACK], ...entry });
}

export function saved(t, content) {
  const file = path.join(tempFolder(t), "file");
  fs.writeFileSync(file, content);
  return file;
}

/** Stands in for the resolver. `table` gives each name's addresses, or the code of its failure. */
export function resolveBy(hub, table) {
  hub.security.hostNames.lookUp = async (name) => {
    const answer = await (table[name] ?? "ENOTFOUND");
    if (typeof answer === "string") throw Object.assign(new Error(answer), { code: answer });
    return answer;
  };
}

/** Lets a test move the date on, by calling the result with milliseconds. Call it before opening a hub. */
export function movableClock(t) {
  const real = Date.now;
  let ahead = 0;
  Date.now = () => real() + ahead;
  atEnd(t, () => {
    Date.now = real;
  });
  return (by) => {
    ahead += by;
  };
}

/** Whether a socket to an echoing listener still carries bytes. */
export async function alive(seen) {
  const before = seen.text.length;
  seen.stream.write(Buffer.from("?"));
  await until(() => seen.closed || seen.text.length > before, "an echo or the end");
  return !seen.closed;
}

/** Listens on a free port, and by default echoes. The result has `address`, `close` and the `arrivals`. */
export function listen(hub, request = {}, onIncoming = (incoming) => echo(incoming.accept())) {
  const arrivals = [];
  const listening = hub.listen({ address: { host: LOOPBACK, port: 0 }, ...request }, (incoming) => {
    arrivals.push(incoming);
    onIncoming(incoming);
  });
  return { ...listening, arrivals };
}

export function echo(channel) {
  const { stream } = channel;
  const move = () => {
    const bytes = Buffer.alloc(Math.min(stream.readable, stream.writable));
    stream.write(bytes.subarray(0, stream.read(bytes)));
    if (stream.complete && stream.readable === 0) stream.end();
  };
  channel.handler = { onReadable: move, onWritable: move, onReset: () => channel.abort() };
  move();
}

/** Gathers what happens on a channel: `text`, `urgent` offsets, the `reset` code, `closed` and its `error`. */
export function watch(channel) {
  const seen = { channel, stream: channel.stream, text: "", urgent: [] };
  const read = () => {
    if (channel.unanswered) return;
    const bytes = Buffer.alloc(channel.stream.readable);
    seen.text += bytes.toString("latin1", 0, channel.stream.read(bytes));
  };
  channel.handler = {
    onReadable: read,
    onUrgent: (offset) => seen.urgent.push(offset),
    onReset: (_, code) => Object.assign(seen, { reset: code }),
    onClose: (_, error) => Object.assign(seen, { closed: true, error }),
  };
  read();
  return seen;
}

/** Resolves with what `take` makes of the channel, or with `{ failure }`. */
export function dial(hub, remote, request = {}, take = watch) {
  return new Promise((resolve) => {
    hub.dial(
      { remote, local: { host: "0.0.0.0", port: 40_000 }, ...request },
      { onConnected: (channel) => resolve(take(channel)), onFailed: (failure) => resolve({ failure }) },
    );
  });
}

/** Sends the last bytes of a watched channel, and resolves with all that came back. */
export async function finish(seen, text = "hello") {
  if (seen.failure) throw new Error(seen.failure.cause);
  seen.stream.write(Buffer.from(text));
  seen.stream.end();
  await until(() => seen.closed, "the stream's end");
  return seen.text;
}

/** "ok" if a connection to an echoing listener works, and otherwise the kind of its failure. */
export async function outcome(hub, remote, request) {
  const seen = await dial(hub, remote, request);
  return seen.failure?.kind ?? (await finish(seen, "ok"));
}
