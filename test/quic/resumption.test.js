// What carries over from one connection to the next: tickets, tokens and 0-RTT (RFC 9001, RFC 9369 section 5).
import assert from "node:assert/strict";
import { test } from "node:test";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { ticketKeeper } from "#src/tls/index";
import { ScriptedPeer } from "./support/scripted-peer.js";
import { Simulator } from "./support/simulator.js";

function visited(versions) {
  const options = {
    tls: { tickets: ticketKeeper(), earlyData: true },
    secret: Buffer.alloc(32, 1),
    retry: "always",
  };
  const sim = new Simulator().listen({ ...options, settings: { versions } });
  const { tickets, tokens, trace } = sim.establish().client;
  const restart = (later) => sim.listen({ ...options, settings: { versions: later } });
  return {
    sim,
    restart,
    ticket: tickets[0],
    token: tokens[0],
    onWire: trace.frames("server", "NEW_TOKEN")[0].token,
  };
}

function revisit(sim, { ticket, ...options }) {
  const { client } = sim.establish({ tls: { ticket, earlyData: true }, ...options });
  const [first] = client.trace.packets("client", "initial");
  const { resumed, earlyData } = client.connection.handshake.summary;
  const offered = client.trace
    .frames("client", "CRYPTO")
    .filter(({ packet }) => packet.version === first.version);
  const ticketSent =
    ticket !== undefined && Buffer.concat(offered.map(({ data }) => data)).includes(ticket.subarray(-16));
  return {
    version: first.version,
    tokenSent: first.token.length > 0,
    ticketSent,
    resumed,
    earlyData,
    retried: client.stats.retried,
  };
}

const FULL = { tokenSent: false, ticketSent: false, resumed: false, earlyData: false, retried: true };
const FAST = { tokenSent: true, ticketSent: true, resumed: true, earlyData: true, retried: false };

test("a client that was moved to version 2 comes back in it, with its ticket and token", () => {
  const { sim, ticket, token } = visited([VERSION_2, VERSION_1]);
  assert.deepEqual(revisit(sim, { ticket, token }), { version: VERSION_2, ...FAST });
  assert.deepEqual(revisit(sim, { token }), { ...FULL, version: VERSION_2, tokenSent: true, retried: false });
  assert.equal(revisit(sim, { ticket }).resumed, true);
});

test("neither goes out in another version than its own", () => {
  const two = visited([VERSION_2, VERSION_1]);
  for (const settings of [{ firstVersion: VERSION_1 }, { versions: [VERSION_1] }])
    assert.deepEqual(revisit(two.sim, { ticket: two.ticket, token: two.token, settings }), {
      version: VERSION_1,
      ...FULL,
    });
  const { sim, ticket, token } = visited([VERSION_1, VERSION_2]);
  assert.deepEqual(revisit(sim, { ticket, token, settings: { firstVersion: VERSION_2 } }), {
    version: VERSION_2,
    ...FULL,
  });
  const mixed = revisit(sim, { ticket, token: two.token });
  assert.deepEqual([mixed.version, mixed.tokenSent, mixed.resumed], [VERSION_1, false, true]);
});

test("a server that has given up the ticket's version is still reached, with a full handshake", () => {
  for (const later of [[VERSION_1], [VERSION_1, VERSION_2]]) {
    const { sim, restart, ticket, token } = visited([VERSION_2, VERSION_1]);
    restart(later);
    const client = sim.connect({ tls: { ticket, earlyData: true }, token });
    sim.finish(client.request(5000));
    assert.deepEqual(
      [client.connection.version, client.connection.handshake.summary.resumed],
      [VERSION_1, false],
    );
  }
});

test("a token that was kept as the server's bytes alone still spares the Retry", () => {
  const { sim, ticket, onWire } = visited([VERSION_1]);
  assert.deepEqual(revisit(sim, { ticket, token: onWire }), { version: VERSION_1, ...FAST });
});

test("a server that acknowledges 0-RTT which it refused is closed", () => {
  const { sim, ticket } = visited([VERSION_1]);
  const client = sim.listen().connect({ tls: { ticket, earlyData: true } });
  sim.finish(client.request(1));
  const [{ number }] = client.trace.packets("client", "0rtt");
  const peer = new ScriptedPeer(sim, client, "server");
  peer.send({ type: "ACK", ack: { ranges: [[number, number]] } });
  assert.match(client.error.message, /0-RTT that it had refused/);
});

test("a server reads late 0-RTT for three probe timeouts, and no longer, however quiet the connection", () => {
  const arrives = (lateness) => {
    const { sim, ticket, token } = visited([VERSION_1]);
    const client = sim.connect({ tls: { ticket, earlyData: true }, token });
    sim.run(0);
    sim.up.down = true;
    client.connection.sendDatagram(Buffer.from("late"));
    sim.run(1);
    sim.up.down = false;
    const { bytes, from } = client.trace.datagrams.at(-1);
    sim.until(() => sim.accepted[1]?.confirmed);
    sim.run(lateness * sim.accepted[1].stats.probeTimeout);
    sim.inject(bytes, from);
    sim.run(100);
    return sim.accepted[1].datagrams.length === 1;
  };
  assert.deepEqual([1, 3.5, 1000].map(arrives), [true, false, false]);
});
