import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { formatRate } from "#lab/perf/report";
import { formatSession, parseSession } from "#lab/perf/session";
import { UserError } from "#server/errors";
import { udpBufferOf } from "../effects/udp-buffer.js";
import { authority } from "../support/certificates.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import { host, tempFolder, until } from "../support/processes.js";
import { bytes, fc, property } from "../support/property.js";

const options = needsNamespaces();
const CLIENT = ["perf", "-c", "127.0.0.1"];

/** One home in a namespace of its own, where the default port is free. */
async function machine(t) {
  const netns = await namespace(t, { mtu: 1500 });
  const own = host(t, { netns });
  return {
    netns,
    ...own,
    file: (name) => path.join(own.home, name),
    async listen(args, port = 18080) {
      const running = own.startQuicify(["perf", ...args]);
      await until(() => running.child.exitCode !== null || netns.hasPort(port), running.describe);
      assert.equal(running.child.exitCode, null, running.stderr);
      return running;
    },
    measure: async (...args) => JSON.parse((await own.quicify([...CLIENT, "--json", ...args])).stdout),
  };
}

const reportsOf = (running, count) =>
  until(() => {
    const lines = running.stdout.split("\n").slice(0, -1);
    return lines.length >= count && lines.map((line) => JSON.parse(line));
  }, running.describe);

test("a download prints qperf's lines on both sides, with a key log and a trace", options, async (t) => {
  const here = await machine(t);
  const server = await here.listen(["-s", "--cc", "reno", "-w", "10", "-i", "0.05", "-g"]);
  const files = ["-l", here.file("keys"), "--events", here.file("trace")];
  const { stdout } = await here.quicify([
    ...CLIENT,
    "-t",
    "0.25",
    "-i",
    "0.1",
    "-q",
    "64K",
    "-u",
    "1m",
    ...files,
  ]);
  const interval = (second) =>
    `second ${second}: [\\d.]+ [kMG]?bit/s, bytes received: \\d+, packets received: \\d+`;
  const lines = [
    "starting client with host 127.0.0.1, port 18080, runtime 0.25s, cc bbr, iw \\d+",
    "establishing connection to 127.0.0.1:18080",
    "connection establishment time: \\d+ms",
    "time to first byte: \\d+ms",
    ...[0.1, 0.2, 0.25].map(interval),
    "total: bytes received: [1-9]\\d*, packets received: \\d+, average: .*",
  ];
  assert.match(stdout, new RegExp(`^${lines.join("\n")}\n$`));
  await server.waitFor(/connection 0 total: bytes sent: [1-9]/);
  assert.match(server.stdout, /^starting server with pid \d+, port 18080, cc newreno, iw 10\n/);
  assert.match(
    server.stdout,
    /connection 0 second [\d.]+: .*, send window: \d+, bytes sent: \d+, packets sent: \d+, packets lost: \d+\n/,
  );
  assert.match(server.stdout, /closed by remote: runtime_reached/);
  assert.match(fs.readFileSync(here.file("keys"), "utf8"), /^SERVER_TRAFFIC_SECRET_0 [0-9a-f]{64} /m);
  assert.match(fs.readFileSync(here.file("trace"), "utf8"), /packet_received/);
  assert.equal((await server.stop("SIGINT")).status, 0);
  here.netns.assertNoTcp();
});

