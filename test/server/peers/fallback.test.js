import assert from "node:assert/strict";
import dgram from "node:dgram";
import { once } from "node:events";
import fs from "node:fs";
import { test } from "node:test";
import { diagnoseClose, diagnoseRefusal, diagnoseSocket } from "#server/peers/failures";
import { QuicError } from "#src/quic/errors";
import { dial, LOOPBACK, listen, openHub, saved, trust } from "../../support/hubs.js";
import { atEnd, until } from "../../support/processes.js";

async function strangers(t) {
  const [server, client] = [await openHub(t), await openHub(t)];
  return { server, client, ...listen(server) };
}

async function silentPort(t, port = 0) {
  const socket = dgram.createSocket("udp4").bind(port, LOOPBACK);
  await once(socket, "listening");
  atEnd(t, () => socket.close());
  return { host: LOOPBACK, port: socket.address().port };
}

test("fallback is permitted when QUIC is absent, and silence is remembered", async (t) => {
  const client = await openHub(t, { handshakeTimeout: "300ms" });
  const verdict = async (remote, fallback = true) => {
    const { failure } = await dial(client, remote, { fallback });
    return [failure.kind, failure.useTcp];
  };
  const gone = listen(client);
  gone.close();
  assert.deepEqual(await verdict(gone.address), ["port-closed", true]);
  assert.deepEqual(await verdict(gone.address, false), ["port-closed", false]);
  const silent = await silentPort(t);
  assert.deepEqual(await verdict(silent), ["no-answer", true]);
  const remembered = verdict(silent);
  assert.ok(
    [...client.connections.all].every((peer) => peer.retired),
    "no new connection is tried",
  );
  assert.deepEqual(await remembered, ["no-answer", true]);
  assert.equal(client.lines[0].msg, "falling back to TCP");
  await trust(client, client);
  assert.deepEqual(await verdict(gone.address), ["port-closed", false]);
  assert.deepEqual(await verdict(silent), ["no-answer", false]);
});

test("fallback never follows failed authentication, even if the port closes next", async (t) => {
  const { server, client, address } = await strangers(t);
  assert.equal((await dial(client, address, { fallback: true })).failure.useTcp, false);
  server.close();
  const { failure } = await dial(client, address, { fallback: true });
  assert.deepEqual([failure.kind, failure.useTcp], ["port-closed", false]);
});

const SIGNERS = {
  fails: () => Promise.reject(new Error("it is locked")),
  hangs: () => new Promise(() => {}),
};
for (const side of ["client", "server"]) {
  for (const [how, sign] of Object.entries(SIGNERS)) {
    test(`there is no fallback when the ${side}'s signer ${how}`, async (t) => {
      const server = await openHub(t, { handshakeTimeout: "5s" });
      const client = await openHub(t, { handshakeTimeout: "1500ms" }, server.home);
      ({ client, server })[side].security.credentials.signer.sign = sign;
      const { address } = listen(server);
      // The second dial joins the first one's handshake, or meets what was remembered of it.
      const first = dial(client, address, { fallback: true });
      await new Promise((resolve) => setTimeout(resolve, 200));
      for (const { failure } of await Promise.all([first, dial(client, address, { fallback: true })])) {
        assert.equal(failure.useTcp, false);
        assert.match(failure.mend, /signer/);
      }
    });
  }
}

test("a dial that joins a handshake which has stalled does not take that for silence", async (t) => {
  const server = await openHub(t);
  const client = await openHub(t, {}, server.home);
  server.security.credentials.signer.sign = SIGNERS.hangs;
  const request = { remote: listen(server).address, local: { host: "0.0.0.0", port: 1 }, fallback: true };
  const failures = [];
  const start = () => client.dial(request, { onFailed: (failure) => failures.push(failure) });
  const first = start();
  await until(() => [...client.connections.all][0].connection.stats().packetsReceived > 0, "the answer");
  const second = start();
  first.cancel();
  second.remind();
  assert.deepEqual(failures, []);
  client.transport = { ...client.transport, handshakeTimeout: 0 };
  second.remind();
  assert.deepEqual(
    failures.map(({ kind, useTcp }) => [kind, useTcp]),
    [["no-answer", false]],
  );
});

test("of all the ways in which a dial can end, only those on the list show QUIC absent", async (t) => {
  const { identity } = (await openHub(t)).security;
  const remote = { host: LOOPBACK, port: 1 };
  const kinds = ["local", "peer", "fault", "timeout", "reset", "refused", "unreachable", "version"];
  const absences = (heard) =>
    kinds.flatMap((kind) => {
      const codes = ["peer", "fault"].includes(kind) ? Array.from({ length: 0x200 }, (_, code) => code) : [0];
      return codes
        .filter((code) => diagnoseClose(new QuicError(kind, "", { code }), remote, identity, heard).absence)
        .map((code) => `${kind} ${code.toString(16)}`);
    });
  assert.deepEqual(absences(false), ["peer 178", "fault 178", "timeout 0", "refused 0", "version 0"]);
  assert.deepEqual(absences(true), ["peer 178", "fault 178", "version 0"]);
  assert.deepEqual(
    [0, 1, 2, 3, 4, 5].filter((code) => diagnoseRefusal(code, remote).absence),
    [2, 3, 4],
  );
  for (const code of ["EMFILE", "ENOMEM", "ENETUNREACH"]) {
    assert.equal(diagnoseSocket(Object.assign(new Error(code), { code }), remote).absence, undefined);
  }
});

test("a shared key's address, or a damaged trust file, stops a fallback, and the failure says so", async (t) => {
  const keyed = await openHub(t, { psk: saved(t, `office ${"a".repeat(64)} ${LOOPBACK}`) });
  const damaged = await openHub(t);
  fs.writeFileSync(damaged.home.trust, "nonsense\n");
  for (const client of [keyed, damaged]) {
    const gone = listen(client);
    gone.close();
    const { failure } = await dial(client, gone.address, { fallback: true });
    assert.deepEqual([failure.kind, failure.useTcp], ["port-closed", false]);
    assert.match(failure.cause, /no fallback to TCP, as /);
  }
});

test("a listener whose host cannot take the connection is not absent", async (t) => {
  const hub = await openHub(t);
  for (const overloaded of [false, true]) {
    const { address } = listen(hub, {}, (incoming) => incoming.refuse(overloaded));
    const { failure } = await dial(hub, address, { fallback: true });
    assert.equal(failure.useTcp, !overloaded);
    assert.match(failure.cause, overloaded ? /cannot take the connection/ : /no program accepts/);
  }
});
