// Two handshakes joined back to back, with no QUIC between them and a hook on every message.
import assert from "node:assert/strict";
import { Level } from "#src/tls/handshake";
import { Alert, alertName } from "#src/tls/index";
import { tlsPair } from "../support/certificates.js";

/** So that tests can find and alter the Certificate message. */
const PLAIN = { certificateCompression: [] };

export class Side {
  outbox = [];
  sent = [];
  secrets = {};
  complete = false;

  constructor(role, factory, overrides) {
    this.role = role;
    this.handshake = factory({
      wallClock: Date.now,
      sendCrypto: (level, bytes) => {
        this.outbox.push({ level, bytes: Buffer.from(bytes) });
        this.sent.push(this.outbox.at(-1));
      },
      installSecret: (level, use, _suite, secret) => {
        this.secrets[`${Level[level]} ${use}`] = Buffer.from(secret).toString("hex");
      },
      localTransportParameters: () => Buffer.from(`${role} parameters`),
      receiveTransportParameters: (bytes) => {
        this.parameters = Buffer.from(bytes).toString();
      },
      ticketContext: () => Buffer.from(`${role} context`),
      allowsResumption: () => true,
      allowsEarlyData: () => true,
      earlyDataAnswered: (accepted) => {
        this.earlyDataAccepted = accepted;
      },
      handshakeComplete: () => {
        this.complete = true;
      },
      resume: (step) => {
        this.attempt(step);
        this.onResume();
      },
      ...overrides,
    });
    this.summary = this.handshake.summary;
  }

  attempt(step) {
    if (this.error) return;
    try {
      step();
    } catch (error) {
      this.error = error;
      this.handshake.abandon();
    }
  }

  receive(level, bytes) {
    this.attempt(() => this.handshake.receive(level, bytes));
  }
}

/**
 * Runs a handshake as far as it goes without waiting; it goes on by itself after a signature, and `settled`
 * resolves at its end. `client` and `server` are TLS options, and `clientHost` and `serverHost` replace host
 * methods. `tamper({ from, level, bytes })` may return other bytes, or a list of `{ level, bytes }`.
 */
export function exchange({
  client: clientOptions,
  server: serverOptions,
  clientHost,
  serverHost,
  tamper,
} = {}) {
  const tickets = [];
  const factories = tlsPair({
    client: {
      ...PLAIN,
      groups: ["x25519", "p256"],
      onTicket: (ticket) => tickets.push(ticket),
      ...clientOptions,
    },
    server: { ...PLAIN, ...serverOptions },
  });
  const client = new Side("client", factories.client, clientHost);
  const server = new Side("server", factories.server, serverHost);
  let settle;
  const settled = new Promise((resolve) => {
    settle = resolve;
  });

  function deliver(from, to) {
    for (const message of from.outbox.splice(0)) {
      const changed = tamper?.({ from: from.role, level: message.level, bytes: Buffer.from(message.bytes) });
      const pieces = Array.isArray(changed) ? changed : [{ ...message, bytes: changed ?? message.bytes }];
      for (const { level, bytes } of pieces) to.receive(level, bytes);
    }
  }
  function pump() {
    while (client.outbox.length + server.outbox.length > 0) {
      deliver(client, server);
      deliver(server, client);
    }
    if (client.error || server.error || server.complete) settle();
  }
  client.onResume = pump;
  server.onResume = pump;
  client.handshake.start();
  pump();
  return { client, server, tickets, settled };
}

export function assertConnected({ client, server }) {
  assert.ifError(client.error ?? server.error);
  assert.ok(client.complete && server.complete);
  assert.equal(client.secrets["Application seal"], server.secrets["Application open"]);
  assert.equal(client.secrets["Application open"], server.secrets["Application seal"]);
  assert.notEqual(client.secrets["Application seal"], client.secrets["Application open"]);
}

/** That side failed with this alert, and can open no 1-RTT packet. */
export function assertRefused(side, alert, message = /./) {
  assert.ok(side.error, `the ${side.role} did not refuse`);
  assert.equal(alertName(side.error.alert), alertName(Alert[alert]), side.error.stack);
  assert.match(side.error.message, message);
  assert.equal(side.complete, false);
  assert.equal(side.secrets["Application open"], undefined);
}

/** A `tamper` for the messages of one type from one side. */
export const onMessage = (sender, type, change) => (message) =>
  message.from === sender && message.bytes[0] === type ? change(message.bytes, message.level) : undefined;

export function flipLastByte(bytes) {
  bytes[bytes.length - 1] ^= 1;
  return bytes;
}
