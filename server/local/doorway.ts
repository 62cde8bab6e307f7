// The names by which programs reach the server: the socket's path, and the lease file beside it.
import { randomBytes, timingSafeEqual } from "node:crypto";
import fs from "node:fs";
import { systemError } from "../../src/core.js";
import { causeOf, quoted, UserError } from "../errors.js";
import { closeAll, errno, native } from "./native.js";
import { PASS_LENGTH } from "./protocol.js";

const MAX_PATH = 107;
/** This much of the pass is public, as the abstract name. The rest is 132 secret bits. */
const PUBLIC_PASS_LENGTH = 10;

/** One for each server that drains at the same time, as in native-hook/control.h. */
const DRAINING_LETTERS = "abcdefghijklmnop";

/** A listener on which programs still find a server that has left its names to the next one; or none. */
export function listenWhileDraining(): number[] {
  for (const letter of DRAINING_LETTERS) {
    const fd = native.localListen(Buffer.from(`\0quicify1-draining/${letter}`));
    if (fd >= 0) return [fd];
  }
  return [];
}

function clearStaleSocket(path: string): void {
  const status = fs.lstatSync(path, { throwIfNoEntry: false });
  if (!status) return;
  if (!status.isSocket())
    throw new UserError(`${quoted(path)} exists and is not a socket. Choose another path.`);
  if (native.localProbe(Buffer.from(path)) !== -errno.ECONNREFUSED) {
    throw new UserError(
      `the socket ${quoted(path)} is in use by a running server. Stop it, or choose another path.`,
    );
  }
  fs.unlinkSync(path);
}

function makeLease(path: string): number {
  const { O_RDWR, O_CREAT, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
  const fd = fs.openSync(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_NONBLOCK, 0o600);
  const status = fs.fstatSync(fd);
  if (status.isFile() && status.uid === process.geteuid?.() && (status.mode & 0o077) === 0) return fd;
  fs.closeSync(fd);
  throw new UserError(`${quoted(path)} must be a file that only this user can read. Remove it.`);
}

/** The lease of the server before this one, which its keeper has handed on. */
function handedLease(): number | undefined {
  const given = process.env.QUICIFY_LEASE_FD;
  delete process.env.QUICIFY_LEASE_FD;
  return given ? Number(given) : undefined;
}

function isSameFile(fd: number, path: string): boolean {
  const [open, named] = [fs.fstatSync(fd), fs.existsSync(path) ? fs.statSync(path) : undefined];
  return open.ino === named?.ino && open.dev === named.dev;
}

/** The pass outlasts the server, since running programs have read it. */
function keptPass(lease: number): Buffer {
  const pass = Buffer.alloc(PASS_LENGTH);
  fs.readSync(lease, pass, 0, PASS_LENGTH, 0);
  if (!/^[\w-]+$/.test(pass.toString("latin1"))) {
    pass.write(randomBytes(PASS_LENGTH).toString("base64url"));
    fs.writeSync(lease, pass, 0, PASS_LENGTH, 0);
  }
  if (fs.fstatSync(lease).size === PASS_LENGTH) fs.writeSync(lease, "n", PASS_LENGTH);
  return pass;
}

export class Doorway {
  /** The path's listener, and the abstract name's unless something else has that name. */
  readonly listeners: number[] = [];
  readonly lease: number;
  readonly pass: Buffer;
  private readonly inode: number | undefined;
  private announced = false;

  constructor(private readonly path: string) {
    const length = Buffer.byteLength(path);
    if (length > MAX_PATH) {
      throw new UserError(
        `the socket path ${quoted(path)} is too long: ${length} bytes, and the limit is ${MAX_PATH}.`,
      );
    }
    try {
      const handed = handedLease();
      // After a logout the path is gone, or a later server's. The programs that we are for know the abstract name.
      const hasPath = handed === undefined || isSameFile(handed, `${path}.lease`);
      if (hasPath) clearStaleSocket(path);
      this.lease = handed ?? makeLease(`${path}.lease`);
      this.pass = keptPass(this.lease);
      const abstract = native.localListen(
        Buffer.from(`\0quicify1/${this.pass.subarray(0, PUBLIC_PASS_LENGTH)}`),
      );
      if (abstract >= 0) this.listeners.push(abstract);
      if (!hasPath && abstract < 0) throw systemError(abstract, "bind its abstract name");
      if (!hasPath) return;
      const named = native.localListen(Buffer.from(path));
      if (named < 0) throw systemError(named, "bind it");
      this.listeners.push(named);
      this.inode = fs.statSync(path).ino;
    } catch (error) {
      closeAll(this.listeners);
      throw error instanceof UserError
        ? error
        : new UserError(`cannot make the socket ${quoted(path)}: ${causeOf(error)}`);
    }
  }

  /** Whoever connects is still checked by user. */
  openToOthers(open: boolean): void {
    if (this.isOurs()) fs.chmodSync(this.path, open ? 0o666 : 0o600);
  }

  isPass(bytes: Uint8Array): boolean {
    return timingSafeEqual(bytes, this.pass);
  }

  /** Until the byte after the pass says so, hooks do not look for sockets of protocol 261 among their descriptors. */
  announceQuicSockets(): void {
    if (!this.announced) fs.writeSync(this.lease, "y", PASS_LENGTH);
    this.announced = true;
  }

  /** The lease opened anew, so that a lock on it is its holder's own; or nothing. */
  openLease(): number[] {
    try {
      return [fs.openSync(`/proc/self/fd/${this.lease}`, "r")];
    } catch {
      return [];
    }
  }

  /** Each hooked program holds a shared lock on the lease. */
  hasPrograms(): boolean {
    return native.localLockedByOthers(this.lease) === 1;
  }

  /** Closes the listeners, which must not be watched. */
  close(): void {
    if (this.isOurs()) fs.unlinkSync(this.path);
    closeAll(this.listeners.splice(0));
  }

  private isOurs(): boolean {
    return (
      this.listeners.length > 0 &&
      this.inode !== undefined &&
      fs.existsSync(this.path) &&
      fs.lstatSync(this.path, { throwIfNoEntry: false })?.ino === this.inode
    );
  }
}
