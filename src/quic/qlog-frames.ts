// Frames as qlog 0.3 describes them. Tokens are left out, so that a log gives no power over the connection.
import { AckFrame } from "./recovery/ack-frame.js";
import { hex, Reader } from "./wire/codec.js";
import { Frame, StreamBit } from "./wire/frames.js";
import { RESET_TOKEN_LENGTH } from "./wire/header.js";

/** Each frame's name, then its varints. One named "length" is followed by that many bytes. */
const LAYOUTS: Readonly<Record<number, readonly string[]>> = {
  [Frame.Ping]: ["ping"],
  [Frame.ResetStream]: ["reset_stream", "stream_id", "error_code", "final_size"],
  [Frame.StopSending]: ["stop_sending", "stream_id", "error_code"],
  [Frame.Crypto]: ["crypto", "offset", "length"],
  [Frame.NewToken]: ["new_token"],
  [Frame.MaxData]: ["max_data", "maximum"],
  [Frame.MaxStreamData]: ["max_stream_data", "stream_id", "maximum"],
  [Frame.MaxStreamsBidi]: ["max_streams", "maximum"],
  [Frame.MaxStreamsUni]: ["max_streams", "maximum"],
  [Frame.DataBlocked]: ["data_blocked", "limit"],
  [Frame.StreamDataBlocked]: ["stream_data_blocked", "stream_id", "limit"],
  [Frame.StreamsBlockedBidi]: ["streams_blocked", "limit"],
  [Frame.StreamsBlockedUni]: ["streams_blocked", "limit"],
  [Frame.NewConnectionId]: ["new_connection_id", "sequence_number", "retire_prior_to"],
  [Frame.RetireConnectionId]: ["retire_connection_id", "sequence_number"],
  [Frame.PathChallenge]: ["path_challenge"],
  [Frame.PathResponse]: ["path_response"],
  [Frame.TransportClose]: ["connection_close", "error_code", "trigger_frame_type"],
  [Frame.ApplicationClose]: ["connection_close", "error_code"],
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
  const frame: Record<string, unknown> = { frame_type: name };
  for (const field of fields) frame[field] = reader.varint();
  reader.skip(Number(frame.length ?? 0));
  if (type === Frame.NewToken)
    frame.token = { type: "resumption", length: reader.copy(reader.varint()).length };
  if (type === Frame.NewConnectionId) {
    const id = reader.copy(reader.uint8());
    Object.assign(frame, { connection_id_length: id.length, connection_id: hex(id) });
    reader.skip(RESET_TOKEN_LENGTH);
  }
  if (name.startsWith("path_")) frame.data = hex(reader.copy(8));
  if (name.includes("streams")) frame.stream_type = type & 1 ? "unidirectional" : "bidirectional";
  if (name === "connection_close") {
    frame.error_space = type & 1 ? "application" : "transport";
    frame.reason = Buffer.from(reader.copy(reader.varint())).toString();
  }
  return frame;
}

export function describeFrames(payload: Uint8Array): object[] {
  const frames: object[] = [];
  const reader = new Reader(payload);
  for (let start = 0; start < payload.length; start = reader.at) {
    try {
      frames.push(describeFrame(reader));
    } catch {
      // The connection reports a malformed frame itself, when it reaches it.
      return [
        ...frames,
        { frame_type: "unknown", raw_frame_type: payload[start], raw_length: payload.length - start },
      ];
    }
  }
  return frames;
}
