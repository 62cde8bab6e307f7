// The independent stacks, behind one interface.
//
// `serve(t, options)` resolves to a port. `fetch(t, address, options)` resolves once the peer's client has
// received `content` intact on each of its streams, on each of its connections in turn. The options are those
// of cases.js. `lacks` names the cases that a peer cannot take part in, by its role.
import assert from "node:assert/strict";
import dgram from "node:dgram";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { formatAddress } from "#src/quic/address";
import { writeIdentity } from "../../support/certificates.js";
import { run, start, tempFolder, until } from "../../support/processes.js";
import { QUIC_GO, quicGoPeer, quicGoServer } from "../../support/quic-go.js";
import { FILE, HTTP3 } from "./http3.js";
import { ECHO } from "./ours.js";

const TIMEOUT = 240_000;

export const quicGo = {
  name: "quic-go",
  needs: QUIC_GO,
  protocol: ECHO,
  lacks: {
    client: ["connectionmigration", "clientmigration"],
    server: ["connectionmigration", "clientmigration", "rebind-port", "rebind-addr"],
  },

  serve(t, { identity, host, retry, authority, serverOnlyP256 }) {
    const flags = [`-retry=${Boolean(retry)}`, `-only-p256=${Boolean(serverOnlyP256)}`];
    if (authority) flags.push("-ca", writeIdentity(t, authority).certFile);
    return quicGoServer(t, identity, { host, flags });
  },

  async fetch(t, address, options) {
    const { content, streams, connections, resume, early, authority, identity, otherVersion } = options;
    const flags = ["-size", content.length, "-streams", streams, "-connections", connections];
    flags.push(`-resume=${Boolean(resume)}`, `-early=${Boolean(early)}`, `-draft=${Boolean(otherVersion)}`);
    if (authority) {
      const { certFile, keyFile } = writeIdentity(t, identity);
      flags.push("-ca", writeIdentity(t, authority).certFile, "-cert", certFile, "-key", keyFile);
    }
    await run(t, [await quicGoPeer(t), "-connect", formatAddress(address), ...flags], { timeout: TIMEOUT });
  },
};

/** A port that was free a moment ago. */
export async function freePort(host) {
  const socket = dgram.createSocket(host.includes(":") ? "udp6" : "udp4").bind(0, host);
  await once(socket, "listening");
  const { port } = socket.address();
  await once(socket.close(), "close");
  return port;
}

/** gtlsserver does not say which port it got. */
function udpPortsOf(pid) {
  const folder = `/proc/${pid}/fd`;
  const inodes = fs
    .readdirSync(folder)
    .map((fd) => fs.statSync(`${folder}/${fd}`, { throwIfNoEntry: false })?.ino);
  const rows = ["udp", "udp6"].flatMap((table) => fs.readFileSync(`/proc/net/${table}`, "utf8").split("\n"));
  const own = rows
    .map((line) => line.trim().split(/\s+/))
    .filter((cells) => inodes.includes(Number(cells[9])));
  return own.map((cells) => Number.parseInt(cells[1].split(":")[1], 16));
}

const GTLS_SERVER = "/usr/sbin/gtlsserver";
const GTLS_FLAGS = ["--quiet", "--timeout=120s", "--handshake-timeout=120s"];
const rttFlags = ({ initialRtt }) => (initialRtt ? [`--initial-rtt=${initialRtt}ms`] : []);

export const ngtcp2 = {
  name: "ngtcp2",
  needs: ["gtlsclient", GTLS_SERVER],
  protocol: HTTP3,
  lacks: { client: [], server: [] },

  async serve(t, options) {
    const { identity, host = "127.0.0.1", content, retry, authority, preferredHost } = options;
    const { certFile, keyFile } = writeIdentity(t, identity);
    const folder = tempFolder(t);
    fs.writeFileSync(path.join(folder, FILE), content);
    const flags = [...GTLS_FLAGS, ...rttFlags(options), `--htdocs=${folder}`];
    if (retry) flags.push("--validate-addr");
    if (authority) flags.push("--verify-client");
    if (options.serverOnlyP256) flags.push("--groups=-GROUP-ALL:+GROUP-SECP256R1");
    const preferredPort = preferredHost && (await freePort(preferredHost));
    if (preferredHost) flags.push(`--preferred-ipv4-addr=${preferredHost}:${preferredPort}`);
    const server = start(t, [GTLS_SERVER, ...flags, host, 0, keyFile, certFile]);
    await server.waitFor(/Using document root/);
    return until(() => udpPortsOf(server.pid).find((port) => port !== preferredPort), server.describe);
  },

  async fetch(t, { host, port }, options) {
    const { content, streams, connections, resume, early, authority, identity, migrate } = options;
    const state = tempFolder(t);
    const flags = [...GTLS_FLAGS, ...rttFlags(options), "--exit-on-all-streams-close"];
    if (resume || early) flags.push(`--session-file=${state}/session`, `--tp-file=${state}/parameters`);
    if (!early) flags.push("--disable-early-data");
    if (options.otherVersion) flags.push("--version=0x1a2a3a4a", "--preferred-versions=v1");
    // Otherwise the file can be there before the path to the preferred address is validated.
    if (options.preferredHost) flags.push("--delay-stream=200ms");
    if (migrate) flags.push("--change-local-addr=100ms");
    if (authority) {
      const { certFile, keyFile } = writeIdentity(t, identity);
      flags.push(`--cert=${certFile}`, `--key=${keyFile}`);
    }
    const names = Array.from({ length: streams }, (_, index) => `${FILE}${index}`);
    const uris = names.map((name) => `https://localhost/${name}`);
    for (let count = 0; count < connections; count++) {
      const folder = tempFolder(t);
      const argv = ["gtlsclient", ...flags, `--download=${folder}`, host, port, ...uris];
      const { stderr } = await run(t, argv, { timeout: TIMEOUT });
      for (const name of names) {
        const file = path.join(folder, name);
        assert.ok(fs.existsSync(file) && content.equals(fs.readFileSync(file)), `${name} differs\n${stderr}`);
      }
    }
  },
};
