// Each finding is provoked for one process alone. Kernel settings are covered over in a private mount
// namespace, never changed.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { findHome } from "#server/config/paths";
import { loadIdentity } from "#server/trust/identity";
import { ipsecMbSupport } from "#src/crypto/ipsec-mb";
import { compileFile } from "../support/compile.js";
import { datedCertificate } from "../support/dated-certificate.js";
import { needs } from "../support/needs.js";
import { ROOT, run, tempFolder } from "../support/processes.js";

const identity = fs.readFileSync((await loadIdentity(findHome({ QUICIFY_HOME: tempFolder(test) }))).file);

/** The findings as "status check: says; mend" lines. `files` go in a new home, where doctor also runs. */
async function doctor(t, { prefix = [], flags = [], files = {}, modes = {}, env } = {}) {
  const home = tempFolder(t);
  for (const [name, content] of Object.entries({ "identity.pem": identity, ...files })) {
    fs.writeFileSync(path.join(home, name), content, { mode: 0o600 });
  }
  for (const [name, mode] of Object.entries(modes)) fs.chmodSync(path.join(home, name), mode);
  const argv = [
    ...prefix,
    process.execPath,
    path.join(ROOT, "dist/cli/main.js"),
    "doctor",
    "--json",
    ...flags,
  ];
  const { status, stdout, stderr } = await run(t, argv, {
    env: { QUICIFY_HOME: home, ...env },
    cwd: home,
    check: false,
  });
  assert.equal(stderr, "");
  const { findings } = JSON.parse(stdout);
  assert.equal(status, findings.some((finding) => finding.status === "fail") ? 1 : 0);
  return findings.map((one) => `${one.status} ${one.check}: ${one.says}; ${one.mend}`).join("\n");
}

const afterMounting = (script) => ["unshare", "--mount", "sh", "-ec", `${script}; exec "$@"`, "sh"];

test("a sound machine and home fail no check", async (t) => {
  const report = await doctor(t);
  assert.doesNotMatch(report, /^fail/m);
  assert.match(report, /^ok identity: quic1/m);
  const used = ipsecMbSupport().inUse ?? "OpenSSL, and not ipsec-mb: ";
  assert.match(report, new RegExp(`^ok cipher: .*${used}`, "m"));
});

test("an old kernel and a low limit on files", needs("setarch", "prlimit"), async (t) => {
  const report = await doctor(t, { prefix: ["setarch", "--uname-2.6", "prlimit", "--nofile=512"] });
  assert.match(report, /^fail kernel: Linux 2\.6.* too old; use Linux 5\.15/m);
  assert.match(report, /^warn open files: the hard limit is 512.*LimitNOFILE/m);
});

test("small UDP buffers and a strict Yama", needs("root", "unshare"), async (t) => {
  const script = `mount -t tmpfs none /proc/sys; mkdir -p /proc/sys/net/core /proc/sys/kernel/yama
    echo 212992 >/proc/sys/net/core/rmem_max; echo 3 >/proc/sys/kernel/yama/ptrace_scope`;
  const report = await doctor(t, { prefix: afterMounting(script) });
  assert.match(report, /^warn UDP buffers: net.core.rmem_max is 212992.*sysctl -w net.core.rmem_max=\d+$/m);
  assert.match(report, /^warn syscall hook: kernel.yama.ptrace_scope is 3/m);
});

test("native parts that were never built", needs("root", "unshare"), async (t) => {
  const report = await doctor(t, { prefix: afterMounting(`mount -t tmpfs none '${ROOT}/build'`) });
  assert.match(
    report,
    /^fail build: addon.node, server.node, libquicify.so.* not built; node .*build-native.js/m,
  );
});

test("system calls that a sandbox refuses", async (t) => {
  const refuse = await compileFile(t, path.join(import.meta.dirname, "refuse.c"));
  const report = await doctor(t, { prefix: [refuse, "pidfd_getfd", refuse, "setsockopt"] });
  assert.match(report, /^warn syscall hook: pidfd_getfd is refused \(EPERM\).*SYS_PTRACE/m);
  assert.match(report, /^warn UDP offload: GSO or GRO is refused \(EPERM\)/m);
  assert.match(
    await doctor(t, { prefix: [refuse, "seccomp"] }),
    /^warn syscall hook: seccomp user notification is refused/m,
  );
});

test("certificates that have expired, soon will, or are not valid yet", async (t) => {
  const [expired, soon, early] = await Promise.all([
    datedCertificate(-9, -1),
    datedCertificate(-9, 5),
    datedCertificate(2, 99),
  ]);
  const files = { ...expired, ca: soon.cert + early.cert };
  const report = await doctor(t, { files, flags: ["-c", "cert", "-k", "key", "--ca", "ca"] });
  assert.match(report, /^fail identity: CN=dated in cert expired on \d{4}-\d\d-\d\d; renew/m);
  assert.match(report, /^warn authorities: CN=dated in ca expires on/m);
  assert.match(report, /^fail authorities: CN=dated in ca is not valid until .*clock/m);
});

test("files that other users can reach", async (t) => {
  const modes = { "identity.pem": 0o644, trust: 0o666, ".": 0o755 };
  const report = await doctor(t, { files: { trust: "" }, modes, env: { XDG_RUNTIME_DIR: "" } });
  assert.match(report, /^fail permissions: the mode of \S+identity.pem .*; chmod 600 \S+identity.pem$/m);
  assert.match(report, /^fail permissions: other users can change \S+trust; chmod go-w \S+trust$/m);
});

test("a damaged identity, authority, trust line and socket folder", async (t) => {
  const runtime = tempFolder(t);
  fs.symlinkSync(runtime, path.join(runtime, "quicify"));
  const files = { "identity.pem": "", ca: "", trust: "\nnonsense" };
  const report = await doctor(t, { files, flags: ["--ca", "ca"], env: { XDG_RUNTIME_DIR: runtime } });
  assert.match(report, /^fail identity: \S+identity.pem holds no certificate; restore/m);
  assert.match(report, /^fail authorities: ca holds no certificate/m);
  assert.match(report, /^fail trust: \S+trust:2: "nonsense" is not an identity/m);
  assert.match(report, /^fail socket: .*is not a private folder of yours/m);
});

test("a bad configuration and a trust file of a later version", async (t) => {
  const report = await doctor(t, { files: { "config.toml": "[server]\ncc = 1", trust: "version 3" } });
  assert.match(report, /^fail configuration: \S+config.toml:2: cc: expected/m);
  assert.match(report, /^fail trust: \S+trust:1: this quicify reads versions 1 and 2/m);
});

test("an ssh-agent signer with no agent", async (t) => {
  const files = { "config.toml": '[server]\nsigner = "ssh-agent"\ncert = "identity.pem"' };
  assert.match(
    await doctor(t, { files, env: { SSH_AUTH_SOCK: "" } }),
    /^fail identity: SSH_AUTH_SOCK names no ssh-agent/m,
  );
});
