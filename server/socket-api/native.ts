// The calls of server/addon/quic-sockets.c. A failure returns -errno.
import { loadAddon } from "../../src/core.js";

export const addon = loadAddon<{
  sharedReserve(length: number): ArrayBuffer | number;
  sharedOpen(bytes: Uint8Array): number;
  sharedClose(bytes: Uint8Array, fd: number): number;
  duplicate(fd: number): number;
  udpWithOptions(family: number, endpoint: Uint8Array, options: Int32Array): number;
}>("server.node");
