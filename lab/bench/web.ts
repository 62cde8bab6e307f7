// nginx under wrk, through the bridge and through ssh -L.
import fs from "node:fs";
import path from "node:path";
import { LabError } from "../error.js";
import { PATIENCE_SECONDS } from "../testbed/load.js";
import type { Testbed } from "../testbed/testbed.js";
import { atLeast, compare, type Part, type Row, row } from "./part.js";
import { LOOPBACK, type Route, sshRoute, withBridge } from "./routes.js";

const CONNECTIONS = 50;

/** The command for an nginx that stays in the foreground, and keeps its files in `folder`. */
export function nginxCommand(folder: string, http: string): string[] {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (kind) => `${kind}_temp_path ${folder};`,
  );
  const settings = `daemon off; master_process off; pid ${folder}/pid; user root root;
    events { worker_connections 2048; }
    http { ${temporary.join(" ")} sendfile on; keepalive_requests 1000000000; ${http} }`;
  fs.writeFileSync(path.join(folder, "nginx.conf"), settings);
  return ["nginx", "-e", "stderr", "-c", path.join(folder, "nginx.conf")];
}

async function startNginx(route: Route, testbed: Testbed): Promise<void> {
  const folder = fs.mkdtempSync(path.join(testbed.folder, "nginx-"));
  const site = `access_log off; server { listen ${LOOPBACK}:${route.farPort}; return 200 "hello"; }`;
  // It writes that file once it listens.
  await route.far.start(nginxCommand(folder, site)).ready(() => fs.existsSync(`${folder}/pid`));
}

/** Requests a second. wrk takes only whole seconds. */
async function wrk(route: Route, seconds: number, flags: string[]): Promise<number> {
  const load = ["-t1", `-c${CONNECTIONS}`, `-d${Math.ceil(seconds)}`, ...flags];
  const client = route.near.start(["wrk", ...load, `http://${LOOPBACK}:${route.nearPort}/`]);
  const { stdout } = await client.finish({ seconds: seconds + PATIENCE_SECONDS });
  const rate = /^Requests\/sec: +([\d.]+)/m.exec(stdout)?.[1];
  if (!rate || /Non-2xx|connect [1-9]/.test(stdout)) throw new LabError(`wrk: ${stdout}`);
  return Number(rate);
}

export const web: Part = {
  summary: "nginx under wrk, with and without keep-alive, against ssh -L",
  rounds: 5,
  seconds: 2,
  run: (plan) =>
    withBridge(plan, async (bridge, testbed) => {
      const ssh = await sshRoute(testbed);
      for (const route of [bridge, ssh]) await startNginx(route, testbed);
      const measure = async (name: string, flags: string[], bound: number): Promise<Row> => {
        const found = await compare(plan, {
          quicify: (seconds) => wrk(bridge, seconds, flags),
          "ssh -L": (seconds) => wrk(ssh, seconds, flags),
        });
        return row(
          `nginx under wrk, ${name}`,
          "requests a second",
          found.quicify,
          found["ssh -L"],
          atLeast(bound),
        );
      };
      return [
        await measure("keep-alive", [], 1.3),
        await measure("Connection: close", ["-H", "Connection: close"], 1),
      ];
    }),
};
