// Our transport parameters, and what follows from the peer's (RFC 9000 section 7, RFC 9368).
import type { PeerLimits } from "../api.js";
import { fault, TransportCode } from "../errors.js";
import { MIN_ACK_DELAY } from "../recovery/ack-frequency.js";
import { type Settings, streamWindows, VERSION_1 } from "../settings.js";
import { sameBytes } from "../wire/codec.js";
import { badParameter, type Parameters } from "../wire/parameters.js";
import { reservedVersion, versionOf } from "../wire/versions.js";
import type { Core } from "./core.js";

export function limitsOf(settings: Settings): PeerLimits {
  return {
    maxIdleTimeout: settings.idleTimeout,
    maxUdpPayloadSize: settings.maxUdpPayloadSize,
    initialMaxData: Math.min(settings.connectionWindow, settings.maxConnectionBuffer),
    ...streamWindows(settings, Math.min(settings.firstCredit || Infinity, settings.streamWindow)),
    initialMaxStreamsBidi: settings.maxStreamsBidi,
    initialMaxStreamsUni: settings.maxStreamsUni,
    ackDelayExponent: settings.ackDelayExponent,
    maxAckDelay: settings.maxAckDelay,
    disableActiveMigration: settings.disableActiveMigration,
    activeConnectionIdLimit: settings.activeConnectionIdLimit,
    maxDatagramFrameSize: settings.maxDatagramFrameSize,
    greaseQuicBit: settings.grease,
  };
}

export function localParameters(core: Core): Parameters {
  const { settings, localIds, surroundings } = core;
  const grease = settings.grease ? [reservedVersion(surroundings.random.uint32())] : [];
  const common: Parameters = {
    ...limitsOf(settings),
    initialSourceId: localIds.first,
    versions: [core.version.number, ...settings.versions, ...grease],
    minAckDelay: MIN_ACK_DELAY,
  };
  if (core.isClient) return common;
  const address = core.connection.preferredAddress;
  const id = address && localIds.issue();
  return {
    ...common,
    originalDestinationId: core.origin.originalId,
    retrySourceId: core.retryId,
    resetToken: surroundings.resetToken(localIds.first),
    preferredAddress: id && { addresses: [address], id, resetToken: surroundings.resetToken(id) },
  };
}

/** The connection IDs of the handshake's packets, which only the parameters authenticate (section 7.3). */
export function checkIds(core: Core, peer: Parameters): void {
  const expect = (name: string, claimed: Uint8Array | undefined, seen: Uint8Array | undefined): void => {
    if (claimed && seen ? !sameBytes(claimed, seen) : claimed !== seen) {
      throw badParameter(`${name} does not match the packets`);
    }
  };
  expect("initialSourceId", peer.initialSourceId, core.peerIds.first.bytes);
  if (!core.isClient) return;
  expect("originalDestinationId", peer.originalDestinationId, core.origin.originalId);
  expect("retrySourceId", peer.retrySourceId, core.retryId);
  if (peer.preferredAddress && core.peerIds.first.bytes.length === 0) {
    throw badParameter("a server without connection IDs has a preferred address");
  }
}

/** RFC 9368 section 4. A server moves to the version that it likes best. */
export function negotiateVersion(core: Core, peer: Parameters): void {
  const ours = core.settings.versions;
  const refuse = (message: string): Error => fault(TransportCode.VersionNegotiation, message);
  if (!peer.versions) {
    // Version 1 is older than this parameter, so its servers may lack it (section 8).
    if (core.version !== core.firstVersion || (core.versionRefused && core.version.number !== VERSION_1))
      throw refuse("the server did not confirm its version");
    return;
  }
  const [chosen, ...available] = peer.versions;
  if (!core.isClient && !available.includes(chosen))
    throw badParameter("the chosen version is not available");
  if (chosen !== core.version.number) throw refuse("the peer's version is not that of its packets");
  const best = ours.find((version) => version === chosen || available.includes(version));
  if (core.isClient) {
    if (core.versionRefused && (available.length === 0 || best !== core.firstVersion.number)) {
      throw refuse("a Version Negotiation packet was forged");
    }
  } else if (best !== undefined && best !== chosen) {
    core.firstVersionKeys = core.initialKeys(core.version, "open");
    core.version = versionOf(best);
    core.deriveInitialKeys();
  }
}

/** Puts the peer's limits in force: those that a ticket remembers, and then the real ones. */
export function applyLimits(core: Core, peer: PeerLimits, afresh: boolean): void {
  core.streams.applyPeerLimits(peer, afresh);
  core.datagrams.peerLimit = peer.maxDatagramFrameSize;
}

export function applyParameters(core: Core, peer: Parameters, afresh: boolean): void {
  applyLimits(core, peer, afresh);
  core.recovery.maxAckDelay = peer.maxAckDelay;
  core.liveness.peerIdleTimeout = peer.maxIdleTimeout;
  core.peerIds.first.resetToken = peer.resetToken;
  if (peer.minAckDelay !== undefined) core.ackFrequency.enable(peer.minAckDelay / 1000, peer.maxAckDelay);
  if (peer.preferredAddress) core.peerIds.add(1, peer.preferredAddress.id, peer.preferredAddress.resetToken);
}
