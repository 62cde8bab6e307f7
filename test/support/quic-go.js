// Builds quic-go-peer.go against Debian's quic-go. Its flags are listed at the top of that file.
import fs from "node:fs";
import path from "node:path";
import { writeIdentity } from "./certificates.js";
import { ROOT, run, start } from "./processes.js";

const GO_PATH = "/usr/share/gocode";
const SOURCE = path.join(ROOT, "test/support/quic-go-peer.go");
const PROGRAM = path.join(ROOT, "build/test/quic-go-peer");

/** For `needs`. */
export const QUIC_GO = ["go", `${GO_PATH}/src/github.com/lucas-clemente/quic-go`];

let building;

async function build(t) {
  if (fs.statSync(PROGRAM, { throwIfNoEntry: false })?.mtimeMs > fs.statSync(SOURCE).mtimeMs) return PROGRAM;
  const draft = `${PROGRAM}.${process.pid}`;
  const env = { GOPATH: GO_PATH, GO111MODULE: "off", CGO_ENABLED: "0" };
  await run(t, ["go", "build", "-o", draft, SOURCE], { env, timeout: 280_000 });
  fs.renameSync(draft, PROGRAM);
  return PROGRAM;
}

/** The path of the peer, which is built if it is missing or stale. */
export function quicGoPeer(t) {
  building ??= build(t);
  return building;
}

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
