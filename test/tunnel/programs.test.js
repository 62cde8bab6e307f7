// Real programs between two hosts whose UDP does not work.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { link, namespace, needsNamespaces } from "../support/netns.js";
import { host, run, tempFolder, until } from "../support/processes.js";
import { ALSO, FALLBACK, FAR, firewall, NEAR, statusOf, twoHosts } from "./support.js";

const SECRET = "nobody-on-the-path-reads-this";
const DROP_UDP = "meta l4proto udp drop";
const CURL = ["curl", "-sSf", "--noproxy", "*"];
const ECHO = (port) => ["socat", `tcp-listen:${port},fork`, "pipe"];
const withFlags = (...flags) => ({ flags: flags.flatMap((one) => one.flags ?? one) });

async function serveSecret(t, far, port, options) {
  const folder = tempFolder(t);
  fs.writeFileSync(path.join(folder, "page"), SECRET);
  const server = far.start(["python3", "-m", "http.server", port], { cwd: folder, ...options });
  await far.netns.waitForPort(port);
  return server;
}

async function startPostgres(t, far) {
  const folder = tempFolder(t);
  const bin = (name) =>
    path.join("/usr/lib/postgresql", fs.readdirSync("/usr/lib/postgresql").at(-1), "bin", name);
  const asPostgres = ["setpriv", "--reuid", "postgres", "--regid", "postgres", "--init-groups"];
  await run(t, ["chown", "postgres", folder]);
  await run(t, [...asPostgres, bin("initdb"), "--no-sync", "-A", "trust", "data"], { cwd: folder });
  fs.appendFileSync(path.join(folder, "data/pg_hba.conf"), `host all all ${NEAR}/32 trust\n`);
  const server = [...asPostgres, bin("postgres"), "-D", "data", "-k", "", "-F", "-h", FAR];
  const postgres = far.start(server, { cwd: folder, ...ALSO });
  await postgres.waitFor(/ready to accept connections/);
  return postgres;
}

