// Is this machine fit: its kernel, its limits, and the parts that were compiled for it.
import { getFips } from "node:crypto";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { getSystemErrorName } from "node:util";
import { loadAddon, messageOf, nativePath } from "../../src/core.js";
import { forShell } from "../for-shell.js";
import { type Checks, type Finding, fail, ok, warn } from "./finding.js";

const NATIVE_PARTS = ["addon.node", "server.node", "libquicify.so", "quicify-launch", "quicify-keeper"];
/** Holds the bursts of a path of some Gbit/s while the server is busy. */
const UDP_BUFFER = 4 * 1024 * 1024;
const OPEN_FILES = 16_384;

type Probes = Record<"probeUdpOffload" | "probeSeccompNotification" | "probeDescriptorCopy", () => number>;

/** The name of the error, if the kernel refuses. */
function refusal(probe: keyof Probes): string | undefined {
  const result = loadAddon<Probes>("server.node")[probe]();
  return result < 0 ? getSystemErrorName(result) : undefined;
}

/** NaN where the kernel or this namespace has no such setting. */
function sysctl(name: string): number {
  const file = `/proc/sys/${name.replaceAll(".", "/")}`;
  return fs.existsSync(file) ? Number(fs.readFileSync(file, "utf8")) : Number.NaN;
}

const isAtLeast = (version: string, least: string): boolean =>
  version.localeCompare(least, "en", { numeric: true }) >= 0;

function kernel(): Finding {
  const release = os.release();
  return isAtLeast(release, "5.15")
    ? ok(`Linux ${release}`)
    : fail(`Linux ${release} is too old`, "use Linux 5.15 or later");
}

function addonFault(): string | undefined {
  try {
    loadAddon("server.node");
    return undefined;
  } catch (error) {
    return messageOf((error as Error).cause ?? error).split("\n")[0];
  }
}

function build(): Finding {
  // There every program gets the syscall hook.
  const onMusl = fs.readFileSync("/proc/self/maps", "utf8").includes("/ld-musl-");
  const needed = NATIVE_PARTS.filter((part) => !onMusl || part !== "libquicify.so");
  const missing = needed.filter((part) => !fs.existsSync(nativePath(part)));
  const fault = missing.length > 0 ? `${missing.join(", ")} not built` : addonFault();
  if (!fault) return ok(`the native parts are built, and Node is ${process.versions.node}`);
  const root = path.resolve(import.meta.dirname, "../../..");
  const script = fs.existsSync(`${root}/tsconfig.json`) ? "build-native.js --force" : "install-native.js";
  return fail(fault, `node ${forShell(`${root}/scripts/`)}${script} (as that folder's owner)`);
}

function udpBuffers(): Finding {
  const small = ["net.core.rmem_max", "net.core.wmem_max"].filter((name) => sysctl(name) < UDP_BUFFER);
  if (small.length === 0) return ok("no limit under 4 MiB is in sight");
  return warn(
    `${small.map((name) => `${name} is ${sysctl(name)}`).join(" and ")}, so fast transfers may drop packets`,
    `sudo sysctl -w ${small.map((name) => `${name}=${UDP_BUFFER}`).join(" ")}`,
  );
}

function udpOffload(): Finding {
  const error = refusal("probeUdpOffload");
  if (!error) return ok("GSO and GRO work");
  return warn(
    `GSO or GRO is refused (${error}), so bulk transfers cost more CPU`,
    "allow UDP_SEGMENT and UDP_GRO in the sandbox",
  );
}

async function cipher(): Promise<Finding> {
  const { ipsecMbSupport } = await import("../../src/stack.js");
  const { possible, inUse, obstacle } = ipsecMbSupport();
  const used = inUse
    ? `Intel's multi-buffer library (${inUse})`
    : `Node's OpenSSL, and not ipsec-mb: ${obstacle}`;
  const text = `with --crypto auto, AES-GCM is from ${used}`;
  if (!possible || inUse === possible || getFips()) return ok(text);
  const wanted =
    possible === "vaes_avx2" ? "libipsec-mb2 (Debian 13 and later)" : "libipsec-mb2 or libipsec-mb1";
  return ok(`${text}. Bulk transfers are faster with the package ${wanted}`);
}

function openFiles(): Finding {
  const limit = Number(
    /^Max open files\s+\S+\s+(\d+)/m.exec(fs.readFileSync("/proc/self/limits", "utf8"))?.[1],
  );
  if (limit >= OPEN_FILES) return ok(`up to ${limit}`);
  return warn(
    `the hard limit is ${limit}, and the server needs some for each socket`,
    "raise nofile in /etc/security/limits.conf, or LimitNOFILE in the unit",
  );
}

function syscallHook(): Finding {
  const lost = "so static and Go programs cannot be bridged";
  const notification = refusal("probeSeccompNotification");
  if (notification) {
    return warn(
      `seccomp user notification is refused (${notification}), ${lost}`,
      "allow seccomp(2) in the sandbox, or use `quicify forward`",
    );
  }
  const copy = refusal("probeDescriptorCopy");
  if (copy) return warn(`pidfd_getfd is refused (${copy}), ${lost}`, "in Docker, add --cap-add SYS_PTRACE");
  const scope = sysctl("kernel.yama.ptrace_scope");
  if (scope >= (process.geteuid?.() === 0 ? 3 : 2)) {
    const mend =
      scope === 3 ? "set it to 1 in /etc/sysctl.d and reboot" : "sudo sysctl -w kernel.yama.ptrace_scope=1";
    return warn(`kernel.yama.ptrace_scope is ${scope}, ${lost}`, mend);
  }
  return ok("static and Go programs can be bridged");
}

export function machineChecks(): Checks {
  const canProbe = addonFault() === undefined;
  return {
    kernel,
    build,
    "UDP buffers": udpBuffers,
    "open files": openFiles,
    ...(canProbe ? { "UDP offload": udpOffload, "syscall hook": syscallHook, cipher } : {}),
  };
}
