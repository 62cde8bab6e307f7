// Many short connections must leave the server as they found it. `npm run churn` makes 100,000.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { until } from "../support/processes.js";
import { bridge, needsPython, python } from "./support.js";

const CONNECTIONS = Number(process.env.CONNECTIONS ?? 100_000);
/** Mebibytes by which the garbage collector alone moves the resident size. */
const HEAP_SWING = 32;

// Each way to end comes up in turn, as do refusals and options that the server holds.
const churn = (count) =>
  python(`
    server, dead = serving(), dead_address()
    for n in range(${count}):
        client, accepted = client_of(server, blocking=n % 2), server.accept()[0]
        ready(client, POLLOUT), client.setblocking(True), client.send(b"?")
        assert accepted.recv(1) == b"?" and accepted.send(b"!")
        if n % 8 == 0:
            accepted.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 9), outcome(tcp().connect, dead)
        if n % 8 != 1:
            assert client.recv(1) == b"!"
        for end in (client, accepted) if n % 3 else (accepted, client):
            reset(end) if n % 8 == 2 else end.close()`);

test(`${CONNECTIONS} short connections leave no descriptor or memory behind`, needsPython(), async (t) => {
  const machine = await bridge(t);
  const proc = `/proc/${machine.server.pid}`;
  const sockets = () => fs.readdirSync(`${proc}/fd`).length;
  const memory = () => Number(/VmRSS:\s*(\d+)/.exec(fs.readFileSync(`${proc}/status`, "utf8"))[1]) / 1024;
  const measure = async (count) => {
    await machine.run(churn(count), { timeout: 3_600_000 });
    return { descriptors: sockets(), mebibytes: Math.round(memory()) };
  };

  const idle = sockets();
  // The first fifth lets the compiler and the heap reach their working size.
  const warm = await measure(CONNECTIONS / 5);
  const after = await measure(CONNECTIONS);
  t.diagnostic(JSON.stringify({ idle, warm, after }));
  // The keeper's channel stays, and so do the reactor's descriptors, which are made at their first use.
  await until(
    () => sockets() <= idle + 3,
    () => `${sockets()} descriptors to fall to ${idle}`,
    120_000,
  );
  await until(
    () => memory() <= warm.mebibytes + HEAP_SWING,
    () => `${memory()} MiB to fall to ${warm.mebibytes}`,
    120_000,
  );
  t.diagnostic(JSON.stringify({ settled: { descriptors: sockets(), mebibytes: Math.round(memory()) } }));
  assert.equal(machine.server.child.exitCode, null);
  machine.netns.assertNoTcp();
});
