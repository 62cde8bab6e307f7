// The commands' end of the control socket.
import { Socket } from "node:net";
import { buffer } from "node:stream/consumers";
import { getSystemErrorName } from "node:util";
import { checked, loadAddon, printable } from "../../src/core.js";
import { RequestType, readReply, writeRequest } from "./protocol.js";

const addon = loadAddon<{ dialControl(name: Uint8Array, credentials: Int32Array): number }>("server.node");

/** A connection for one command. Its errors have an errno name as their `code`. */
export class ServerLine {
  /** As the kernel gives them. The process ID is 0 for a server outside our PID namespace. */
  readonly pid: number;
  readonly uid: number;
  private readonly socket: Socket;

  /** Throws ENOENT or ECONNREFUSED if no server is there, and EACCES if we may not use it. */
  constructor(name: string) {
    const credentials = new Int32Array(3);
    const fd = checked(addon.dialControl(Buffer.from(name), credentials), "connect");
    this.socket = new Socket({ fd });
    this.pid = credentials[0];
    this.uid = credentials[1] >>> 0;
  }

  /** `patience` is the longest silence, in milliseconds. */
  async ask(command: unknown, patience = 0): Promise<unknown> {
    const { socket } = this;
    const failure = (message: string, code: string): Error => Object.assign(new Error(message), { code });
    socket.setTimeout(patience, () => socket.destroy(failure("it is stopped or too busy", "ETIMEDOUT")));
    socket.write(writeRequest(RequestType.Command, Buffer.from(JSON.stringify(command))));
    const answer = readReply(await buffer(socket));
    if (!answer) throw failure("the server ended without an answer", "ECONNRESET");
    if (answer.errno === 0) return JSON.parse(answer.body.toString());
    throw failure(printable(answer.body.toString(), 1000), getSystemErrorName(-answer.errno));
  }

  close(): void {
    this.socket.destroy();
  }
}

/** Sends a command to the server at `path`, and gives its answer. */
export async function askServer(path: string, command: unknown, patience?: number): Promise<unknown> {
  return new ServerLine(path).ask(command, patience);
}
