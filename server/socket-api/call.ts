// A program's call and its answer. preload/quic-call.h is the other side.
import { constants } from "node:os";
import { EMPTY } from "../../src/core.js";
import { Layout } from "./abi.js";

export const IPPROTO_UDP = 17;
export const MAX_PAYLOAD = 65_536;

export const enum CallType {
  Create = 1,
  Borrow,
  Bind,
  Connect,
  Listen,
  Accept,
  Shutdown,
  Name,
  Get,
  Set,
  Send,
  Receive,
  Queued,
  Wait,
  Lane,
  Nudge,
  RingAfresh,
  Linger,
  Restore,
}

export const enum InfoKind {
  None,
  Stream,
  Handshake,
}

const REQUEST = new Layout({
  type: "u32",
  argument: "s32",
  flags: "u32",
  room: "u32",
  subject: "s64",
  infoKind: "u32",
  streamFlags: "u32",
});
const ANSWER = new Layout({ result: "s32", flags: "u32", subject: "s64", infoKind: "u32", epoch: "u32" });

export interface Call extends Readonly<ReturnType<typeof REQUEST.read>> {
  readonly payload: Uint8Array;
}

export interface Answer {
  /** The length of `payload` by default. */
  readonly result?: number;
  readonly flags?: number;
  readonly subject?: number;
  readonly infoKind?: InfoKind;
  readonly epoch?: number;
  readonly payload?: Uint8Array;
  /** Descriptors to send along. `lent` stays ours, and `given` is closed once it has gone. */
  readonly lent?: number | undefined;
  readonly given?: number;
}

export function readCall(body: Uint8Array): Call {
  if (body.length < REQUEST.size || body.length > REQUEST.size + MAX_PAYLOAD) refuse("EINVAL");
  const head = REQUEST.read(body);
  return Object.assign(head, {
    room: Math.min(head.room, MAX_PAYLOAD),
    payload: body.subarray(REQUEST.size),
  });
}

export function writeCall(type: CallType, payload: Uint8Array): Uint8Array {
  return Buffer.concat([REQUEST.write({ type }), payload]);
}

const answerBytes = new Uint8Array(ANSWER.size + MAX_PAYLOAD);

/** The result is good until the next call. */
export function writeAnswer(answer: Answer): Uint8Array {
  const { payload = EMPTY, result = payload.length, flags, subject, infoKind, epoch } = answer;
  answerBytes.set(ANSWER.write({ result, flags, subject, infoKind, epoch }));
  answerBytes.set(payload, ANSWER.size);
  return answerBytes.subarray(0, ANSWER.size + payload.length);
}

export type ErrnoName = keyof typeof constants.errno;

/** Thrown to fail a call. It is no Error, because EAGAIN is routine and a stack trace is dear. */
export class CallError {
  readonly errno: number;

  /** With `waits`, a blocking call sleeps until the socket changes and is then made again. */
  constructor(
    code: ErrnoName | number,
    readonly waits = false,
  ) {
    this.errno = typeof code === "number" ? code : constants.errno[code];
  }
}

export function refuse(code: ErrnoName | number): never {
  throw new CallError(code);
}

/** The call can do nothing yet. `code` is what it fails with if it may not wait. */
export function wouldBlock(mayWait: boolean, code: ErrnoName = "EAGAIN"): never {
  throw new CallError(code, mayWait);
}
