// Opens the packets that reach a connection, and notes them for acknowledgement.
import { Column, TAG_LENGTH } from "../../crypto/packet-protection.js";
import { Level } from "../../tls/handshake.js";
import { type Route, sameAddress } from "../address.js";
import { arenaOffset } from "../arena.js";
import { fault, TransportCode } from "../errors.js";
import { type Keys, newRows, readNumber } from "../keys.js";
import type { Ecn } from "../transmit.js";
import { sameBytes } from "../wire/codec.js";
import { HeaderBit, type LongHeader, MIN_PROTECTED, PacketType } from "../wire/header.js";
import { versionOf } from "../wire/versions.js";
import type { Core } from "./core.js";
import { checkForgeries } from "./key-phases.js";
import type { Path } from "./path.js";
import { Held, Payload, receiveFrames } from "./receive-frames.js";

const MAX_HELD = 32;

const rows = newRows();
const payload = new Payload();

/** Where a datagram came from, and how. One is reused for all. */
export interface Arrival {
  bytes: Uint8Array;
  route: Route;
  ecn: Ecn;
  /** The sequence number of the connection ID that it was sent to. */
  localId: number;
}

function hold(core: Core, { bytes, route, ecn }: Arrival, start: number, end: number): void {
  if (core.held.length < MAX_HELD)
    core.held.push({ bytes: new Uint8Array(bytes.subarray(start, end)), route, ecn });
}

/**
 * Takes at most MAX_SEGMENTS 1-RTT packets of `size` bytes, the last perhaps shorter. Returns whether all
 * were authentic, or are held until they can be checked.
 */
export function receiveShort(
  core: Core,
  arrival: Arrival,
  start: number,
  end: number,
  size: number,
): boolean {
  const { bytes } = arrival;
  const phases = core.keys;
  const header = 1 + core.localIds.first.length;
  if (!core.complete || phases.open === undefined) {
    for (let at = start; at < end; at += size) hold(core, arrival, at, Math.min(at + size, end));
    return true;
  }
  let count = 0;
  for (let at = start; end - at >= header + MIN_PROTECTED && size >= header + MIN_PROTECTED; at += size) {
    const row = count++ * Column.Count;
    rows[row + Column.Start] = at;
    rows[row + Column.NumberOffset] = at + header;
    rows[row + Column.End] = Math.min(at + size, end);
  }
  phases.open.header.unmask(bytes, rows, count);
  payload.shift = arenaOffset(bytes);

  const failedBefore = core.stats.failedDecryptions;
  for (let first = 0, last = 0; first < count && core.error === undefined; first = last) {
    // Each run under one key is opened in one call.
    let keys: Keys | undefined;
    for (; last < count; last++) {
      const at = start + last * size;
      const number = readNumber(bytes, at, at + header, core.application.received.largest);
      const wanted = phases.select((bytes[at] & HeaderBit.KeyPhase) >> 2, number);
      if (last > first && wanted !== keys) break;
      keys = wanted;
      rows[last * Column.Count + Column.Number] = number;
    }
    if (keys === undefined) break;
    keys.packet.open(bytes, rows, first, last);
    for (let index = first; index < last && core.error === undefined; index++) {
      const at = start + index * size;
      onShortOpened(
        core,
        arrival,
        keys,
        at,
        Math.min(at + size, end),
        rows[index * Column.Count + Column.Number],
      );
    }
  }
  return count > 0 && core.stats.failedDecryptions === failedBefore;
}

function onForgery(core: Core, keys: Keys, level: Level, size: number): void {
  core.surroundings.qlog?.dropped(core.now, level, size, "payload_decrypt_error");
  checkForgeries(keys, ++core.stats.failedDecryptions);
}

function onShortOpened(
  core: Core,
  arrival: Arrival,
  keys: Keys,
  start: number,
  end: number,
  number: number,
): void {
  if (number < 0) {
    onForgery(core, keys, Level.Application, end - start);
    return;
  }
  const { paths, localIds, now } = core;
  const received = core.application.received;
  const first = arrival.bytes[start];
  if (received.isDuplicate(number)) {
    core.surroundings.qlog?.dropped(now, Level.Application, end - start, "duplicate");
    return;
  }
  if (first & HeaderBit.ShortReserved) throw fault(TransportCode.ProtocolViolation, "reserved bits are set");
  if (keys !== core.keys.open && core.keys.onOpened(keys, number, now + 3 * core.probeTimeout())) {
    const phase = core.keys.openPhase;
    core.stats.keyUpdates++;
    core.emit((handler) => handler.onKeyUpdate?.(phase));
  }

  const follows = !core.isClient || core.settings.serverMigration;
  let path = paths.find(arrival.route);
  if (path === undefined) {
    const fromServer = sameAddress(arrival.route.remote, paths.active.route.remote);
    if (!core.confirmed || !(follows || fromServer)) return;
    path = follows ? paths.discover(arrival.route, arrival.localId !== localIds.active, now) : paths.active;
    path.received += end - start;
  }
  const newest = number > received.largest;
  const held = accept(
    core,
    arrival,
    path,
    Level.Application,
    start,
    start + 1 + localIds.first.length,
    end,
    number,
  );
  if (!newest) return;
  localIds.active = arrival.localId;
  if (path !== paths.active) {
    // After a move of our own, the peer's packets come by the old path for a while.
    if (follows && held & Held.NonProbing && !path.left) paths.follow(path, now);
  } else if (core.spinning) {
    core.spin = ((first & HeaderBit.Spin) !== 0) !== core.isClient;
  }
}