describe("without UDP", { concurrency: true }, () => {
  const programs = needsNamespaces("nft", "nc", "curl", "psql", "setpriv", "/usr/lib/postgresql", "dumpcap");
  test("nc, curl and PostgreSQL work, and a capture shows no plaintext", programs, async (t) => {
    const { near, far } = await twoHosts(t);
    const capture = path.join(tempFolder(t), "capture");
    const dumpcap = far.netns.start(["dumpcap", "-q", "-i", "veth0", "-w", capture]);
    const [postgres, web] = await Promise.all([startPostgres(t, far), serveSecret(t, far, 80, ALSO)]);
    await dumpcap.waitFor(/File: /);
    const obstacles = [
      () => firewall(far.netns, DROP_UDP),
      () => firewall(far.netns, "meta l4proto udp reject"),
      () => firewall(far.netns, "meta l4proto udp reject with icmpx admin-prohibited"),
      () =>
        Promise.all([
          firewall(far.netns),
          ...[near, far].map(({ netns }) => netns.sh("ip link set veth0 mtu 1200")),
        ]),
    ];
    for (const [round, impose] of obstacles.entries()) {
      await impose();
      // Another name gives each round connections of its own.
      const options = withFlags(FALLBACK, "--server-name", `round${round}.test`);
      const listener = far.start(["nc", "-l", 7000 + round], ALSO);
      await far.netns.waitForPort(7000 + round);
      const [, page, row] = await Promise.all([
        near.run(["nc", "-N", FAR, 7000 + round], { ...options, input: SECRET }),
        near.run([...CURL, `http://${FAR}/page`], options),
        near.run(
          ["psql", "-h", FAR, "-U", "postgres", "-Atc", `select '${SECRET}', inet_client_addr()`],
          options,
        ),
      ]);
      assert.deepEqual(
        [(await listener.exited).stdout, page.stdout, row.stdout],
        [SECRET, SECRET, `${SECRET}|${NEAR}\n`],
      );
    }
    assert.match(web.stderr, /^10\.0\.0\.1 .*GET \/page/);
    await postgres.stop("SIGINT");
    await until(() => fs.readFileSync(capture, "latin1").split("\0tunnels\x01\n").length > 12, "12 tunnels");
    await dumpcap.stop("SIGINT");
    assert.doesNotMatch(fs.readFileSync(capture, "latin1"), new RegExp(`${SECRET}|GET /|postgres`));
  });

  test("a link-local address is reached, and never by a proxy", needsNamespaces("nft", "nc"), async (t) => {
    const { near, far } = await twoHosts(t);
    await Promise.all([
      near.netns.sh("ip address add fe80::1/64 dev veth0 nodad"),
      far.netns.sh("ip address add fe80::2/64 dev veth0 nodad"),
      near.trust(far, "fe80::2"),
      firewall(far.netns, DROP_UDP),
    ]);
    for (const [port, host, source, flags] of [
      [7000, "::", [], ["--proxy", `${FAR}:3128`]],
      [7001, "fe80::2%veth0", ["-s", "fe80::1%veth0"], []],
    ]) {
      const listener = far.start(["nc", "-l", host, port], ALSO);
      await far.netns.waitForPort(port);
      await near.run(["nc", "-N", ...source, "fe80::2%veth0", port], {
        ...withFlags(FALLBACK, flags),
        input: SECRET,
      });
      assert.equal((await listener.exited).stdout, SECRET);
    }
  });

  test(
    "Squid carries a client that has a password and no route",
    needsNamespaces("/usr/sbin/squid", "curl"),
    async (t) => {
      const [inside, middle, outside] = await Promise.all([namespace(t), namespace(t), namespace(t)]);
      await Promise.all([link(inside, middle, 0), link(middle, outside, 1)]);
      const [near, far] = [inside, outside].map((netns) => host(t, { netns }));
      await Promise.all([near.id(), far.id()]);
      await Promise.all([
        near.trust(far, "10.0.1.2"),
        far.trust(near),
        near.startServer(),
        far.startServer(),
      ]);
      const folder = tempFolder(t);
      fs.chmodSync(folder, 0o777);
      const judge =
        'while read -r _ word; do [ "$word" = "p%2Fss" ] || [ "$word" = p/ss ] && echo OK || echo ERR; done';
      fs.writeFileSync(path.join(folder, "judge"), `#!/bin/sh\n${judge}\n`, { mode: 0o755 });
      const settings = `http_port 3128
      auth_param basic program ${folder}/judge
      acl known proxy_auth REQUIRED
      acl https port 443
      http_access deny !https
      http_access allow known
      dns_nameservers 127.0.0.1
      pinger_enable off
      visible_hostname proxy.test
      pid_filename none
      access_log none
      cache_log ${folder}/log
      netdb_filename none
      cache deny all
      cache_mem 1 MB
      shutdown_lifetime 0 seconds\n`;
      fs.writeFileSync(path.join(folder, "squid.conf"), settings);
      const squid = middle.start([
        "/usr/sbin/squid",
        "-N",
        "-n",
        `q${process.pid}`,
        "-f",
        `${folder}/squid.conf`,
      ]);
      const moved = ["--tunnel-port", "80=443"];
      const web = await serveSecret(t, far, 80, withFlags(ALSO, moved));
      await middle.waitForPort(3128, "tcp");

      const through = (user, ...flags) =>
        near.run([...CURL, "http://10.0.1.2/page"], {
          ...withFlags(FALLBACK, "--proxy", `http://${user}@10.0.0.2:3128`, flags),
          check: false,
        });
      assert.equal((await through("me:p%2Fss", ...moved)).stdout, SECRET);
      assert.match(web.stderr, /^10\.0\.1\.1 /);
      await through("me:wrong-word", ...moved);
      await through("me:p%2Fss");
      const { failures } = await statusOf(near);
      assert.match(failures[0].cause, /the proxy 10.0.0.2:3128 answered 403 Forbidden for 10.0.1.2:80/);
      assert.match(failures[1].cause, /answered 407/);
      assert.doesNotMatch(near.server.stderr + JSON.stringify(failures), /wrong-word|p%2Fss|p\/ss/);
      await squid.stop();
    },
  );

  test(
    "the port is shared with --http3, and not with --also-tcp",
    needsNamespaces("nft", "curl", "socat", "nc"),
    async (t) => {
      const { near, far } = await twoHosts(t, { farFlags: ["--allow-anyone=80"] });
      await firewall(far.netns, "meta l4proto udp reject");
      await serveSecret(t, far, 80, withFlags(ALSO, "--http3", "80"));
      assert.equal((await near.run([...CURL, `http://${FAR}/page`], FALLBACK)).stdout, SECRET);
      assert.equal((await near.netns.run([...CURL, "-k", `https://${FAR}:80/page`])).stdout, SECRET);

      const both = withFlags(ALSO, "--also-tcp", "--tunnel-port", "7000=7443");
      const refused = await far.run(ECHO(7001), { ...both, check: false });
      const said = () => refused.stderr + far.server.stderr;
      await until(() => /cannot share TCP port 7001.*--tunnel-port 7001=PORT/.test(said()), said);
      far.start(ECHO(7000), both);
      await far.netns.waitForPort(7000);
      const nc = ["nc", "-N", FAR, 7000];
      assert.equal((await near.netns.run(nc, { input: "plain" })).stdout, "plain");
      const moved = withFlags(FALLBACK, "--tunnel-port", "7000=7443");
      assert.equal((await near.run(nc, { ...moved, input: "tunnel" })).stdout, "tunnel");
      const { listeners, connections } = await statusOf(far);
      assert.equal(listeners.at(-1).tunnelPort, 7443);
      assert.deepEqual(
        connections.map(({ path }) => path),
        ["tunnel", "tunnel"],
      );
    },
  );

  test(
    "forward, ping and the metrics know the tunnel",
    needsNamespaces("nft", "curl", "socat", "nc"),
    async (t) => {
      const { near, far } = await twoHosts(t);
      await firewall(far.netns, "meta l4proto udp reject with icmpx admin-prohibited");
      far.netns.start(ECHO(7001));
      far.startQuicify(["forward", "from-quic", "--also-tunnel", "--metrics", 9100, 7000, 7001]);
      near.startQuicify(["forward", "to-quic", ...FALLBACK.flags, 7002, `${FAR}:7000`]);
      await Promise.all([far.netns.waitForPort(7000, "tcp"), near.netns.waitForPort(7002, "tcp")]);
      const ping = (...flags) => near.quicify(["ping", ...flags, `${FAR}:7000`], { check: false });
      const [advice, answer, closed, stdio, relayed] = await Promise.all([
        ping(),
        ping(...FALLBACK.flags),
        ping(...FALLBACK.flags, "--tunnel-port", 7003),
        near.quicify(["forward", "stdio", ...FALLBACK.flags, `${FAR}:7000`], { input: "stdio" }),
        near.netns.run(["nc", "-N", "127.0.0.1", 7002], { input: "relayed" }),
      ]);
      assert.match(advice.stdout, /UDP is blocked.*--also-tunnel.*--fallback tunnel/s);
      assert.match(answer.stdout, /ok through the tunnel/);
      assert.match(closed.stdout, /no tunnel: TCP port 10.0.0.2:7003 refused the connection.*--also-tunnel/s);
      assert.deepEqual([stdio.stdout, relayed.stdout], ["stdio", "relayed"]);
      const { stdout: metrics } = await far.netns.run([...CURL, "http://127.0.0.1:9100/metrics"]);
      assert.match(metrics, /^quicify_tunnels 1$/m);
      assert.match(metrics, /^quicify_tunnels_opened_total{direction="in"} 3$/m);
    },
  );
});
