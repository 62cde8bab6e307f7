import type { Route } from "./address.js";

/** The two bits of the IP header (RFC 3168). */
export const enum Ecn {
  None,
  Ect1,
  Ect0,
  Congested,
}

/** The most datagrams, and bytes, that the kernel takes in one call with segmentation offload. */
export const MAX_SEGMENTS = 64;
export const MAX_BATCH_BYTES = 65_507;

const NOWHERE = { host: "0.0.0.0", port: 0 };

/** Datagrams to send: `length` bytes of `buffer`, cut into `segmentSize`. The last may be shorter. */
export class Transmit {
  length = 0;
  segmentSize = 0;
  route: Route = { local: NOWHERE, remote: NOWHERE };
  ecn = Ecn.None;
  /** The connection that they belong to, if any. */
  sender: object | undefined;

  constructor(readonly buffer: Uint8Array = new Uint8Array(MAX_BATCH_BYTES)) {
    if (buffer.length < MAX_BATCH_BYTES)
      throw new RangeError(`the buffer must hold ${MAX_BATCH_BYTES} bytes`);
  }

  describe(length: number, segmentSize: number, route: Route, ecn: Ecn): true {
    this.length = length;
    this.segmentSize = segmentSize;
    this.route = route;
    this.ecn = ecn;
    return true;
  }

  /** Makes this one ready-made datagram. */
  hold(datagram: Uint8Array, route: Route): true {
    this.buffer.set(datagram);
    return this.describe(datagram.length, datagram.length, route, Ecn.None);
  }
}
