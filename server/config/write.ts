// Writes that a reader never sees half done, and that concurrent writers do not lose.
import { randomUUID } from "node:crypto";
import fs from "node:fs";
import { constants } from "node:os";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { loadAddon, printable } from "../../src/core.js";
import { causeOf, codeOf, UserError } from "../errors.js";
import { MAX_FILE_BYTES, readTextIfPresent } from "./read.js";

const LOCK_PATIENCE = 60_000;

const { O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW } = fs.constants;
const STICKY = 0o1000;

/**
 * What root has just made in a user's folder becomes that user's. `sudo` can pass on HOME, and a private file of
 * root's would lock the user out of their own home. The folder is found from the descriptor, so no link misleads.
 */
function leaveToOwner(fd: number): number {
  if (process.geteuid?.() !== 0) return fd;
  try {
    const { uid, gid, mode } = fs.statSync(path.dirname(fs.readlinkSync(`/proc/self/fd/${fd}`)));
    if (uid !== 0 && !(mode & STICKY)) fs.fchownSync(fd, uid, gid);
  } catch {
    // Without /proc or the right to change owners, it stays root's.
  }
  return fd;
}

function makeFolder(folder: string): void {
  if (fs.existsSync(folder)) return;
  makeFolder(path.dirname(folder));
  if (fs.mkdirSync(folder, { recursive: true, mode: 0o700 }))
    fs.closeSync(leaveToOwner(fs.openSync(folder, O_DIRECTORY | O_NOFOLLOW)));
}

function openOrMake(file: string, flags: number, mode: number): number {
  try {
    return leaveToOwner(fs.openSync(file, flags | O_CREAT | O_EXCL, mode));
  } catch (error) {
    if (codeOf(error) !== "EEXIST") throw error;
    return fs.openSync(file, flags | O_CREAT, mode);
  }
}

function writing<Result>(file: string, step: () => Result): Result {
  try {
    makeFolder(path.dirname(file));
    return step();
  } catch (error) {
    throw new UserError(`cannot write ${printable(file)}: ${causeOf(error)}`);
  }
}

function withDraft(
  file: string,
  content: string | Uint8Array,
  publish: (draft: string, fd: number) => void,
): void {
  const draft = `${file}.${randomUUID()}`;
  const fd = leaveToOwner(fs.openSync(draft, "wx", 0o600));
  try {
    fs.writeFileSync(fd, content);
    fs.fsyncSync(fd);
    publish(draft, fd);
  } finally {
    fs.closeSync(fd);
    fs.rmSync(draft, { force: true });
  }
}

/** Replaces a file at once. It keeps its mode, its owner and any link to it; a new one is private. */
export function writeAtomically(file: string, content: string | Uint8Array): void {
  writing(file, () => {
    const old = fs.statSync(file, { throwIfNoEntry: false });
    const target = old ? fs.realpathSync(file) : file;
    withDraft(target, content, (draft, fd) => {
      if (old) fs.fchmodSync(fd, old.mode);
      if (old && process.geteuid?.() === 0) fs.fchownSync(fd, old.uid, old.gid);
      fs.renameSync(draft, target);
    });
  });
}

/** Makes a private file unless it exists. Of several processes that try at once, exactly one does. */
export function createOnce(file: string, content: string | Uint8Array): void {
  writing(file, () =>
    withDraft(file, content, (draft) => {
      try {
        fs.linkSync(draft, file);
      } catch (error) {
        if (codeOf(error) !== "EEXIST") throw error;
      }
    }),
  );
}

/** Runs `work` while no other process holds the lock on `lockFile`, which is made if need be. */
export async function withLock<Result>(
  lockFile: string,
  work: () => Result | Promise<Result>,
): Promise<Result> {
  const { tryLock } = loadAddon<{ tryLock(fd: number): number }>("server.node");
  const fd = writing(lockFile, () => openOrMake(lockFile, fs.constants.O_RDONLY, 0o644));
  try {
    const deadline = performance.now() + LOCK_PATIENCE;
    for (let result = tryLock(fd); result !== 0; result = tryLock(fd)) {
      if (result !== -constants.errno.EAGAIN) {
        throw new UserError(`cannot lock ${printable(lockFile)}: its file system has no locks`);
      }
      if (performance.now() > deadline) {
        throw new UserError(`another process has held the lock on ${printable(lockFile)} for a minute`);
      }
      await sleep(10);
    }
    return await work();
  } finally {
    fs.closeSync(fd);
  }
}

/** Rewrites a text file under a lock. `change` gets undefined if there is none yet. */
export function updateText(file: string, change: (text: string | undefined) => string): Promise<void> {
  return withLock(`${file}.lock`, () => {
    const text = change(readTextIfPresent(file));
    if (Buffer.byteLength(text) > MAX_FILE_BYTES) {
      throw new UserError(`${printable(file)} would be larger than 16 MiB, so it is left as it was`);
    }
    writeAtomically(file, text);
  });
}

/** Opens a log. A new one is private. */
export function openToAppend(file: string): number {
  return writing(file, () => openOrMake(file, fs.constants.O_WRONLY | fs.constants.O_APPEND, 0o600));
}
