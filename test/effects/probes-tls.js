// The effect of each option of TLS, on two handshakes that are joined back to back.
import { opensslEngine } from "#src/crypto/openssl";
import { alertName, ticketKeeper } from "#src/tls/index";
import { MessageType } from "#src/tls/messages";
import { selfSigned } from "../support/certificates.js";
import { exchange } from "../tls/exchange.js";

const other = selfSigned({ names: Array.from({ length: 20 }, (_, index) => `host-${index}.example.com`) });
const psks = [{ identity: Buffer.from("name"), key: Buffer.alloc(32, 1) }];
const tickets = ticketKeeper();

const ofClient = (look, server) => (client) => look(exchange({ client, server }));
const ofServer = (look, client) => (server) => look(exchange({ client, server }));
const summary = (name) => (run) => run.server.summary[name];
const outcome = ({ client, server }) =>
  (client.error ?? server.error) ? alertName((client.error ?? server.error).alert) : "connected";
const showedOther = (side) => (run) =>
  other.chain[0].equals(run[side].summary.peerCertificates[0] ?? Buffer.alloc(0));
/** For an option that is a callback: how often it is called. */
const calls = (name, server) => (options) => {
  let count = 0;
  exchange({ client: options[name] ? { [name]: () => void count++ } : {}, server });
  return count;
};
const secondVisit = (client, server, later = server) =>
  exchange({ client: { ...client, ticket: exchange({ server }).tickets[0] }, server: later });
const withKeepers = (look) => (options) =>
  look({ tickets: ticketKeeper(options) }, { tickets: ticketKeeper(options) });
const failing = (method) => ({
  ...opensslEngine,
  [method]: () => {
    throw new Error("ours");
  },
});
const usesOurs = ({ client, server }) => (client.error ?? server.error)?.message === "ours";

export const TLS_PROBES = {
  "CommonTlsOptions.crypto": [failing("keyAgreement"), ofServer(usesOurs), false, true],
  "CommonTlsOptions.suites": [
    ["aes-256-gcm"],
    ofClient((run) => summary("suite")(run).aead),
    "aes-128-gcm",
    "aes-256-gcm",
  ],
  "CommonTlsOptions.groups": [["p521"], ofClient(summary("group")), "x25519", "p521"],
  "CommonTlsOptions.certificateCompression": [
    ["zlib"],
    (options) => {
      const run = exchange({
        client: { ...options, verify: other.pin },
        server: { ...options, credentials: other.credentials },
      });
      return run.server.sent.some(({ bytes }) => bytes[0] === MessageType.CompressedCertificate);
    },
    false,
    true,
  ],
  "CommonTlsOptions.keyLog": [true, calls("keyLog"), 0, 4],

  "ClientTlsOptions.alpn": [
    ["second"],
    ofClient(summary("alpn"), { alpn: ["test", "second"] }),
    "test",
    "second",
  ],
  "ClientTlsOptions.serverName": ["example.com", ofClient(summary("serverName")), "localhost", "example.com"],
  "ClientTlsOptions.verify": [other.pin, ofClient((run) => outcome(run) === "connected"), true, false],
  "ClientTlsOptions.beforeVerify": [true, calls("beforeVerify"), 0, 1],
  "ClientTlsOptions.credentials": [
    other.credentials,
    ofClient(showedOther("server"), { clientAuth: { verify: other.pin } }),
    false,
    true,
  ],
  "ClientTlsOptions.psks": [
    psks,
    ofClient((run) => `${summary("pskIdentity")(run)}`, { psks }),
    "undefined",
    "name",
  ],
  "ClientTlsOptions.ticket": [
    exchange({ server: { tickets } }).tickets[0],
    ofClient(summary("resumed"), { tickets }),
    false,
    true,
  ],
  "ClientTlsOptions.onTicket": [true, calls("onTicket", { tickets }), 0, 1],
  "ClientTlsOptions.earlyData": [
    true,
    (client) => summary("earlyData")(secondVisit(client, { tickets, earlyData: true })),
    false,
    true,
  ],

  "ServerPolicy.alpn": [
    ["second"],
    ofServer(summary("alpn"), { alpn: ["test", "second"] }),
    "test",
    "second",
  ],
  "ServerPolicy.credentials": [
    other.credentials,
    ofServer(showedOther("client"), { verify: () => {} }),
    false,
    true,
  ],
  "ServerPolicy.clientAuth": [{ verify: other.pin }, ofServer(outcome), "connected", "certificate_required"],
  "ServerPolicy.psks": [
    psks,
    ofServer((run) => `${summary("pskIdentity")(run)}`, { psks }),
    "undefined",
    "name",
  ],
  "ServerPolicy.earlyData": [
    true,
    (server) => summary("earlyData")(secondVisit({ earlyData: true }, { ...server, tickets })),
    false,
    true,
  ],
  "ClientAuth.required": [
    false,
    (auth) => outcome(exchange({ server: { clientAuth: { verify: other.pin, ...auth } } })),
    "certificate_required",
    "connected",
  ],
  "ClientAuth.verify": [
    selfSigned().pin,
    (auth) =>
      exchange({ client: other, server: { clientAuth: { verify: other.pin, ...auth } } }).server.complete,
    true,
    false,
  ],
  "ServerTlsOptions.tickets": [tickets, ofServer((run) => run.tickets.length), 0, 1],
  "ServerTlsOptions.select": [() => undefined, ofServer(outcome), "connected", "no_application_protocol"],
  "ServerTlsOptions.clientAuth": [
    { verify: other.pin },
    (server) =>
      outcome(
        exchange({
          client: { verify: other.pin },
          server: { ...server, select: () => ({ alpn: ["test"], credentials: other.credentials }) },
        }),
      ),
    "connected",
    "certificate_required",
  ],

  "TicketKeeperOptions.secrets": [
    [Buffer.alloc(32, 2)],
    withKeepers((first, second) => summary("resumed")(secondVisit({}, first, second))),
    false,
    true,
  ],
  "TicketKeeperOptions.lifetime": [
    60_000,
    withKeepers((server) => {
      let minutes;
      exchange({
        server,
        client: { onTicket: (_, expires) => (minutes = Math.round((expires - Date.now()) / 60_000)) },
      });
      return minutes;
    }),
    2880,
    1,
  ],
  "TicketKeeperOptions.crypto": [
    failing("seal"),
    withKeepers((server) => usesOurs(exchange({ server }))),
    false,
    true,
  ],
};
