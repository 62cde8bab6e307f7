// The control protocol's layouts. native-hook/control.h and pair.h describe the messages and the fields.
import { SocketAddress } from "node:net";
import type { Address } from "../../src/core.js";

const MAGIC = 0x79666371;
const VERSION = 1;
export const REQUEST_HEADER_LENGTH = 48;
const REPLY_HEADER_LENGTH = 12;
const MAX_REQUEST_BODY = 128 * 1024;
export const PASS_LENGTH = 32;
export const ENDPOINT_LENGTH = 24;
const SETUP_LENGTH = 608;
const QUERY_LENGTH = 16;
export const MAX_BALLAST = 2 ** 21;
export const BACKLOG_AS_IT_IS = 2 ** 31;

export const enum RequestType {
  Connect = 1,
  Listen,
  Await,
  Options,
  Abortive,
  Backlog,
  Info,
  Release,
  Command,
  QuicApi,
  Shutdown,
  Escape,
  Lease,
  Fetch,
  Tune = 20,
  Linger,
  ConnectPromptly = 25,
}

export const isConnect = (type: number): boolean =>
  type === RequestType.Connect || type === RequestType.ConnectPromptly;

export const enum SetupFlag {
  Await = 1,
  Abortive = 2,
  Fallback = 4,
  FastOpen = 8,
  AlsoTcp = 16,
  V6Only = 32,
  Restored = 64,
  Fetches = 128,
  Shared = 256,
  Http3 = 512,
}

export const enum Role {
  Client = 1,
  Accepted = 2,
  Listener = 3,
}

/** Offsets in a tag, which starts a setup. */
export const enum Tag {
  Local = 8,
  Remote = 32,
  Backlog = 60,
  Role = 64,
  BoundAddress = 66,
  Family = 65,
  Abilities = 69,
  Length = 72,
}

/** What the hook that made a tag can do. */
export const enum Ability {
  /** It finds a connection's error in the name of our end, before that is closed. */
  KeepsErrors = 1,
}

/** Offsets in an endpoint, after its 16 bytes of address. */
export const enum Endpoint {
  Scope = 16,
  Port = 20,
}

const enum SetupField {
  Flags = 72,
  Ballast = 76,
  Device = 80,
  Owner = 84,
  QuicPort = 88,
  TunnelPort = 90,
  Pid = 92,
  Alpn = 96,
  ServerName = 352,
}

/** A request that cannot be served, with the errno for the program and a cause that is safe to print. */
export class Refusal extends Error {
  constructor(
    readonly errno: number,
    cause: string,
  ) {
    super(cause);
  }
}

const EPROTO = 71;

export function malformed(what: string): Refusal {
  return new Refusal(EPROTO, `malformed control message: ${what}`);
}

export interface RequestHeader {
  readonly type: number;
  readonly length: number;
  readonly pid: number;
  readonly pass: Buffer;
}

/** Undefined while `bytes` is the start of a good header. */
export function readRequestHeader(bytes: Buffer): RequestHeader | undefined {
  if (bytes.length >= 4 && bytes.readUInt32LE(0) !== MAGIC) throw malformed("it is not quicify's");
  if (bytes.length >= 6 && bytes.readUInt16LE(4) !== VERSION) {
    const versions = `version ${bytes.readUInt16LE(4)} of the control protocol, and the server version ${VERSION}`;
    throw new Refusal(EPROTO, `the hook speaks ${versions}. Restart both from one installation.`);
  }
  if (bytes.length < REQUEST_HEADER_LENGTH) return undefined;
  const length = bytes.readUInt32LE(8);
  if (length > MAX_REQUEST_BODY) throw malformed(`its body is longer than ${MAX_REQUEST_BODY} bytes`);
  return {
    type: bytes.readUInt16LE(6),
    length,
    pid: bytes.readInt32LE(12),
    pass: bytes.subarray(16, 16 + PASS_LENGTH),
  };
}

/** Requests and replies start alike: the third field is a request's type, or a reply's errno. */
function frame(headerLength: number, third: number, body: Uint8Array): Buffer {
  const bytes = Buffer.allocUnsafe(headerLength + body.length).fill(0, 0, headerLength);
  bytes.writeUInt32LE(MAGIC, 0);
  bytes.writeUInt16LE(VERSION, 4);
  bytes.writeUInt16LE(third, 6);
  bytes.writeUInt32LE(body.length, 8);
  bytes.set(body, headerLength);
  return bytes;
}

export function writeRequest(type: RequestType, body: Uint8Array): Buffer {
  return frame(REQUEST_HEADER_LENGTH, type, body);
}

export function writeReply(errno: number, body: Uint8Array): Buffer {
  return frame(REPLY_HEADER_LENGTH, errno, body);
}

/** Undefined unless `bytes` is one whole reply. */
export function readReply(bytes: Buffer): { errno: number; body: Buffer } | undefined {
  if (bytes.length < REPLY_HEADER_LENGTH || bytes.readUInt32LE(0) !== MAGIC) return undefined;
  const body = bytes.subarray(REPLY_HEADER_LENGTH);
  return body.length === bytes.readUInt32LE(8) ? { errno: bytes.readUInt16LE(6), body } : undefined;
}

export function readId(bytes: Buffer): number {
  return bytes.readUIntLE(0, 6);
}

export function readQuery(body: Buffer): { id: number; value: number; extra: number } {
  if (body.length !== QUERY_LENGTH) throw malformed("a query has the wrong length");
  return { id: readId(body), value: body.readUInt32LE(8), extra: body.readUInt32LE(12) };
}

