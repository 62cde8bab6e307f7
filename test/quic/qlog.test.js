import assert from "node:assert/strict";
import { test } from "node:test";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { ticketKeeper } from "#src/tls/index";
import { ScriptedPeer } from "./support/scripted-peer.js";
import { KiB, SERVER, Simulator } from "./support/simulator.js";

/** The members that qlog 0.3 requires of each frame, and the frames of extensions. */
const FRAMES = {
  padding: "payload_length",
  ping: "",
  ack: "",
  reset_stream: "stream_id error_code final_size",
  stop_sending: "stream_id error_code",
  crypto: "offset length",
  new_token: "token",
  stream: "stream_id offset length",
  max_data: "maximum",
  max_stream_data: "stream_id maximum",
  max_streams: "stream_type maximum",
  data_blocked: "limit",
  stream_data_blocked: "stream_id limit",
  streams_blocked: "stream_type limit",
  new_connection_id: "sequence_number retire_prior_to connection_id",
  retire_connection_id: "sequence_number",
  path_challenge: "",
  path_response: "",
  connection_close: "",
  handshake_done: "",
  unknown: "raw_frame_type",
  datagram: "length",
  immediate_ack: "",
  ack_frequency: "sequence_number",
};

function recorder() {
  const log = {
    records: [],
    ended: false,
    qlog: () => ({
      write(text) {
        assert.ok(!log.ended && text[0] === "\x1e" && text.endsWith("\n") && !text.includes(":null"), text);
        log.records.push(JSON.parse(text.slice(1)));
      },
      end: () => (log.ended = true),
    }),
    named: (name) => log.records.filter((event) => event.name?.endsWith(`:${name}`)).map(({ data }) => data),
  };
  return log;
}

test("qlog records the packets that the wire shows, the losses and the close", () => {
  const log = recorder();
  const sim = new Simulator({
    link: { rate: 10, queue: 100, loss: 0.03, duplication: 0.05, corruption: 0.05 },
  });
  const client = sim.listen({ endpoint: log, settings: { mtuDiscovery: false } }).connect();
  sim.finish(client.request(300 * KiB, { upload: 300 * KiB }));
  const [server] = sim.accepted;
  const { packetsLost, failedDecryptions } = server.stats;
  server.connection.close(1, 'a "reason"\n');
  sim.until(() => log.ended);
  assert.equal(log.records[0].trace.vantage_point.type, "server");
  const logged = log
    .named("packet_sent")
    .map(({ header, raw }) => [header.packet_number, header.dcid, raw.length]);
  const sent = client.trace
    .packets("server")
    .filter(({ keys }) => keys)
    .map((one) => [one.number, one.destination.toString("hex"), one.bytes.length]);
  assert.deepEqual(logged.slice(0, 200), sent.slice(0, 200));
  assert.ok(packetsLost > 0 && failedDecryptions > 0);
  assert.equal(log.named("packet_lost").length, packetsLost);
  const dropped = (why) => log.named("packet_dropped").filter(({ trigger }) => trigger === why).length;
  assert.equal(dropped("payload_decrypt_error"), failedDecryptions);
  assert.ok(dropped("duplicate") > 0);
  assert.equal(log.named("packet_sent").at(-1).frames[0].reason, 'a "reason"\n');
  assert.deepEqual(
    log.named("connection_closed").map(({ trigger }) => trigger),
    ["application"],
  );
});

test("qlog records addresses, both sides' parameters, redirections and what was agreed, but no token", () => {
  const log = recorder();
  const preferredAddress = { host: "192.0.2.9", port: 444 };
  const settings = { versions: [VERSION_2], grease: false };
  const sim = new Simulator().listen({
    retry: "always",
    preferredAddress,
    settings,
    tls: { tickets: ticketKeeper() },
  });
  const { client } = sim.establish({ endpoint: log, settings: { maxStreamsUni: 77 } });
  const [started] = log.named("connection_started");
  assert.deepEqual(
    [started.src_ip, started.dst_ip, started.dst_port],
    ["198.51.100.1", SERVER.host, SERVER.port],
  );
  const [versions, retry, initial] = log.named("packet_received");
  assert.deepEqual(
    [versions.header.packet_type, versions.supported_versions],
    ["version_negotiation", ["6b3343cf"]],
  );
  const [onWire] = client.trace.packets("server", "retry");
  assert.deepEqual([retry.header.packet_type, retry.header.scid], ["retry", onWire.source.toString("hex")]);
  assert.deepEqual([initial.header.packet_type, initial.header.version], ["initial", "6b3343cf"]);
  const of = (owner) => log.named("parameters_set").findLast((data) => data.owner === owner);
  assert.equal(of("local").initial_max_streams_uni, 77);
  assert.equal(of("remote").retry_source_connection_id, retry.header.scid);
  assert.deepEqual(
    [of("remote").preferred_address.ip_v4, of("remote").preferred_address.port_v6],
    ["192.0.2.9", 0],
  );
  const [agreed] = log.named("version_information");
  assert.deepEqual(
    agreed.client_versions.map((text) => Number.parseInt(text, 16)),
    [VERSION_1, VERSION_2],
  );
  assert.equal(agreed.chosen_version, "6b3343cf");
  assert.deepEqual(log.named("alpn_information"), [{ chosen_alpn: "sim" }]);
  const text = JSON.stringify(log.records);
  for (const { token } of [
    onWire,
    ...["NEW_TOKEN", "NEW_CONNECTION_ID"].flatMap((type) => client.trace.frames("server", type)),
  ])
    assert.ok(!text.includes(token.toString("hex")));
});

test("every kind of frame has the members that the schema requires", () => {
  const log = recorder();
  const peer = ScriptedPeer.established({ endpoint: log });
  const fields = {
    id: 0,
    code: 1,
    finalSize: 1,
    limit: 5,
    sequence: 1,
    offset: 0,
    threshold: 1,
    maxDelay: 25_000,
    reordering: 1,
  };
  peer.send({ ...fields, type: "STREAM", data: "x" });
  const types = `PING RESET_STREAM STOP_SENDING MAX_DATA MAX_STREAM_DATA MAX_STREAMS_UNI DATA_BLOCKED STREAM_DATA_BLOCKED
    STREAMS_BLOCKED_BIDI RETIRE_CONNECTION_ID PATH_CHALLENGE DATAGRAM IMMEDIATE_ACK ACK_FREQUENCY`;
  peer.send(types.split(/\s+/).map((type) => ({ ...fields, type, data: Buffer.alloc(8) })));
  peer.send(Buffer.of(0x04));
  const frames = ["sent", "received"]
    .flatMap((way) => log.named(`packet_${way}`))
    .flatMap((data) => data.frames);
  assert.deepEqual(new Set(frames.map((frame) => frame.frame_type)), new Set(Object.keys(FRAMES)));
  for (const frame of frames) {
    for (const member of FRAMES[frame.frame_type].match(/\w+/g) ?? [])
      assert.ok(member in frame, JSON.stringify(frame));
  }
  for (const { time, name, data } of log.records.slice(1))
    assert.ok(time >= 0 && /^\w+:\w+$/.test(name) && data);
});