test(
  "a parallel upload through a proxy keeps its stream IDs, with other settings on each leg",
  options,
  async (t) => {
    const here = await machine(t);
    const server = await here.listen(["-s", "-p", "4000", "--alpn", "up", "--quic-version", "rfc-2"], 4000);
    const legs = [
      "--cc",
      "cubic",
      "--upstream-cc",
      "reno",
      "--upstream-iw",
      "50",
      "-b",
      "1M",
      "--wait-for-svr",
    ];
    const common = ["--alpn", "up", "--quic-version", "rfc-2"];
    const proxy = await here.listen(["-P", "127.0.0.1", "-p", "4000", "--json", ...legs, ...common]);
    const client = await here.measure("--upload", "--parallel", "3", "-t", "0.4", "-i", "0.2", ...common);
    assert.equal(client.version, 1);
    assert.equal(client.quicVersion, 0x6b3343cf);
    assert.deepEqual(
      client.intervals.map(({ second }) => second),
      [0.2, 0.4],
    );
    assert.ok(client.total.bytesSent > 0 && client.total.bytesReceived === 0);

    const [down, up] = await reportsOf(proxy, 2);
    assert.deepEqual([down.side, down.congestion], ["downstream", "cubic"]);
    assert.deepEqual([up.side, up.congestion, up.initialWindow], ["upstream", "newreno", 50]);
    assert.ok(up.connectionTime < down.connectionTime, "the client waits for the server");
    assert.match(proxy.stderr, /sees the plaintext/);
    const [, received] = await server.waitFor(/total: bytes received: (\d+)/);
    assert.ok(received > 0 && received <= up.total.bytesSent);
    assert.deepEqual(server.stdout.match(/stream \d+/g), ["stream 0", "stream 4", "stream 8"]);
    assert.match(server.stdout, /runtime_reached/);
  },
);

test(
  "perf's flags for addresses, buffers, ACKs and units show on the sockets and the wire",
  options,
  async (t) => {
    const here = await machine(t);
    const acks = [
      "--max-ack-delay",
      "70",
      "--first-ack-freq-packet-number",
      "130",
      "--ack-freq-cwnd-fraction",
      "2",
    ];
    const place = ["--listen-addr", "127.0.0.2", "--listen-port", "4001", "--udp-buffer", "50K"];
    await here.listen(
      ["-s", ...place, ...acks, "--cc", "reno", "--iw", "600", "--quic-version", "rfc-2"],
      4001,
    );
    await here.listen([
      "-P",
      "127.0.0.2",
      "-p",
      "4001",
      "--qperf-buffer",
      "100K",
      "--events",
      here.file("legs"),
    ]);
    assert.equal(udpBufferOf(4001, here.netns.enter), 102_400);
    assert.match((await here.netns.run(["ss", "-Huan"])).stdout, / 127.0.0.2:4001 /);
    const flags = ["-t", "0.6", "--print-raw", "--quicly-buffer", "300K", "--events", here.file("client")];
    assert.match((await here.quicify([...CLIENT, ...flags])).stdout, /average: \d{6,} bit\/s/);

    const eventsOf = (name) =>
      fs
        .readFileSync(here.file(name), "utf8")
        .split("\x1e")
        .slice(1, -1)
        .filter((text) => !text.includes("packet_sent"))
        .map((text) => JSON.parse(text).data ?? {});
    const parameters = (name, owner) =>
      eventsOf(name).find((data) => data.owner === owner && data.initial_max_data);
    assert.equal(parameters("client", "local").initial_max_stream_data_bidi_local, 300 * 1024);
    assert.equal(parameters("client", "remote").initial_max_data, 100 * 1024);
    assert.equal(parameters("legs.1", "remote").max_ack_delay, 70);
    const asking = (least) =>
      eventsOf("legs.1").find((data) => data.frames?.some((frame) => frame.ack_eliciting_threshold >= least));
    assert.ok(asking(0).header.packet_number > 120 && asking(200));
  },
);

test("perf --wait-for-svr holds a client's handshake until the server answers", options, async (t) => {
  const here = await machine(t);
  const server = await here.listen(["-s", "-p", "4000"], 4000);
  await here.listen(["-P", "127.0.0.1", "-p", "4000", "--wait-for-svr"]);
  server.child.kill("SIGSTOP");
  const client = here.startQuicify([...CLIENT, "-e"]);
  await client.waitFor(/establishing/);
  await sleep(700);
  assert.doesNotMatch(client.stdout, /establishment time/);
  server.child.kill("SIGCONT");
  await client.waitFor(/establishment time/);
});

test("a session gives 0-RTT, even after the server has restarted", options, async (t) => {
  const here = await machine(t);
  const start = () => here.listen(["-s", "--session-cache", here.file("cache")]);
  const visit = async () => {
    const { resumed, earlyData, intervals, timeToFirstByte } = await here.measure(
      "-e",
      "--session",
      here.file("s"),
    );
    assert.ok(timeToFirstByte > 0 && intervals.length === 0);
    return [resumed, earlyData];
  };
  const server = await start();
  assert.deepEqual(await visit(), [false, false]);
  assert.deepEqual(await visit(), [true, true]);
  await server.stop();
  await start();
  assert.deepEqual(await visit(), [true, true]);
  assert.equal(fs.statSync(here.file("s")).mode & 0o777, 0o600);
});

