// Builds quic-go-peer.go against Debian's quic-go. Its flags are listed at the top of that file.
import fs from "node:fs";
import path from "node:path";
import { writeIdentity } from "./certificates.js";
import { ROOT, run, start } from "./processes.js";

const GO_PATH = "/usr/share/gocode";

/** For `needs`. */
export const QUIC_GO = ["go", `${GO_PATH}/src/github.com/lucas-clemente/quic-go`];

const building = new Map();

async function build(t, name) {
  const source = path.join(ROOT, `test/support/${name}.go`);
  const program = path.join(ROOT, "build/test", name);
  if (fs.statSync(program, { throwIfNoEntry: false })?.mtimeMs > fs.statSync(source).mtimeMs) return program;
  const draft = `${program}.${process.pid}`;
  const env = { GOPATH: GO_PATH, GO111MODULE: "off", CGO_ENABLED: "0" };
  await run(t, ["go", "build", "-o", draft, source], { env, timeout: 280_000 });
  fs.renameSync(draft, program);
  return program;
}

/** The path of a Go program of this folder, which is built if it is missing or stale. */
export function goProgram(t, name) {
  if (!building.has(name)) building.set(name, build(t, name));
  return building.get(name);
}

export const quicGoPeer = (t) => goProgram(t, "quic-go-peer");

/** Starts the echo server with an identity of certificates.js, and returns its port. `enter` is a prefix. */
export async function quicGoServer(t, identity, { host = "127.0.0.1", flags = [], enter = [] } = {}) {
  const { certFile, keyFile } = writeIdentity(t, identity);
  const address = host.includes(":") ? `[${host}]:0` : `${host}:0`;
  const program = await quicGoPeer(t);
  const server = start(t, [
    ...enter,
    program,
    "-listen",
    address,
    "-cert",
    certFile,
    "-key",
    keyFile,
    ...flags,
  ]);
  return Number((await server.waitFor(/listening on (\d+)\n/))[1]);
}
