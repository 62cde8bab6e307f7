// The options of a program's socket that take effect in the server: its timers and its buffer sizes.
import type { ChannelOptions } from "../peers/api.js";
import { native } from "./native.js";

const SOL_SOCKET = 1;
const SO_SNDBUF = 7;
const SO_RCVBUF = 8;
const SO_KEEPALIVE = 9;
/** Says which of the two sizes the program has set. */
const SO_BUF_LOCK = 72;
const SEND_LOCKED = 1;
const RECEIVE_LOCKED = 2;
const IPPROTO_TCP = 6;
const TCP_KEEPIDLE = 4;
const TCP_KEEPINTVL = 5;
const TCP_KEEPCNT = 6;
const TCP_USER_TIMEOUT = 18;

/**
 * What each end of a pair holds, as in native-hook/pair.c. It is also the most that the kernel's default limits
 * grant, so a program that has this size asked for more, and is left a window that grows.
 */
const PAIR_BUFFER = 425_984;

/** TCP looks at the user timeout only when it retransmits, so a shorter one never ends a healthy connection. */
const LEAST_USER_TIMEOUT = 1000;

export type KeepAlive = ChannelOptions["keepAlive"];

export const UNTUNED: ChannelOptions = Object.freeze({});

/** From the two numbers of a request to tune. */
export function keepAliveFrom(times: number, count: number): KeepAlive {
  const [idle, interval] = [times >>> 16, times & 0xffff];
  return idle > 0 && interval > 0 && count > 0
    ? { idle: idle * 1000, interval: interval * 1000, count }
    : undefined;
}

export function keepAliveOf(tcp: number): KeepAlive {
  if (native.localGetOption(tcp, SOL_SOCKET, SO_KEEPALIVE) <= 0) return undefined;
  const [idle, interval, count] = [TCP_KEEPIDLE, TCP_KEEPINTVL, TCP_KEEPCNT].map((name) =>
    Math.min(Math.max(native.localGetOption(tcp, IPPROTO_TCP, name), 0), 0xffff),
  );
  return keepAliveFrom((idle << 16) | interval, count);
}

/** For a socket that may carry the connection itself, after a fallback. */
export function setKeepAlive(tcp: number, keepAlive: KeepAlive): void {
  native.localSetOption(tcp, SOL_SOCKET, SO_KEEPALIVE, keepAlive ? 1 : 0);
  if (!keepAlive) return;
  native.localSetOption(tcp, IPPROTO_TCP, TCP_KEEPIDLE, keepAlive.idle / 1000);
  native.localSetOption(tcp, IPPROTO_TCP, TCP_KEEPINTVL, keepAlive.interval / 1000);
  native.localSetOption(tcp, IPPROTO_TCP, TCP_KEEPCNT, keepAlive.count);
}

/** Reads the rest from the TCP socket that holds the options. */
export function tuningOf(tcp: number, keepAlive: KeepAlive): ChannelOptions {
  const asked = native.localGetOption(tcp, IPPROTO_TCP, TCP_USER_TIMEOUT);
  const userTimeout = asked > 0 ? Math.max(asked, LEAST_USER_TIMEOUT) : 0;
  const locks = Math.max(native.localGetOption(tcp, SOL_SOCKET, SO_BUF_LOCK), 0);
  if (!keepAlive && userTimeout === 0 && locks === 0) return UNTUNED;
  const ifSmall = (lock: number, name: number): number => {
    const size = locks & lock ? native.localGetOption(tcp, SOL_SOCKET, name) : 0;
    return size > 0 && size < PAIR_BUFFER ? size : 0;
  };
  const [sendBuffer, receiveBuffer] = [ifSmall(SEND_LOCKED, SO_SNDBUF), ifSmall(RECEIVE_LOCKED, SO_RCVBUF)];
  return { keepAlive, userTimeout, sendBuffer, receiveBuffer };
}

/** Sets how much can wait in the pair of what is written to `end`. 0 is the usual amount. */
export function setPairBuffer(end: number, size: number): void {
  // The kernel doubles what it is given.
  native.localSetOption(end, SOL_SOCKET, SO_SNDBUF, (size || PAIR_BUFFER) >> 1);
}
