// HTTP/3 before one nginx: quicify against Caddy, under ngtcp2's client.
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { LabError } from "../error.js";
import { identityFile, makeIdentity, startQuicify } from "../testbed/bridge.js";
import { PATIENCE_SECONDS } from "../testbed/load.js";
import { type Host, Testbed } from "../testbed/testbed.js";
import { atLeast, compare, type Part, row } from "./part.js";
import { LOOPBACK } from "./routes.js";
import { nginxCommand } from "./web.js";

const [NGINX_PORT, OUR_PORT, CADDY_PORT] = [5001, 5002, 5003];
const SMALL_BYTES = 1024;
/** The work in a sample is fixed: this much for each second of the plan. */
const REQUESTS = 5000;
const LARGE_BYTES = 200e6;
/** Windows with which the client holds neither server back. */
const CLIENT = [
  "gtlsclient",
  "--quiet",
  "--exit-on-all-streams-close",
  "--max-data=64M",
  "--max-stream-data-bidi-local=32M",
];

function startNginx(host: Host, folder: string): Promise<unknown> {
  const site = `log_format sizes $body_bytes_sent; access_log ${folder}/sizes sizes buffer=64k flush=20ms;
    server { listen ${LOOPBACK}:${NGINX_PORT}; root ${folder}; }`;
  return host.start(nginxCommand(folder, site)).ready(() => host.listensOn(NGINX_PORT));
}

/** By default Caddy would keep too few connections to nginx, and spend its time on new ones. */
function startCaddy(host: Host, folder: string): Promise<unknown> {
  const identity = identityFile(host.testbed);
  const settings = `{
    admin off
    auto_https off
    default_sni localhost
  }
  https://:${CADDY_PORT} {
    bind ${LOOPBACK}
    tls ${identity} ${identity}
    reverse_proxy ${LOOPBACK}:${NGINX_PORT} {
      transport http {
        keepalive_idle_conns_per_host 256
      }
    }
  }`;
  fs.writeFileSync(path.join(folder, "Caddyfile"), settings);
  const env = { HOME: folder, XDG_CONFIG_HOME: folder, XDG_DATA_HOME: folder };
  return host
    .start(["caddy", "run", "--config", path.join(folder, "Caddyfile")], env)
    .ready(() => host.listensOn(CADDY_PORT));
}

/** Seconds for `count` requests on one connection. The client succeeds whatever it gets, so nginx's log is checked. */
async function timeRequests(
  host: Host,
  folder: string,
  port: number,
  bytes: number,
  count: number,
): Promise<number> {
  const [file, log] = [path.join(folder, "file"), path.join(folder, "sizes")];
  fs.writeFileSync(file, "");
  fs.truncateSync(file, bytes);
  fs.writeFileSync(log, "");
  const start = performance.now();
  await host
    .start([...CLIENT, `--nstreams=${count}`, LOOPBACK, `${port}`, `https://localhost:${port}/file`])
    .finish({ seconds: 10 * PATIENCE_SECONDS });
  const seconds = (performance.now() - start) / 1000;
  const served = (): number =>
    fs
      .readFileSync(log, "latin1")
      .split("\n")
      .filter((size) => size === `${bytes}`).length;
  for (let tries = 0; served() < count; tries++) {
    if (tries === 100)
      throw new LabError(`nginx served ${served()} of the ${count} requests to port ${port}`);
    await sleep(20);
  }
  return seconds;
}

export const http3: Part = {
  summary: "HTTP/3 before nginx: small requests and one download, against Caddy",
  rounds: 5,
  seconds: 2,
  run: (plan) =>
    Testbed.with(async (testbed) => {
      const host = await testbed.addHost("loopback");
      const folder = fs.mkdtempSync(path.join(testbed.folder, "web-"));
      await makeIdentity(host);
      await startNginx(host, folder);
      await startCaddy(host, folder);
      const forward = [
        "forward",
        "from-quic",
        "--allow-anyone",
        "--http3",
        `${LOOPBACK}:${OUR_PORT}`,
        `${NGINX_PORT}`,
      ];
      await startQuicify(host, forward, plan.bridge).ready(() => host.listensOn(OUR_PORT));

      const small = (port: number) => async (seconds: number) => {
        const count = Math.ceil(REQUESTS * seconds);
        return count / (await timeRequests(host, folder, port, SMALL_BYTES, count));
      };
      const large = (port: number) => async (seconds: number) => {
        const bytes = Math.ceil(LARGE_BYTES * seconds);
        return (8 * bytes) / 1e9 / (await timeRequests(host, folder, port, bytes, 1));
      };
      const requests = await compare(plan, { quicify: small(OUR_PORT), Caddy: small(CADDY_PORT) });
      const download = await compare(plan, { quicify: large(OUR_PORT), Caddy: large(CADDY_PORT) });
      return [
        row("HTTP/3 requests for 1 KiB", "a second", requests.quicify, requests.Caddy, atLeast(1)),
        row("HTTP/3 download", "Gbit/s", download.quicify, download.Caddy, atLeast(1)),
      ];
    }),
};
