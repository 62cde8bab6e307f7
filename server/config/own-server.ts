// Which of the user's on-demand servers goes with a configuration file.
import { printable } from "../../src/core.js";
import { causeOf, codeOf, UserError } from "../errors.js";
import { configLink, defaultSocket, findHome } from "./paths.js";
import { readBytes } from "./read.js";
import { SECTIONS } from "./settings.js";

const fs = process.getBuiltinModule("node:fs");
const path = process.getBuiltinModule("node:path");

/** Its control socket. A file with settings under [server] has a server of its own, so that they take effect. */
export async function ownServerSocket(chosen: string | undefined): Promise<string> {
  const home = findHome();
  const file = chosen && path.resolve(chosen);
  if (!file || file === home.config) return defaultSocket(home);
  const { parseConfig } = await import("./config-file.js");
  const { server = {} } = parseConfig(chosen, readBytes(chosen), SECTIONS);
  if (Object.keys(server).length === 0) return defaultSocket(home);
  if (/^\/(dev\/(fd|std)|proc\/)/.test(file) || !fs.statSync(file).isFile()) {
    throw new UserError(
      `the server cannot read [server] from ${printable(chosen)}; save that as a file, or use -u`,
    );
  }
  const socket = defaultSocket(home, file);
  try {
    fs.symlinkSync(file, configLink(socket));
  } catch (error) {
    if (codeOf(error) !== "EEXIST")
      throw new UserError(`cannot write ${configLink(socket)}: ${causeOf(error)}`);
  }
  return socket;
}

/** The file that `ownServerSocket` chose for the server at this socket. */
export function configOfServer(socket: string): string | undefined {
  const link = configLink(socket);
  return fs.lstatSync(link, { throwIfNoEntry: false }) && fs.readlinkSync(link);
}
