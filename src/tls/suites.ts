import type { CipherSuite } from "./handshake.js";

/** RFC 8446 appendix B.4, in our order of preference. */
export const SUITES: readonly CipherSuite[] = [
  { id: 0x1301, aead: "aes-128-gcm", hash: "sha256", keyLength: 16 },
  { id: 0x1302, aead: "aes-256-gcm", hash: "sha384", keyLength: 32 },
  { id: 0x1303, aead: "chacha20-poly1305", hash: "sha256", keyLength: 32 },
];
