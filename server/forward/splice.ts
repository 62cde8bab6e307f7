// Carries bytes and endings between a channel and a pair of Node streams, with back-pressure both ways.
import type { Readable, Writable } from "node:stream";
import type { Channel } from "../peers/api.js";

const CHUNK = 64 * 1024;

export interface LocalEnd {
  readonly input: Readable;
  readonly output: Writable;
  /** Ends it so that its reader can tell a cut stream from a whole one. */
  cut(): void;
}

/** Once both directions are over, `done` hears whether the peer's bytes were all delivered. */
export function splice(channel: Channel, local: LocalEnd, done: (whole: boolean) => void): void {
  const { stream } = channel;
  const { input, output } = local;
  let unsent: Buffer | undefined;
  let inputEnded = false;
  /** No more will arrive from the peer, though some may be unread. */
  let broken = false;
  let closed = false;
  let settled = false;
  let outcome: "ending" | "whole" | "cut" | undefined;

  const settle = (): void => {
    if (!closed || outcome === undefined || outcome === "ending" || settled) return;
    settled = true;
    // The peer stopped taking bytes that the local side may still be sending.
    if (outcome === "whole" && !inputEnded) local.cut();
    done(outcome === "whole");
  };
  const cut = (): void => {
    if (outcome === "cut") return;
    outcome = "cut";
    channel.abort();
    local.cut();
    settle();
  };
  const send = (): void => {
    if (unsent) unsent = unsent.subarray(stream.write(unsent));
    if (unsent?.length) return;
    unsent = undefined;
    if (inputEnded) stream.end();
    else input.resume();
  };
  const receive = (): void => {
    if (outcome) return;
    while (stream.readable > 0) {
      if (output.writableNeedDrain) return;
      const chunk = Buffer.allocUnsafe(Math.min(stream.readable, CHUNK));
      stream.read(chunk);
      output.write(chunk);
    }
    if (!stream.complete && !broken) return;
    outcome = "ending";
    if (!stream.complete) output.write("", cut);
    else {
      output.end(() => {
        if (outcome === "ending") outcome = "whole";
        settle();
      });
    }
  };

  channel.handler = {
    onReadable: receive,
    onWritable: send,
    onReset() {
      broken = true;
      receive();
    },
    onClose() {
      broken = closed = true;
      receive();
      settle();
    },
  };
  input.on("data", (chunk: Buffer) => {
    unsent = chunk;
    input.pause();
    send();
  });
  input.on("end", () => {
    inputEnded = true;
    send();
  });
  input.on("error", cut);
  output.on("error", cut).on("drain", receive);
  input.resume();
  receive();
}
