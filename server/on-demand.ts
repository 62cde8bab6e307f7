// The server that `quicify run` starts ends by itself, and comes back if it ends too soon.
import { existsSync } from "node:fs";
import { withLock } from "./config/write.js";

const LOOK_INTERVAL = 1000;
/** A program gives up its lease for a moment when it calls exec, so one look proves nothing. */
const IDLE_LOOKS = 3;

/** What the keeper runs if this server ends while programs live. */
export function revivalCommand(socketPath: string, config: string | undefined): string[] {
  return [
    process.execPath,
    process.argv[1],
    "server",
    "-u",
    socketPath,
    "--on-demand",
    ...(config ? ["--config", config] : []),
  ];
}

/**
 * Calls `stop` once no hooked program is alive and all is delivered, which `isIdle` tells. The socket must
 * refuse connections by the time that `stop` has returned or settled.
 */
export function endWhenUnused(
  socketPath: string,
  isIdle: () => boolean,
  stop: () => void | Promise<void>,
): void {
  let idleLooks = 0;
  const stopIfIdle = async (): Promise<boolean> => {
    if (!isIdle()) return false;
    await stop();
    return true;
  };
  // A launcher holds this lock from finding the server until it has its lease. After a logout none can find it.
  const stopUnlessFound = (): Promise<boolean> =>
    existsSync(socketPath) ? withLock(`${socketPath}.start`, stopIfIdle) : stopIfIdle();
  const look = async (): Promise<void> => {
    idleLooks = isIdle() ? idleLooks + 1 : 0;
    // A launcher that was suspended with the lock still wants us, so failing to get it is no error.
    if (idleLooks < IDLE_LOOKS || !(await stopUnlessFound().catch(() => false))) timer.refresh();
  };
  const timer = setTimeout(look, LOOK_INTERVAL).unref();
}
