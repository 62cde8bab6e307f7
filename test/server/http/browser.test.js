// Chromium, against unmodified servers under `run --http3`.
import assert from "node:assert/strict";
import { createHash, createPublicKey } from "node:crypto";
import fs from "node:fs";
import { test } from "node:test";
import { Chromium } from "#lab/chromium";
import { writeIdentity } from "../../support/certificates.js";
import { link, namespace, needsNamespaces } from "../../support/netns.js";
import { atEnd, servingHost, tempFolder, until } from "../../support/processes.js";
import { identity } from "./support.js";

const PYTHON = "/usr/bin/python3";
const NGINX = "/usr/sbin/nginx";
const TOOLS = needsNamespaces("chromium", PYTHON, NGINX);
const [UPLOAD, PIECE] = [50e6, 1e5];

/** Python's own file server, which also takes a POST, and sends events that wait for the client. */
const APPLICATION = `
import hashlib, http.server, sys, threading
asked = threading.Semaphore(0)
class Handler(http.server.SimpleHTTPRequestHandler):
    def answer(self, kind):
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.end_headers()
    def do_POST(self):
        content = self.rfile.read(int(self.headers["Content-Length"]))
        self.answer("text/plain")
        if self.path == "/app/next": asked.release()
        self.wfile.write(content if len(content) < 100 else hashlib.sha256(content).hexdigest().encode())
    def do_GET(self):
        if self.path != "/app/events": return super().do_GET()
        self.answer("text/event-stream")
        for number in range(3):
            self.wfile.write(b"data: %d\\n\\n" % number)
            asked.acquire()
http.server.ThreadingHTTPServer(("", int(sys.argv[1])), Handler).serve_forever()`;

function writeSite(t) {
  const folder = tempFolder(t);
  const images = Array.from({ length: 100 }, (_, index) => {
    fs.writeFileSync(
      `${folder}/${index}.svg`,
      `<svg xmlns="http://www.w3.org/2000/svg" width="${index + 1}" height="1"/>`.padEnd(300 * index),
    );
    return `<img src=${index}.svg>`;
  });
  const form = "<form method=post action=/app/form><input name=word value='a &amp; b'></form>";
  fs.writeFileSync(
    `${folder}/index.html`,
    `<!doctype html><link rel=icon href=data:,>${form}${images.join("")}`,
  );
  return folder;
}

function nginxOn(folder, port, application) {
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (kind) => `${kind}_temp_path ${folder};`,
  );
  const settings = `daemon off; user root; worker_processes 2; pid ${folder}/pid; events {}
    http {
      ${temporary.join(" ")} access_log ${folder}/access.log; types { text/html html; image/svg+xml svg; }
      server {
        listen ${port}; root ${folder}; client_max_body_size 0;
        location /app/ { proxy_pass http://127.0.0.1:${application}; proxy_buffering off; }
      }
    }`;
  fs.writeFileSync(`${folder}/nginx.conf`, settings);
  return [NGINX, "-e", "stderr", "-c", `${folder}/nginx.conf`];
}

/** The protocol of the page and of each object, and whether every image came right. */
const SURVEY = `({
  protocols: ["navigation", "resource"].flatMap((kind) => performance.getEntriesByType(kind)).map((one) => one.nextHopProtocol),
  right: [...document.images].every((image, index) => image.naturalWidth === index + 1),
})`;
const UPLOADING = `fetch("/app/upload", { method: "POST", body: new Blob(Array(${UPLOAD / PIECE}).fill(new Uint8Array(${PIECE}).map((_, at) => at % 251))) }).then((answer) => answer.text())`;
const FOLLOWING = `new Promise((resolve, reject) => {
  const [source, events] = [new EventSource("/app/events"), []];
  source.onerror = () => reject(new Error("the events failed"));
  source.onmessage = ({ data }) => events.push(data) < 3 ? fetch("/app/next", { method: "POST" }) : resolve(events, source.close());
})`;

test("Chromium uses hooked nginx and Python over HTTP/3, and finds it by Alt-Svc", TOOLS, async (t) => {
  const [near, far] = await Promise.all([namespace(t), namespace(t)]);
  await link(near, far);
  const { certFile, keyFile } = writeIdentity(t, identity);
  const machine = await servingHost(t, {
    netns: far,
    flags: ["--allow-anyone", "--cert", certFile, "--key", keyFile],
  });
  const folder = writeSite(t);
  const python = machine.start([PYTHON, "-c", APPLICATION, 8001], {
    cwd: folder,
    flags: ["--http3", "8001"],
  });
  far.start([PYTHON, "-c", APPLICATION, 9000]);
  machine.start(nginxOn(folder, 8002, 9000), { flags: ["--only", "listen", "--http3", "8002"] });
  machine.start([PYTHON, "-m", "http.server", 443], { cwd: folder, flags: ["--http3", "443"] });
  await Promise.all([
    far.waitForPort(8001),
    far.waitForPort(8002),
    far.waitForPort(443),
    far.waitForPort(9000, "tcp"),
  ]);

  const flags = ["--origin-to-force-quic-on=10.0.0.2:8001,10.0.0.2:8002"];
  const browser = await Chromium.open({
    folder: tempFolder(t),
    host: "10.0.0.2",
    publicKey: createPublicKey(identity.key),
    flags,
    prefix: near.enter,
  });
  atEnd(t, () => browser.close());
  const sum = createHash("sha256")
    .update(
      Buffer.alloc(
        UPLOAD,
        new Uint8Array(PIECE).map((_, at) => at % 251),
      ),
    )
    .digest("hex");
  for (const port of [8001, 8002]) {
    await browser.visit(`https://10.0.0.2:${port}/`);
    assert.deepEqual(await browser.evaluate(SURVEY), { protocols: Array(101).fill("h3"), right: true });
    assert.equal(await browser.evaluate(UPLOADING), sum);
    assert.deepEqual(await browser.evaluate(FOLLOWING), ["0", "1", "2"]);
    await browser.andLoad(() => browser.evaluate("document.forms[0].submit()"));
    assert.equal(await browser.evaluate("document.body.innerText"), "word=a+%26+b");
  }
  near.assertNoTcp();
  assert.match(python.stderr, /^10\.0\.0\.1 .*"GET \/99.svg HTTP\/1.1" 200/m);
  assert.match(
    fs.readFileSync(`${folder}/access.log`, "utf8"),
    /^10\.0\.0\.1 .*"GET \/99.svg HTTP\/1.1" 200/m,
  );

  let visits = 0;
  const survey = async () => {
    await browser.visit(`https://10.0.0.2/?${visits++}`);
    return browser.evaluate(SURVEY);
  };
  const { protocols, right } = await survey();
  assert.deepEqual([protocols[0], right], ["h2", true]);
  await until(async () => (await survey()).protocols[0] === "h3", "the move to HTTP/3", 20_000);
});
