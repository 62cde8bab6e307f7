import { connect } from "node:net";
import { buffer } from "node:stream/consumers";
import { getSystemErrorName } from "node:util";
import { printable } from "../../src/core.js";
import { RequestType, readReply, writeRequest } from "./protocol.js";

/**
 * Sends a command to the server at `path`, and gives its answer. A rejection has an errno name as its `code`:
 * ENOENT or ECONNREFUSED if no server is there, EACCES if we may not use it.
 */
export async function askServer(path: string, command: unknown): Promise<unknown> {
  const socket = connect(path);
  socket.write(writeRequest(RequestType.Command, Buffer.from(JSON.stringify(command))));
  const answer = readReply(await buffer(socket));
  if (!answer) throw Object.assign(new Error("the server ended without an answer"), { code: "ECONNRESET" });
  if (answer.errno === 0) return JSON.parse(answer.body.toString());
  throw Object.assign(new Error(printable(answer.body.toString(), 1000)), {
    code: getSystemErrorName(-answer.errno),
  });
}
