/** RFC 9114 section 8.1, and RFC 9204 section 6. */
export enum Http3Code {
  NoError = 0x100,
  GeneralProtocolError = 0x101,
  InternalError = 0x102,
  StreamCreationError = 0x103,
  ClosedCriticalStream = 0x104,
  FrameUnexpected = 0x105,
  FrameError = 0x106,
  ExcessiveLoad = 0x107,
  IdError = 0x108,
  SettingsError = 0x109,
  MissingSettings = 0x10a,
  RequestRejected = 0x10b,
  RequestCancelled = 0x10c,
  RequestIncomplete = 0x10d,
  MessageError = 0x10e,
  ConnectError = 0x10f,
  VersionFallback = 0x110,
  DecompressionFailed = 0x200,
  EncoderStreamError = 0x201,
  DecoderStreamError = 0x202,
}

/** Why a request failed, or with it the whole connection. `message` is safe to print. */
export class Http3Error extends Error {
  constructor(
    readonly scope: "stream" | "connection",
    readonly code: number,
    message: string,
  ) {
    super(message);
    this.name = "Http3Error";
  }
}

export function connectionError(code: Http3Code, message: string): Http3Error {
  return new Http3Error("connection", code, message);
}

export function streamError(code: Http3Code, message: string): Http3Error {
  return new Http3Error("stream", code, message);
}

/** RFC 9114 section 4.1.2. */
export function malformed(message: string): Http3Error {
  return streamError(Http3Code.MessageError, message);
}
