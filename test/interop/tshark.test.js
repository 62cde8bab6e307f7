import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { selfSigned } from "../support/certificates.js";
import { needs } from "../support/needs.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import { run, servingHost, tempFolder, until } from "../support/processes.js";
import { ECHO, ourClient, ourServer } from "./support/ours.js";
import { Relay } from "./support/relay.js";

const hex = (text) => Buffer.from(text).toString("hex");

/** One line for each packet that matches the filter. A capture that is still being written may end mid-packet. */
async function dissect(t, capture, keyLog, filter, field) {
  const options = ["-o", `tls.keylog_file:${keyLog}`, "-Y", filter, "-T", "fields", "-e", field];
  return (await run(t, ["tshark", "-n", "-r", capture, ...options], { check: false })).stdout;
}

test(
  "tshark finds what two hooked programs said, given the key log",
  needsNamespaces("tshark", "nc"),
  async (t) => {
    const netns = await namespace(t, { mtu: 1500 });
    const [capture, keyLog] = ["capture", "keys"].map((name) => path.join(tempFolder(t), name));
    await netns.start(["dumpcap", "-q", "-i", "lo", "-w", capture]).waitFor(/File: /);
    // With segmentation offload a capture would show a whole batch as one datagram.
    const host = await servingHost(t, { netns, env: { SSLKEYLOGFILE: keyLog, QUICIFY_NO_OFFLOAD: "1" } });
    const listener = host.start(["nc", "-l", "127.0.0.1", "10000"], { input: "an answer" });
    await netns.waitForPort(10000);
    await host.start(["nc", "127.0.0.1", "10000"], { input: "a question" }).waitFor(/an answer/);
    await listener.waitFor(/a question/);

    await until(async () => {
      const streams = await dissect(t, capture, keyLog, "quic.stream_data", "quic.stream_data");
      return streams.includes(hex("a question")) && streams.includes(hex("an answer"));
    }, "the payload in STREAM frames");
    assert.equal(fs.readFileSync(capture).includes("a question"), false);
    netns.assertNoTcp();
  },
);

test("tshark follows a move from version 1 to version 2", needs("tshark", "text2pcap"), async (t) => {
  const [capture, keyLog] = ["capture", "keys"].map((name) => path.join(tempFolder(t), name));
  const identity = selfSigned();
  const content = Buffer.from("carried by version 2");
  const server = ourServer(t, ECHO, { identity, settings: { versions: [VERSION_2, VERSION_1] } });
  const relay = new Relay(t, server.address, { delay: 0 });
  let dump = "";
  relay.onOffered = (_flow, way, bytes) => {
    dump += `${way === "up" ? "I" : "O"} 0000 ${hex(bytes).replace(/../g, "$& ")}\n`;
  };
  const tls = { keyLog: (line) => fs.appendFileSync(keyLog, `${line}\n`) };
  const connection = await ourClient(t, ECHO, relay.address, { identity, content, tls });
  assert.equal(connection.version, VERSION_2);

  await run(t, ["text2pcap", "-q", "-D", "-u", "50000,443", "-", capture], { input: dump });
  assert.match(await dissect(t, capture, keyLog, "quic", "quic.version"), /^0x00000001\n.*0x6b3343cf/s);
  const streams = await dissect(
    t,
    capture,
    keyLog,
    "udp.srcport == 443 && quic.stream_data",
    "quic.stream_data",
  );
  assert.ok(streams.includes(hex(content)), streams);
});
