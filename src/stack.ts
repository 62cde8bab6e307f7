// The library as the rest of quicify runs it. Programs outside the project use index.ts.

export type { EngineName } from "./crypto/engine.js";
export { fastestEngine, ipsecMbSupport } from "./crypto/ipsec-mb.js";
export { loadEngine } from "./crypto/load-engine.js";
export { opensslEngine } from "./crypto/openssl.js";
export type { AeadName } from "./crypto/packet-protection.js";
export { keyLogTo } from "./net/debug-files.js";
export {
  type DialOptions,
  dial,
  keyLogFromEnvironment,
  type Listener,
  now,
  rebind,
  serve,
} from "./net/index.js";
export { type Runner, race } from "./net/race.js";
export { Ready, reactor, type Watcher } from "./net/reactor.js";
export { canMark, isServedAt, type Marks, setMarks } from "./net/shared-socket.js";
export type { HttpProxy, TunnelError } from "./net/tunnel/connect.js";
export type { TunnelOptions } from "./net/tunnel/pilot.js";
export { sourceFor } from "./net/udp-socket.js";
export { arena } from "./quic/arena.js";
export { ticketContextFor } from "./quic/wire/ticket-context.js";
export {
  AS_ANY_SERVER,
  AS_CLIENT,
  alternativeNames,
  asServer,
  type ChainFault,
  type Purpose,
  TrustStore,
} from "./tls/chains.js";
export { EMPTY } from "./tls/codec.js";
export { Extension, optional, readProtocols } from "./tls/extensions.js";
export {
  Alert,
  agentCredentials,
  agentKeys,
  alertName,
  type Credentials,
  certificateAuthority,
  clientHandshake,
  credentialsFromPem,
  type ExternalPsk,
  type Handshake,
  type HandshakeHost,
  insecureAcceptAny,
  isAuthenticationAlert,
  keySigner,
  pinnedKey,
  readCertificate,
  readOffer,
  SUITES,
  serverHandshake,
  type TicketKeeper,
  TlsError,
  ticketKeeper,
} from "./tls/index.js";
export { MessageType, parseEncryptedExtensions, wholeMessageLength } from "./tls/messages.js";
