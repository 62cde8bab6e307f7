// TLS 1.3 for QUIC: the two handshakes, and the parts that their options are made of.
export { Alert, alertName, isAuthenticationAlert } from "./alert.js";
export { readCertificate } from "./certificate.js";
export { clientHandshake } from "./client.js";
export type { CipherSuite, Handshake, HandshakeHost, HandshakeSummary } from "./handshake.js";
export { TlsError } from "./handshake.js";
export { readOffer } from "./messages.js";
export type * from "./options.js";
export { certificatesFromPem, credentialsFromPem } from "./pem.js";
export { serverHandshake } from "./server.js";
export { keySigner } from "./signer.js";
export { type AgentKey, agentCredentials, agentKeys, agentSigner } from "./ssh-agent.js";
export { SUITES } from "./suites.js";
export { type TicketKeeperOptions, ticketKeeper } from "./ticket-keeper.js";
export {
  anyOf,
  type CertificateAuthority,
  certificateAuthority,
  insecureAcceptAny,
  pinnedKey,
} from "./verifiers.js";
