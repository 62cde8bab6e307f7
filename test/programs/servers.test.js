// Real servers and their clients at real work, each in a namespace whose TCP counter must stay at zero.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { run, until } from "../support/processes.js";
import { startSshd } from "../support/sshd.js";
import { CURL, program } from "./site.js";

program("nginx serves and proxies through a reload under wrk", ["nginx", "wrk", "curl"], async (site) => {
  const { netns, machine, folder, file, output } = site;
  const blob = randomBytes(3 << 20);
  file("www/blob", blob);
  file("www/page", "x".repeat(2000));
  const configure = (generation) =>
    file(
      "nginx.conf",
      `daemon off; worker_processes 3; pid nginx.pid; error_log stderr;
      events {}
      http {
        access_log off; sendfile on; proxy_temp_path temp; client_body_temp_path temp;
        server { listen 8080; root www; location /who { return 200 "${generation} $remote_addr"; } }
        server { listen 8081 reuseport; location / { proxy_pass http://127.0.0.1:8080; } }
      }`,
    );
  const nginx = machine.start(["nginx", "-e", "stderr", "-p", folder, "-c", configure("first")]);
  await netns.waitForPort(8081);
  assert.equal(await output([...CURL, "127.0.0.1:8081/who"]), "first 127.0.0.1");

  const wrk = machine.start(["wrk", "-t1", "-c16", "-d2m", "--timeout", "30s", "http://127.0.0.1:8081/page"]);
  const before = netns.counter("Udp", "InDatagrams");
  await until(() => netns.counter("Udp", "InDatagrams") > before + 1000, "load");
  configure("second");
  nginx.child.kill("SIGHUP");
  await until(async () => /^second/.test(await output([...CURL, "127.0.0.1:8081/who"])), "the reload");
  await output([...CURL, "-o", file("copy"), "127.0.0.1:8081/blob"]);
  assert.ok(fs.readFileSync(file("copy")).equals(blob));

  // Later, as over TCP, the requests that wrk leaves behind may find the upstream's listener closed.
  assert.equal(nginx.stderr, "");
  const { stdout } = await wrk.stop("SIGINT");
  assert.match(stdout, /[1-9]\d+ requests in/);
  // Over TCP too, old workers close idle keep-alive connections, which wrk counts as read or write errors.
  assert.doesNotMatch(stdout, /Non-2xx|connect [1-9]|timeout [1-9]/);
  assert.equal((await nginx.stop("SIGQUIT")).status, 0);
});

program(
  "Redis counts every request of redis-benchmark",
  ["redis-server", "redis-benchmark"],
  async (site) => {
    const { machine, folder, output } = site;
    await machine.start(["redis-server", "--save", "", "--dir", folder]).waitFor(/Ready to accept/);
    await output(["redis-benchmark", "-q", "-n", 10_000, "-c", 50, "-P", 4, "incr", "counter"]);
    await output(["redis-benchmark", "-q", "-n", 500, "-c", 1, "-k", 0, "incr", "counter"]);
    assert.equal(await output(["redis-cli", "get", "counter"]), "10500\n");
    assert.match(
      await output(["redis-cli", "client", "info"]),
      /addr=127\.0\.0\.1:\d+ laddr=127\.0\.0\.1:6379/,
    );
  },
);

program(
  "PostgreSQL keeps its books under pgbench",
  ["/usr/lib/postgresql", "pgbench", "setpriv"],
  async (site) => {
    const { t, machine, folder, file, output } = site;
    const bin = (name) =>
      path.join("/usr/lib/postgresql", fs.readdirSync("/usr/lib/postgresql").at(-1), "bin", name);
    const asPostgres = ["setpriv", "--reuid", "postgres", "--regid", "postgres", "--init-groups"];
    await run(t, ["chown", "postgres", folder]);
    await run(t, [...asPostgres, bin("initdb"), "--no-sync", "-A", "trust", file("data")], { cwd: folder });
    const server = [...asPostgres, bin("postgres"), "-D", file("data"), "-k", "", "-F"];
    const postgres = machine.start(server, { cwd: folder });
    await postgres.waitFor(/ready to accept connections/);
    const env = { PGHOST: "127.0.0.1", PGUSER: "postgres" };
    await output([bin("pgbench"), "-iq"], { env });
    assert.match(await output([bin("pgbench"), "-c", 4, "-t", 100], { env }), /processed: 400\/400/);
    const books = `select count(*), sum(delta) = (select sum(abalance) from pgbench_accounts), inet_client_addr()
    from pgbench_history`;
    assert.equal(await output([bin("psql"), "-Atc", books], { env }), "400|t|127.0.0.1\n");
    assert.equal((await postgres.stop("SIGINT")).status, 0);
  },
);

program("rsync copies a tree through OpenSSH", ["/usr/sbin/sshd", "ssh", "rsync"], async (site) => {
  const { t, machine, file, output } = site;
  for (let i = 0; i < 50; i++) file(`from/${i % 5}/${i}`, randomBytes(i * 4000));
  const ssh = (await startSshd(t, machine, { LANG: "C" })).split(" ");
  await output(["rsync", "-a", "-e", ssh.join(" "), `${file("from")}/`, `127.0.0.1:${file("to")}`]);
  await run(t, ["diff", "-r", file("from"), file("to")]);
  assert.match(await output([...ssh, "127.0.0.1", "echo $SSH_CONNECTION"]), /^127.0.0.1 \d+ 127.0.0.1 22$/m);
});

program("git clones from git daemon", ["git"], async ({ t, netns, machine, folder, file, output }) => {
  const blob = randomBytes(2 << 20);
  file("origin/blob", blob);
  const commit =
    "git init -q && git add . && git -c user.name=test -c user.email=test@example.com commit -qm x";
  await run(t, ["sh", "-c", commit], { cwd: file("origin") });
  machine.start(["git", "daemon", "--export-all", `--base-path=${folder}`]);
  await netns.waitForPort(9418);
  await output(["git", "clone", "-q", "git://localhost/origin", file("clone")]);
  assert.ok(fs.readFileSync(file("clone/blob")).equals(blob));
});

for (const policy of ["rr", "none"]) {
  program(`a Node cluster answers from its workers (scheduling ${policy})`, ["curl"], async (site) => {
    const { machine, file, output } = site;
    const script = `const cluster = require("node:cluster");
      if (cluster.isPrimary) for (let i = 0; i < 2; i++) cluster.fork();
      else require("node:http")
        .createServer((request, response) =>
          response.end([cluster.worker.id, request.socket.remoteAddress, request.url].join(" ") + "\\n"))
        .listen(3000, () => console.log("listening"));`;
    const env = { NODE_CLUSTER_SCHED_POLICY: policy };
    await machine
      .start([process.execPath, file("cluster.cjs", script)], { env })
      .waitFor(/listening\n.*listening/);
    const workers = new Set();
    await until(async () => {
      const answers = await output([
        ...CURL,
        "-Z",
        "--parallel-immediate",
        "-HConnection: close",
        "127.0.0.1:3000/[1-40]",
      ]);
      const rows = answers
        .trim()
        .split("\n")
        .map((line) => line.split(" "));
      assert.equal(new Set(rows.map(([, , url]) => url)).size, 40);
      assert.ok(rows.every(([, address]) => address === "::ffff:127.0.0.1"));
      for (const [worker] of rows) workers.add(worker);
      return workers.size === 2;
    }, "answers from both workers");
  });
}
