// What the rest of quicify takes from the library without loading it: types, settings, addresses and text.
// It is quick to import, and works where the addon is not built.
export { loadAddon, nativePath } from "./addon/load.js";
export type { CryptoEngine } from "./crypto/engine.js";
export { checked, systemError } from "./net/system-error.js";
export { type Address, formatAddress, isIPv6, isWildcard, type Route, sameAddress } from "./quic/address.js";
export type {
  Connection,
  ConnectionHandler,
  HandshakeFactory,
  PeerLimits,
  Stream,
  StreamHandler,
} from "./quic/api.js";
export { fault, QuicError, type Report, TransportCode, type Trouble } from "./quic/errors.js";
export {
  CONGESTION_NAMES,
  type CongestionName,
  checkSettings,
  DEFAULT_SETTINGS,
  SETTING_RANGES,
  type Settings,
  VERSION_1,
  VERSION_2,
} from "./quic/settings.js";
export { Budget } from "./quic/streams/budget.js";
export { EMPTY } from "./quic/wire/codec.js";
export { messageOf, printable } from "./text.js";
export {
  type Handshake,
  type HandshakeHost,
  type HandshakeSummary,
  Level,
  MAX_CHAIN_LENGTH,
  TlsError,
} from "./tls/handshake.js";
export type {
  Alpn,
  ClientOffer,
  ClientTlsOptions,
  CommonTlsOptions,
  Credentials,
  ExternalPsk,
  GroupName,
  PeerCertificate,
  ServerPolicy,
  ServerTlsOptions,
  TicketKeeper,
  Verifier,
} from "./tls/options.js";
export { schemesFor, USABLE_KEYS } from "./tls/schemes.js";
