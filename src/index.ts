// The package's public API. docs/library.md describes it.
export type { CryptoEngine, EngineName } from "./crypto/engine.js";
export { loadEngine } from "./crypto/load-engine.js";
export { opensslEngine } from "./crypto/openssl.js";
export { type QuicDuplex, StreamError } from "./net/duplex.js";
export type { Session } from "./net/session.js";
export { type ConnectOptions, connect, type ListenOptions, listen, type Server } from "./net/sessions.js";
export type { Address, Route } from "./quic/address.js";
export type * from "./quic/api.js";
export { arena } from "./quic/arena.js";
export type { ConnectionIdOptions } from "./quic/endpoint/id-maker.js";
export {
  type ClientOptions,
  Ecn,
  Endpoint,
  type EndpointOptions,
  type ServerOptions,
  Transmit,
} from "./quic/endpoint.js";
export { type CloseKind, QuicError, type Report, type Trouble } from "./quic/errors.js";
export { checkSettings, DEFAULT_SETTINGS, type Settings, VERSION_1, VERSION_2 } from "./quic/settings.js";
export { Budget } from "./quic/streams/budget.js";
export { clientHandshake } from "./tls/client.js";
export { type Handshake, type HandshakeHost, type HandshakeSummary, TlsError } from "./tls/handshake.js";
export type * from "./tls/options.js";
export { certificatesFromPem, credentialsFromPem } from "./tls/pem.js";
export { serverHandshake } from "./tls/server.js";
export { keySigner } from "./tls/signer.js";
export { agentCredentials } from "./tls/ssh-agent.js";
export { ticketKeeper } from "./tls/ticket-keeper.js";
export { anyOf, certificateAuthority, insecureAcceptAny, pinnedKey } from "./tls/verifiers.js";
