// Real programs that each have a way round the preload hook, or are easily disturbed by one.
import assert from "node:assert/strict";
import fs from "node:fs";
import { describe } from "node:test";
import { PYTHON, python } from "../hook/support.js";
import { USERS } from "../launch/users.js";
import { until } from "../support/processes.js";
import { CURL, program } from "./site.js";

const PAGE = "127.0.0.1:8080/page";

function forEachUser(name, tools, work) {
  for (const user of USERS) program(name, tools, work, user);
}

async function servePage({ machine, netns, folder, file }, text = "hello") {
  file("page", text);
  file("index.html", text);
  machine.start([PYTHON, "-m", "http.server", "-b", "127.0.0.1", "-d", folder, "8080"]);
  await netns.waitForPort(8080);
}

const eventually = (machine, argv) =>
  until(async () => (await machine.run(argv, { check: false })).stdout, argv.join(" "));

describe("programs", { concurrency: 2 }, () => {
  forEachUser("Squid listens and fetches", ["/usr/sbin/squid", "curl"], async (site) => {
    const { machine, netns, file, folder } = site;
    fs.chmodSync(folder, 0o777);
    const settings = `http_port 127.0.0.1:3128
      http_access allow all
      dns_nameservers 127.0.0.1
      pinger_enable off
      visible_hostname proxy.test
      pid_filename none
      access_log none
      cache_log ${folder}/log
      netdb_filename none
      cache deny all
      cache_mem 1 MB`;
    const name = `q${process.pid}${site.user}`;
    const squid = machine.start([
      "/usr/sbin/squid",
      "-N",
      "-n",
      name,
      "-f",
      file("squid.conf", `${settings}\nshutdown_lifetime 0 seconds\n`),
    ]);
    await Promise.all([servePage(site), netns.waitForPort(3128)]);
    const answer = await eventually(machine, ["curl", "-sif", "--noproxy", "", "-x", "127.0.0.1:3128", PAGE]);
    assert.match(answer, /Via: 1.1 proxy.test.*hello$/s);
    await squid.stop();
  });

  forEachUser("PHP's curl and sockets extensions connect and listen", ["php"], async (site) => {
    await servePage(site);
    const script = `$page = curl_init("http://${PAGE}");
      curl_setopt($page, CURLOPT_PROXY, "");
      curl_exec($page);
      $listener = socket_create_listen(7001);
      fwrite($client = stream_socket_client("tcp://127.0.0.1:7001"), " again");
      echo socket_read(socket_accept($listener), 6);`;
    assert.equal(await site.output(["php", "-r", script]), "hello again");
  });

  program("Exim takes a message, and delivers it from its setuid self", ["/usr/sbin/exim4"], async (site) => {
    const { machine, netns, folder, file, output } = site;
    fs.mkdirSync(file("spool"));
    fs.chmodSync(file("spool"), 0o777);
    file(
      "etc/exim4.conf",
      `keep_environment =
      primary_hostname = relay.test
      local_interfaces = 127.0.0.1
      spool_directory = ${folder}/spool
      log_file_path = ${folder}/spool/log-%s
      tls_advertise_hosts =
      acl_smtp_rcpt = accept
      begin routers
      next:
        driver = manualroute
        transport = smtp
        route_data = 127.0.0.1::2525
        self = send
      begin transports
      smtp:
        driver = smtp
        allow_localhost\n`,
    );
    const sink = machine.start([
      PYTHON,
      "-uW",
      "ignore",
      "-m",
      "smtpd",
      "-n",
      "-c",
      "DebuggingServer",
      "127.0.0.1:2525",
    ]);
    const daemon = `mount --bind ${folder}/etc /etc/exim4 && exec /usr/sbin/exim4 -bdf -oP ${folder}/spool/pid`;
    machine.start(["unshare", "--mount", "sh", "-c", daemon]);
    await Promise.all([netns.waitForPort(25), netns.waitForPort(2525)]);
    const letter = [
      "--mail-from",
      "a@a.test",
      "--mail-rcpt",
      "b@b.test",
      "-T",
      file("letter", "Subject: s\r\n\r\nprivate\r\n"),
    ];
    await output([...CURL, ...letter, "smtp://127.0.0.1/a.test"]);
    await sink.waitFor(/by relay.test.*private/s);
    assert.deepEqual(await machine.escapes(), []);
  });

  forEachUser("HAProxy proxies from an empty chroot", ["/usr/sbin/haproxy", "curl"], async (site) => {
    const { machine, netns, file, user } = site;
    fs.mkdirSync(file("empty"));
    const settings = `global
        chroot ${file("empty")}
        maxconn 100
        ${user === "root" ? "user nobody" : ""}
      defaults
        mode http
        timeout connect 30s
        timeout client 30s
        timeout server 30s
      listen web
        bind 127.0.0.1:8081
        http-response add-header Via haproxy
        server one 127.0.0.1:8080 check\n`;
    await servePage(site);
    // An ordinary user may change the root folder in a user namespace.
    const prefix = user === "root" ? [] : ["unshare", "--map-root-user"];
    machine.start([...prefix, "/usr/sbin/haproxy", "-db", "-f", file("haproxy.cfg", settings)]);
    await netns.waitForPort(8081);
    assert.match(await eventually(machine, [...CURL, "-i", "127.0.0.1:8081/page"]), /via: haproxy.*hello$/s);
  });

  forEachUser(
    "Puma restarts its workers, and then itself, under requests",
    ["puma", PYTHON],
    async (site) => {
      const { machine, netns, folder, file } = site;
      file("config.ru", 'run ->(_) { [200, {}, ["#{Process.pid}"]] }\n');
      const puma = machine.start(["puma", "-w", "2", "-b", "tcp://127.0.0.1:9292"], { cwd: folder });
      await netns.waitForPort(9292);
      const client = python(`
      def worker():
          with socket.create_connection((LOOPBACK, 9292)) as link:
              link.sendall(b"GET / HTTP/1.0\\r\\n\\r\\n")
              return int(read_all(link).split()[-1])
      def is_taken():
          """Over TCP too, a worker that stops may drop a connection that it has accepted. None is refused."""
          with socket.create_connection((LOOPBACK, 9292)) as link:
              outcome(link.sendall, b"GET / HTTP/1.0\\r\\n\\r\\n"), outcome(read_all, link)
          return True
      def workers():
          return set(map(int, open("/proc/${puma.pid}/task/${puma.pid}/children").read().split()))
      assert eventually(lambda: len(workers()) == 2)
      for restart in signal.SIGUSR1, signal.SIGUSR2:
          worker()
          old = workers()
          os.kill(${puma.pid}, restart)
          assert eventually(lambda: is_taken() and not (old & workers()))
          print(worker() not in old)`);
      assert.equal((await machine.run(client)).stdout, "True\nTrue\n");
    },
  );

  forEachUser("a JVM serves and fetches", ["java", "javac"], async ({ file, output }) => {
    const source = `import com.sun.net.httpserver.HttpServer;
      import java.net.*;
      import java.net.http.*;
      class Web {
        public static void main(String[] words) throws Exception {
          var server = HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 0);
          server.createContext("/", exchange -> {
            var body = exchange.getRequestBody().readAllBytes();
            exchange.sendResponseHeaders(200, body.length);
            try (var out = exchange.getResponseBody()) { out.write(body); }
          });
          server.start();
          var address = URI.create("http://127.0.0.1:" + server.getAddress().getPort());
          var text = "x".repeat(1 << 20);
          var request = HttpRequest.newBuilder(address).POST(HttpRequest.BodyPublishers.ofString(text)).build();
          var echo = HttpClient.newHttpClient().send(request, HttpResponse.BodyHandlers.ofString());
          var older = (HttpURLConnection) address.toURL().openConnection();
          System.out.println(echo.body().equals(text) + " " + older.getResponseCode());
          System.exit(0);
        }
      }`;
    assert.equal(
      await output(["java", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData", file("Web.java", source)]),
      "true 200\n",
    );
  });

  // Chromium refuses to use its sandbox as root, so there the server and `run` are root's and it is not.
  forEachUser(
    "Chromium renders a page in its sandbox",
    ["chromium", "/usr/lib/chromium/chrome-sandbox"],
    async (site) => {
      const { folder, output, user } = site;
      fs.chmodSync(folder, 0o777);
      const script = 'document.title = "made " + (await (await fetch("/page")).text()).length';
      const page = `<title></title><script type="module">${script}</script>`;
      await servePage(site, page);
      const prefix = user === "root" ? ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"] : [];
      const flags = [
        "--headless",
        "--disable-gpu",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--virtual-time-budget=10000",
        "--dump-dom",
      ];
      const dom = await output([
        ...prefix,
        "env",
        `HOME=${folder}`,
        "chromium",
        ...flags,
        "http://127.0.0.1:8080/",
      ]);
      assert.match(dom, new RegExp(`<title>made ${page.length}</title>`));
    },
  );
});
