import { Ready, reactor } from "../../src/stack.js";
import { errno, native, sendWithFds } from "./native.js";
import { writeReply } from "./protocol.js";

/** How long a client may take to read a reply that does not fit its socket. */
const PATIENCE = 30_000;

/**
 * Answers a request and closes its connection, which must not be watched. With an error, the body is its cause.
 * The descriptors stay the caller's.
 */
export function reply(
  fd: number,
  error: number,
  body: Uint8Array | string = "",
  fds: readonly number[] = [],
): void {
  const bytes = writeReply(error, typeof body === "string" ? Buffer.from(body) : body);
  let sent = sendWithFds(fd, bytes, fds);
  if (sent < 0 || sent === bytes.length) {
    native.localClose(fd);
    return;
  }
  const finish = (): void => {
    clearTimeout(timer);
    reactor.unwatch(fd);
    native.localClose(fd);
  };
  const onReady = (): void => {
    const more = sendWithFds(fd, bytes.subarray(sent));
    if (more === -errno.EAGAIN) return;
    sent += more;
    if (more < 0 || sent === bytes.length) finish();
  };
  const timer = setTimeout(finish, PATIENCE).unref();
  reactor.watch(fd, { onReady }, Ready.Out);
}