export function receiveLong(core: Core, arrival: Arrival, header: LongHeader): void {
  const { bytes } = arrival;
  const { start, numberOffset, end } = header;
  const level = header.type as number as Level;
  const space = core.space(level);
  const known = core.paths.find(arrival.route);
  // A NAT may move a client at any time. An Initial is from the first host, or proves nothing of it.
  // A conduit has proved its host, which may be a proxy.
  const { conduit, remote } = arrival.route;
  const sameHost = conduit !== undefined || remote.host === core.paths.active.route.remote.host;
  const moved = !core.isClient && !core.confirmed && (sameHost || level === Level.Handshake);
  const path = known ?? (moved ? core.paths.active : undefined);
  if (!path || space.discarded || (level === Level.EarlyData && core.isClient)) return;
  if (core.heardPeer && !sameBytes(header.source, core.peerIds.first.bytes)) return;
  if (core.isClient && header.token.length > 0) return;
  if (space.open === undefined) {
    if (!core.complete) hold(core, arrival, start, end);
    return;
  }
  const keys = keysFor(core, space.open, header);
  if (!keys) return;
  const number = keys.openOne(bytes, start, numberOffset, end, space.received.largest);
  if (keys !== space.open && keys !== core.firstVersionKeys) {
    keys.dispose();
    if (number >= 0) {
      core.version = keys.version;
      core.deriveInitialKeys();
    }
  }
  if (number < 0) {
    onForgery(core, keys, level, end - start);
    return;
  }
  if (space.received.isDuplicate(number)) {
    core.surroundings.qlog?.dropped(core.now, level, end - start, "duplicate");
    return;
  }
  if (bytes[start] & HeaderBit.LongReserved)
    throw fault(TransportCode.ProtocolViolation, "reserved bits are set");
  if (!known && sameHost && number > space.received.largest) {
    path.received += end - start;
    const { local, conduit: before } = path.route;
    core.paths.rebind(conduit || before ? arrival.route : { local, remote });
  }
  core.peerIds.first.bytes = header.source;
  core.heardPeer = true;
  if (level === Level.Handshake && !core.isClient) {
    path.addressProven = true;
    core.discard(core.initial);
  }
  payload.shift = arenaOffset(bytes);
  accept(core, arrival, path, level, start, numberOffset, end, number);
}

/** An Initial may be in another version than ours, while a compatible one is negotiated (RFC 9369 section 4.1). */
function keysFor(core: Core, current: Keys, { type, version }: LongHeader): Keys | undefined {
  if (version === current.version.number) return current;
  if (type !== PacketType.Initial) return undefined;
  if (!core.isClient) return version === core.firstVersion.number ? core.firstVersionKeys : undefined;
  const undecided = core.version === core.firstVersion && core.initial.crypto.delivered === 0;
  return undecided && core.settings.versions.includes(version)
    ? core.initialKeys(versionOf(version), "open")
    : undefined;
}

function accept(
  core: Core,
  { bytes, ecn, localId }: Arrival,
  path: Path,
  level: Level,
  start: number,
  numberOffset: number,
  end: number,
  number: number,
): Held {
  payload.bytes = bytes;
  payload.at = numberOffset + (bytes[start] & 3) + 1;
  payload.end = end - TAG_LENGTH;
  payload.level = level;
  payload.localId = localId;
  core.stats.packetsReceived++;
  core.stats.bytesReceived += end - start;
  core.liveness.onReceived(core.now);
  core.surroundings.qlog?.packet(
    core.now,
    "received",
    number,
    bytes.subarray(start, end),
    numberOffset - start,
  );
  const held = receiveFrames(core, payload, path);
  if ((held & Held.Refused) === 0)
    core.space(level).received.add(number, (held & Held.Eliciting) !== 0, ecn, core.now);
  return held;
}