test("an unknown server is refused unless --ca or --insecure is given", options, async (t) => {
  const here = await machine(t);
  const issuer = authority();
  const { cert, key } = issuer.issue({ names: ["127.0.0.1"] });
  for (const [name, text] of Object.entries({ cert, key, ca: issuer.cert }))
    fs.writeFileSync(here.file(name), text);
  await here.listen(["-s", "--tls-cert", here.file("cert"), "--tls-key", here.file("key")]);
  const [foreign, refused, taken, absent, ...accepted] = await Promise.all([
    here.quicify([...CLIENT, "--insecure", "--alpn", "h3"], { check: false }),
    here.quicify([...CLIENT, "-e"], { check: false }),
    here.quicify(["perf", "-s"], { check: false }),
    here.quicify([...CLIENT, "-p", "9", "--insecure"], { check: false }),
    here.measure("-e", "--insecure"),
    here.measure("-e", "--ca", here.file("ca")),
  ]);
  assert.deepEqual([refused.status, taken.status, absent.status], [1, 1, 1]);
  assert.match(refused.stderr, /quicify trust add quic1\w+ 127.0.0.1.*--insecure/s);
  assert.match(taken.stderr, /0.0.0.0:18080: .*in use/);
  assert.match(foreign.stderr, /the same --alpn/);
  assert.match(absent.stderr, /127.0.0.1:9/);
  for (const { timeToFirstByte } of accepted) assert.ok(timeToFirstByte > 0);
});

test("bad flags and files are refused with their cause, and no file is lost", async (t) => {
  const own = host(t);
  const precious = path.join(tempFolder(t), "notes");
  fs.writeFileSync(precious, "mine\n");
  const cases = [
    [[], /one of -s, -c HOST and -P HOST/],
    [["-P", "127.0.0.1"], /would connect to itself/],
    [["-s", "--upload"], /--upload is for a client, not a server/],
    [["-c", "127.0.0.1", "--quic-version", "draft-29"], /"draft-29" is an obsolete draft/],
    [["-c", "127.0.0.1", "-q", "1P"], /--quicly-buffer: expected a size from/],
    [["-c", "127.0.0.1", "--insecure", "--session", precious], /is not a quicify perf session/],
    [["-c", "127.0.0.1", "--insecure", "-l", `${precious}/keys`], /cannot write .*keys: not a directory/],
  ];
  for (const [args, message] of cases) {
    const { status, stderr } = await own.quicify(["perf", ...args], { check: false });
    assert.ok(status === 1 || status === 2, stderr);
    assert.match(stderr, message);
  }
  assert.equal(fs.readFileSync(precious, "utf8"), "mine\n");
});

test("perf --version is the package's", async (t) => {
  const own = host(t);
  assert.equal((await own.quicify(["perf", "--version"])).stdout, (await own.quicify(["--version"])).stdout);
});

test("a rate has four digits and the prefix that fits", () => {
  assert.deepEqual(
    [0, 999, 1_635_078_192, 999_990, 12_500_000].map((rate) => formatRate(rate, false)),
    ["0 bit/s", "999 bit/s", "1.635 Gbit/s", "1 Mbit/s", "12.5 Mbit/s"],
  );
  assert.equal(formatRate(1_635_078_192.2, true), "1635078192 bit/s");
});

property(
  "a session file reads back, and a damaged one is at worst refused",
  [bytes(200, 1), bytes(50, 1), fc.nat(400), fc.string()],
  (ticket, token, cut, junk) => {
    const text = formatSession({ ticket, token });
    assert.deepEqual(parseSession("s", text), { ticket: Buffer.from(ticket), token: Buffer.from(token) });
    try {
      parseSession("s", text.slice(0, cut) + junk);
    } catch (error) {
      assert.ok(error instanceof UserError);
    }
  },
);