export function readEndpoint(bytes: Buffer, at: number): Address {
  const port = bytes.readUInt16LE(at + Endpoint.Port);
  if (
    bytes.readUInt32BE(at) === 0 &&
    bytes.readUInt32BE(at + 4) === 0 &&
    bytes.readUInt32BE(at + 8) === 0xffff
  ) {
    return { host: `${bytes[at + 12]}.${bytes[at + 13]}.${bytes[at + 14]}.${bytes[at + 15]}`, port };
  }
  const groups = bytes.toString("hex", at, at + 16).replace(/.{4}(?!$)/g, "$&:");
  const { address } = new SocketAddress({ address: groups, family: "ipv6" });
  const scope = bytes.readUInt32LE(at + Endpoint.Scope);
  return { host: scope === 0 ? address : `${address}%${scope}`, port };
}

export interface Setup {
  /** The message itself. */
  readonly bytes: Buffer;
  readonly id: number;
  readonly local: Address;
  readonly remote: Address;
  /** The program bound the local host itself. */
  readonly bound: boolean;
  readonly flags: number;
  readonly ballast: number;
  readonly backlog: number;
  readonly owner: number;
  readonly quicPort: number;
  /** The TCP port of tunnels, or zero for none. */
  readonly tunnelPort: number;
  readonly proxy: string | undefined;
  readonly device: number;
  readonly alpn: string | undefined;
  readonly serverName: string | undefined;
}

function readName(bytes: Buffer, at: number): string | undefined {
  const end = bytes.indexOf(0, at);
  if (end < 0 || end > at + 255) throw malformed("a name has no end");
  return end === at ? undefined : bytes.toString("utf8", at, end);
}

export function readSetup(bytes: Buffer, role: Role.Client | Role.Listener): Setup {
  const tunnelPort = bytes.length < SETUP_LENGTH ? 0 : bytes.readUInt16LE(SetupField.TunnelPort);
  if (
    role === Role.Client && tunnelPort !== 0 ? bytes.length === SETUP_LENGTH : bytes.length !== SETUP_LENGTH
  )
    throw malformed("a setup has the wrong length");
  if (bytes[Tag.Role] !== role) throw malformed("a setup has the wrong role");
  const ballast = bytes.readUInt32LE(SetupField.Ballast);
  if (role === Role.Client && (ballast < 1 || ballast > MAX_BALLAST))
    throw malformed("the ballast is out of range");
  return {
    bytes,
    id: readId(bytes),
    local: readEndpoint(bytes, Tag.Local),
    remote: readEndpoint(bytes, Tag.Remote),
    bound: bytes[Tag.BoundAddress] !== 0,
    flags: bytes.readUInt32LE(SetupField.Flags),
    ballast,
    backlog: bytes.readUInt32LE(Tag.Backlog),
    owner: bytes.readUInt32LE(SetupField.Owner),
    quicPort: bytes.readUInt16LE(SetupField.QuicPort),
    tunnelPort,
    proxy: bytes.toString("utf8", SETUP_LENGTH, bytes.length - 1) || undefined,
    device: bytes.readUInt32LE(SetupField.Device),
    alpn: readName(bytes, SetupField.Alpn),
    serverName: readName(bytes, SetupField.ServerName),
  };
}

/** A listener's setup as the keeper will present it to the next server. */
export function setupToKeep(setup: Setup, owner: number, pid: number, key: number): Buffer {
  const bytes = Buffer.from(setup.bytes);
  bytes.writeUIntLE(key, Tag.Remote, 6);
  bytes.writeUInt32LE(owner, SetupField.Owner);
  bytes.writeInt32LE(pid, SetupField.Pid);
  return bytes;
}

/** What tells the pairs of one listener from those of another. It is kept where a connection has its peer. */
export function keptKey(setup: Setup): number {
  return setup.bytes.readUIntLE(Tag.Remote, 6);
}

/** The kernel's numbers for the states of TCP. */
export const enum TcpState {
  Established = 1,
  SynSent = 2,
  FinWait1 = 4,
  FinWait2 = 5,
  CloseWait = 8,
  LastAck = 9,
  Listen = 10,
}

const SHORT_FIELDS = [
  "state",
  "segmentSize",
  "rtt",
  "rttVariation",
  "minRtt",
  "timeout",
  "window",
  "inFlight",
  "lost",
  "unacknowledged",
  "unsent",
  "backlog",
] as const;
const LONG_FIELDS = ["bytesSent", "bytesReceived", "pacingRate"] as const;

/** Times are in microseconds, and the rate is in bytes a second. */
export type PathInfo = Partial<Record<(typeof SHORT_FIELDS | typeof LONG_FIELDS)[number], number>>;

export function writePathInfo(info: PathInfo): Buffer {
  const bytes = Buffer.alloc(4 * SHORT_FIELDS.length + 8 * LONG_FIELDS.length);
  const within = (value: number | undefined, most: number): number =>
    Math.min(Math.max(Math.ceil(value || 0), 0), most);
  let at = 0;
  for (const name of SHORT_FIELDS) at = bytes.writeUInt32LE(within(info[name], 2 ** 32 - 1), at);
  for (const name of LONG_FIELDS) at = bytes.writeUIntLE(within(info[name], 2 ** 48 - 1), at, 6) + 2;
  return bytes;
}
