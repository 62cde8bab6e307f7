// One connection's events as qlog 0.3, in JSON text sequences (RFC 7464).
import type { Level } from "../tls/handshake.js";
import type { PeerLimits } from "./api.js";
import type { QuicError } from "./errors.js";
import { AckFrame } from "./recovery/ack-frame.js";
import type { Flight } from "./recovery/flight.js";
import { hex, Reader } from "./wire/codec.js";
import { Frame, StreamBit } from "./wire/frames.js";

export interface QlogSink {
  write(text: string): void;
  end(): void;
}

const PACKET_TYPES = ["initial", "0RTT", "handshake", "1RTT"];

/** Each frame's name, then its varints. One named "length" is followed by that many bytes. */
const LAYOUTS: Readonly<Record<number, readonly string[]>> = {
  [Frame.Ping]: ["ping"],
  [Frame.ResetStream]: ["reset_stream", "stream_id", "error_code", "final_size"],
  [Frame.StopSending]: ["stop_sending", "stream_id", "error_code"],
  [Frame.Crypto]: ["crypto", "offset", "length"],
  [Frame.NewToken]: ["new_token", "length"],
  [Frame.MaxData]: ["max_data", "maximum"],
  [Frame.MaxStreamData]: ["max_stream_data", "stream_id", "maximum"],
  [Frame.MaxStreamsBidi]: ["max_streams", "maximum"],
  [Frame.MaxStreamsUni]: ["max_streams", "maximum"],
  [Frame.DataBlocked]: ["data_blocked", "limit"],
  [Frame.StreamDataBlocked]: ["stream_data_blocked", "stream_id", "limit"],
  [Frame.StreamsBlockedBidi]: ["streams_blocked", "limit"],
  [Frame.StreamsBlockedUni]: ["streams_blocked", "limit"],
  [Frame.NewConnectionId]: ["new_connection_id", "sequence_number", "retire_prior_to", "length"],
  [Frame.RetireConnectionId]: ["retire_connection_id", "sequence_number"],
  [Frame.PathChallenge]: ["path_challenge"],
  [Frame.PathResponse]: ["path_response"],
  [Frame.TransportClose]: ["connection_close", "error_code", "trigger_frame_type", "length"],
  [Frame.ApplicationClose]: ["connection_close", "error_code", "length"],
  [Frame.HandshakeDone]: ["handshake_done"],
  [Frame.ImmediateAck]: ["immediate_ack"],
  [Frame.DatagramWithLength]: ["datagram", "length"],
  [Frame.AckFrequency]: [
    "ack_frequency",
    "sequence_number",
    "ack_eliciting_threshold",
    "request_max_ack_delay",
    "reordering_threshold",
  ],
};

const ack = new AckFrame();

function describeFrame(reader: Reader): object {
  const start = reader.at;
  const type = reader.varint();
  const rest = (): number => reader.end - reader.skip(reader.end - reader.at);
  if (type === Frame.Padding) {
    while (reader.at < reader.end && reader.bytes[reader.at] === 0) reader.at++;
    return { frame_type: "padding", payload_length: reader.at - start };
  }
  if (type === Frame.Ack || type === Frame.AckEcn) {
    const { count, ranges, hasEcn, ect0, ect1, congested } = ack.read(reader, type === Frame.AckEcn);
    const pairs = Array.from({ length: count }, (_, index) => [ranges[2 * index], ranges[2 * index + 1]]);
    return { frame_type: "ack", acked_ranges: pairs.reverse(), ...(hasEcn && { ect0, ect1, ce: congested }) };
  }
  if (type >= Frame.Stream && type < Frame.MaxData) {
    const id = reader.varint();
    const offset = type & StreamBit.Offset ? reader.varint() : 0;
    const length = type & StreamBit.Length ? reader.varint() : reader.end - reader.at;
    reader.skip(length);
    return { frame_type: "stream", stream_id: id, offset, length, fin: (type & StreamBit.Fin) !== 0 };
  }
  if (type === Frame.Datagram) return { frame_type: "datagram", length: rest() };
  if (!LAYOUTS[type]) return { frame_type: "unknown", raw_frame_type: type, raw_length: rest() };

  const [name, ...fields] = LAYOUTS[type];
  const frame: Record<string, string | number> = { frame_type: name };
  for (const field of fields) frame[field] = reader.varint();
  reader.skip(Number(frame.length ?? 0) + (type === Frame.NewConnectionId ? 16 : 0));
  if (name.startsWith("path_")) frame.data = hex(reader.copy(8));
  if (name.includes("streams")) frame.stream_type = type & 1 ? "unidirectional" : "bidirectional";
  if (name === "connection_close") frame.error_space = type & 1 ? "application" : "transport";
  return frame;
}

export class Qlog {
  constructor(
    private readonly sink: QlogSink,
    id: string,
    role: string,
    private readonly started: number,
    wallClock: number,
  ) {
    const common = { ODCID: id, time_format: "relative", reference_time: wallClock };
    const trace = { vantage_point: { name: "quicify", type: role }, common_fields: common };
    this.write({ qlog_version: "0.3", qlog_format: "JSON-SEQ", trace });
  }

  packet(
    now: number,
    way: "sent" | "received",
    level: Level,
    number: number,
    size: number,
    payload: Uint8Array,
  ): void {
    const frames: object[] = [];
    try {
      for (const reader = new Reader(payload); reader.at < reader.end; ) frames.push(describeFrame(reader));
    } catch {
      // The connection reports a malformed frame itself, when it reaches it.
      frames.push({ frame_type: "unknown" });
    }
    const header = { packet_type: PACKET_TYPES[level], packet_number: number };
    this.event(now, `transport:packet_${way}`, { header, raw: { length: size }, frames });
  }

  lost(now: number, level: Level, number: number): void {
    this.event(now, "recovery:packet_lost", {
      header: { packet_type: PACKET_TYPES[level], packet_number: number },
    });
  }

  parameters(now: number, limits: PeerLimits): void {
    const simple = Object.entries(limits).filter(([, value]) => typeof value !== "object");
    const named = simple.map(([name, value]) => [
      name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`),
      value,
    ]);
    this.event(now, "transport:parameters_set", { owner: "remote", ...Object.fromEntries(named) });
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
    this.event(now, "connectivity:connection_closed", { owner, ...code, reason: error.message });
    this.sink.end();
  }

  private event(now: number, name: string, data: object): void {
    this.write({ time: now - this.started, name, data });
  }

  private write(record: object): void {
    this.sink.write(`\x1e${JSON.stringify(record)}\n`);
  }
}
