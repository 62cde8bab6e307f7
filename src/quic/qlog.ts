// One connection's events as qlog 0.3, in JSON text sequences (RFC 7464).
import { TAG_LENGTH } from "../crypto/packet-protection.js";
import type { Level } from "../tls/handshake.js";
import { isIPv6, type Route } from "./address.js";
import type { CloseKind, QuicError } from "./errors.js";
import { describeFrames } from "./qlog-frames.js";
import type { Flight } from "./recovery/flight.js";
import { hex } from "./wire/codec.js";
import { HeaderBit, type LongHeader, PacketType, parseLongHeader } from "./wire/header.js";
import type { Parameters, PreferredAddress } from "./wire/parameters.js";

export interface QlogSink {
  write(text: string): void;
  end(): void;
}

/** By PacketType, whose first three are those of the Level. */
const LONG_TYPES = ["initial", "0RTT", "handshake", "retry", "version_negotiation", "unknown"];
const LEVEL_TYPES = [...LONG_TYPES.slice(0, 3), "1RTT"];
const TRIGGERS: Partial<Record<CloseKind, string>> = {
  local: "application",
  reset: "stateless_reset",
  version: "version_mismatch",
  fault: "error",
};

const hexVersion = (version: number): string => version.toString(16).padStart(8, "0");
const snakeCase = (name: string): string => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

/** JSON would write null, which the schema has for no number. */
const finite = (_key: string, value: unknown): unknown =>
  typeof value === "number" && !Number.isFinite(value) ? undefined : value;

function describeLong({ type, version, source, destination, token }: LongHeader): object {
  return {
    packet_type: LONG_TYPES[type],
    version: hexVersion(version),
    scil: source.length,
    dcil: destination.length,
    scid: hex(source),
    dcid: hex(destination),
    ...(type === PacketType.Initial && token.length > 0 && { token: { length: token.length } }),
  };
}

/** The schema wants every member, so a family that is not offered is all zeros as on the wire, and so is the token. */
function describePreferred({ addresses, id, resetToken }: PreferredAddress): object {
  const [v4, v6] = [false, true].map((wanted) => addresses.find((address) => isIPv6(address) === wanted));
  return {
    ip_v4: v4?.host ?? "0.0.0.0",
    port_v4: v4?.port ?? 0,
    ip_v6: v6?.host ?? "::",
    port_v6: v6?.port ?? 0,
    connection_id: hex(id),
    stateless_reset_token: "00".repeat(resetToken.length),
  };
}

export class Qlog {
  constructor(
    private readonly sink: QlogSink,
    id: string,
    private readonly role: "client" | "server",
    private readonly started: number,
    wallClock: number,
  ) {
    const common = {
      ODCID: id,
      group_id: id,
      protocol_type: ["QUIC"],
      time_format: "relative",
      reference_time: wallClock,
    };
    const trace = { vantage_point: { name: "quicify", type: role }, common_fields: common };
    this.write({ qlog_version: "0.3", qlog_format: "JSON-SEQ", trace });
  }

  /** The source is this side. */
  start({ local, remote }: Route, localId: Uint8Array, peerId: Uint8Array): void {
    this.event(this.started, "connectivity:connection_started", {
      ip_version: isIPv6(remote) ? "v6" : "v4",
      src_ip: local.host,
      dst_ip: remote.host,
      src_port: local.port,
      dst_port: remote.port,
      src_cid: hex(localId),
      dst_cid: hex(peerId),
    });
  }

  /** `bytes` is the whole packet without its protection, but with room for the tag. */
  packet(
    now: number,
    way: "sent" | "received",
    number: number,
    bytes: Uint8Array,
    numberOffset: number,
  ): void {
    const long = bytes[0] & HeaderBit.Long ? parseLongHeader(bytes, 0, bytes.length) : undefined;
    const header = long
      ? describeLong(long)
      : { packet_type: "1RTT", dcid: hex(bytes.subarray(1, numberOffset)) };
    const payload = bytes.subarray(numberOffset + (bytes[0] & 3) + 1, -TAG_LENGTH);
    this.event(now, `transport:packet_${way}`, {
      header: { ...header, packet_number: number },
      raw: { length: bytes.length, payload_length: payload.length },
      frames: describeFrames(payload),
    });
  }

  /** A Retry, or a Version Negotiation packet with its `versions`. */
  redirection(now: number, header: LongHeader, versions: readonly number[] = []): void {
    this.event(now, "transport:packet_received", {
      header: describeLong(header),
      raw: { length: header.end - header.start },
      ...(header.type === PacketType.Retry && {
        retry_token: { type: "retry", length: header.token.length },
      }),
      ...(versions.length > 0 && { supported_versions: versions.map(hexVersion) }),
    });
  }

  dropped(now: number, level: Level, length: number, trigger: "payload_decrypt_error" | "duplicate"): void {
    this.event(now, "transport:packet_dropped", {
      header: { packet_type: LEVEL_TYPES[level] },
      raw: { length },
      trigger,
    });
  }

  lost(now: number, level: Level, number: number): void {
    this.event(now, "recovery:packet_lost", {
      header: { packet_type: LEVEL_TYPES[level], packet_number: number },
    });
  }

  parameters(now: number, owner: "local" | "remote", parameters: Parameters): void {
    const { originalDestinationId, initialSourceId, retrySourceId, preferredAddress } = parameters;
    const simple = Object.entries(parameters).filter(([, value]) => typeof value !== "object");
    this.event(now, "transport:parameters_set", {
      owner,
      ...Object.fromEntries(simple.map(([name, value]) => [snakeCase(name), value])),
      original_destination_connection_id: originalDestinationId && hex(originalDestinationId),
      initial_source_connection_id: initialSourceId && hex(initialSourceId),
      retry_source_connection_id: retrySourceId && hex(retrySourceId),
      preferred_address: preferredAddress && describePreferred(preferredAddress),
    });
  }

  /** What the handshake has settled. The lists are the versions that each side has. */
  agreed(
    now: number,
    version: number,
    ours: readonly number[],
    theirs: readonly number[],
    alpn: string | undefined,
  ): void {
    const [client, server] = (this.role === "client" ? [ours, theirs] : [theirs, ours]).map((list) =>
      list.length > 0 ? list.map(hexVersion) : undefined,
    );
    this.event(now, "transport:version_information", {
      client_versions: client,
      server_versions: server,
      chosen_version: hexVersion(version),
    });
    if (alpn !== undefined) this.event(now, "transport:alpn_information", { chosen_alpn: alpn });
  }

  metrics(now: number, { rtt, controller, bytes }: Flight): void {
    this.event(now, "recovery:metrics_updated", {
      min_rtt: rtt.min,
      smoothed_rtt: rtt.smoothed,
      latest_rtt: rtt.latest,
      rtt_variance: rtt.variation,
      congestion_window: Math.round(controller.window),
      bytes_in_flight: bytes,
      pacing_rate: Math.round(controller.pacingRate * 8000),
    });
  }

  close(now: number, error: QuicError): void {
    const code = { [error.application ? "application_code" : "connection_code"]: error.code };
    const owner = error.kind === "peer" || error.kind === "reset" ? "remote" : "local";
    this.event(now, "connectivity:connection_closed", {
      owner,
      ...code,
      reason: error.message,
      trigger: TRIGGERS[error.kind],
    });
    this.sink.end();
  }

  private event(now: number, name: string, data: object): void {
    this.write({ time: now - this.started, name, data });
  }

  private write(record: object): void {
    this.sink.write(`\x1e${JSON.stringify(record, finite)}\n`);
  }
}
