import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { download, firstByte, startLoad } from "#lab/testbed/load";
import { fixedDelay, Line } from "#lab/testbed/network";
import { nativeTool, Testbed } from "#lab/testbed/testbed";
import { needsNamespaces } from "../support/netns.js";
import { run, tempFolder, until } from "../support/processes.js";

const options = needsNamespaces("/dev/net/tun", "python3");
const CLEAN = { rate: 1e8, delays: fixedDelay(0), queue: 1e7, loss: 0, seed: 1 };

function withLink(changes, use) {
  return Testbed.with(async (testbed) => {
    const [near, far] = [await testbed.addHost("near"), await testbed.addHost("far")];
    const line = await Line.join([near, far], [{ ...CLEAN, ...changes }]);
    return use({ near, far, line, address: line.address(far) });
  });
}

// Datagrams of 1000 bytes on the wire. A last one, repeated until the receiver answers, flushes the link.
const RECEIVER = `
import json, socket, time
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM); s.bind(("", 9)); print("ready", flush=True)
s.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
while (words := s.recv(2000).split())[0] != b"end":
    print(json.dumps({"number": int(words[0]), "took": (time.monotonic() - float(words[1])) * 1000}))`;
const SENDER = `
import json, socket, sys, time
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM); to = (sys.argv[1], 9)
for number, pause in enumerate(json.loads(sys.argv[2])):
    time.sleep(pause); s.sendto(f"{number} {time.monotonic()}".encode().ljust(972), to)
while True: time.sleep(0.2); s.sendto(b"end", to)`;

/** Sends one datagram after each of `pauses`, and gives those that arrive. */
function carry(changes, pauses) {
  return withLink(changes, async ({ near, far, line, address }) => {
    const receiver = await far.start(["python3", "-c", RECEIVER]).ready();
    near.start(["python3", "-c", SENDER, address, JSON.stringify(pauses)]);
    const arrived = (await receiver.finish()).records();
    const [counters] = await line.cut(0);
    return { arrived, numbers: arrived.map(({ number }) => number), counters };
  });
}
const burst = (count) => Array(count).fill(0);

test("a seed decides which packets are lost", options, async () => {
  const [first, again, other] = await Promise.all(
    [1, 1, 2].map((seed) => carry({ loss: 0.25, seed }, burst(120))),
  );
  assert.deepEqual(again.numbers, first.numbers);
  assert.notDeepEqual(other.numbers, first.numbers);
  for (const { numbers, counters } of [first, other]) {
    assert.ok(numbers.length > 72 && numbers.length < 108, `${numbers.length} of 120 arrived`);
    assert.ok(counters.lost >= 120 - numbers.length);
    assert.equal(counters.overflowed, 0);
  }
});

test("a full queue drops the tail, and nothing leaves faster than the rate", options, async () => {
  const { arrived, numbers, counters } = await carry({ rate: 80_000, queue: 3500 }, burst(100));
  assert.deepEqual(numbers.slice(0, 3), [0, 1, 2]);
  assert.ok(counters.overflowed > 50 && counters.overflowed >= 100 - numbers.length);
  assert.ok(arrived[0].took >= 100, "1000 bytes at 80 kbit/s take 100 ms");
});

test("the delay follows its steps, and a fall reorders nothing", options, async () => {
  const steps = (...pairs) => ({ delays: pairs.map(([second, delay]) => ({ second, delay })) });
  const [rising, falling] = await Promise.all([
    carry(steps([0, 20], [0.01, 300]), [0, 0.2, 0.2]),
    carry(steps([0, 300], [0.05, 0]), [0, 0.1, 0]),
  ]);
  assert.ok(rising.arrived[0].took >= 20 && rising.arrived[2].took >= 300);
  assert.ok(falling.arrived[0].took >= 300);
  assert.deepEqual(falling.numbers, [0, 1, 2]);
});

test("late packets are overtaken, and none is lost", options, async () => {
  const late = { share: 0.25, by: 40 };
  const { arrived, numbers } = await carry({ late }, burst(120));
  const overtaken = arrived.filter(({ number }, index) => number < Math.max(...numbers.slice(0, index)));
  assert.ok(overtaken.length > 12 && overtaken.length < 48, `${overtaken.length} of 120`);
  assert.ok(overtaken.every(({ took }) => took >= late.by));
  assert.equal(numbers.length, 120);
});

test("a capture holds the first packets, as tshark reads them", needsNamespaces("tshark"), async (t) => {
  const file = path.join(tempFolder(t), "link.pcap");
  await withLink({ capture: { file, packets: 2 } }, async ({ near, far, line, address }) => {
    await startLoad(far, "echo", 7).ready();
    await firstByte(near, address, 7);
    await line.cut(0);
  });
  const { stdout } = await run(t, ["tshark", "-r", file, "-T", "fields", "-e", "ip.src", "-e", "tcp.flags"]);
  assert.deepEqual(stdout.split(/\s+/).slice(0, -1), ["10.77.0.1", "0x0002", "10.77.0.2", "0x0012"]);
});

test("a host's TCP takes the congestion control and first window that it is given", options, async () => {
  await withLink({ delays: fixedDelay(5) }, async ({ near, far, line, address }) => {
    await line.tuneTcp(far, { congestion: "reno", initialWindow: 77 });
    const source = await startLoad(far, "source", 80).ready();
    const echo = await startLoad(far, "echo", 7).ready();
    near.start([
      "python3",
      "-c",
      `import socket, time; s = socket.create_connection(("${address}", 7)); time.sleep(99)`,
    ]);
    const state = await until(async () => {
      const { stdout } = await far.start(["ss", "-Hti", "state", "established"]).finish();
      return stdout;
    }, "a connection");
    assert.match(state, /\breno\b.*\bcwnd:77\b/);
    await echo.stop();

    const intervals = await download(near, address, 80, 0.6, "from-dial");
    assert.deepEqual(
      intervals.map(({ seconds }) => seconds),
      [0.25, 0.25, 0.1],
    );
    await until(() => source.records().some(({ window }) => window > 0), "a sample of the window");
    await assert.rejects(line.tuneTcp(far, { congestion: "nonesuch" }), /the kernel may lack TCP nonesuch/);
    assert.throws(() => far.checkNoTcp(), /TCP segments bypassed the bridge on far/);
  });
});

test("the link names a bad argument", async (t) => {
  const good = ["hop0", "/proc/self/ns/net", "/proc/self/ns/net", "1e6", "1500", "0", "0", "", "0", "0", "1"];
  for (const [index, value, message] of [
    [3, "fast", /the rate must be a number/],
    [5, "1.5", /the loss must be a number from 0 to 1/],
    [10, "nan", /a delay must be a number/],
  ]) {
    const { status, stderr } = await run(t, [nativeTool("link"), ...good.with(index, value)], {
      check: false,
    });
    assert.equal(status, 2);
    assert.match(stderr, message);
  }
});

test("a program's failure quotes its last words, and the testbed's folder goes", options, async () => {
  let folder;
  const failing = Testbed.with(async (testbed) => {
    folder = testbed.folder;
    await firstByte(await testbed.addHost("alone"), "127.0.0.1", 7);
  });
  await assert.rejects(
    failing,
    /first-byte 127.0.0.1 7 \(on alone\) exited with status 1\n.*Connection refused/,
  );
  assert.equal(fs.existsSync(folder), false);
});
