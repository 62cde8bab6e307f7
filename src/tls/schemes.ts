// Signature schemes (RFC 8446 section 4.2.3), and which keys they fit.
import { constants, type KeyObject, type SignKeyObjectInput } from "node:crypto";
import type { SchemeName } from "./options.js";

interface Scheme {
  readonly id: number;
  readonly hash: string | null;
  readonly keyType: "ed25519" | "ec" | "rsa" | "rsa-pss";
  readonly curve?: string;
}

export const SCHEMES: Readonly<Record<SchemeName, Scheme>> = {
  ed25519: { id: 0x0807, hash: null, keyType: "ed25519" },
  ecdsa_secp256r1_sha256: { id: 0x0403, hash: "sha256", keyType: "ec", curve: "prime256v1" },
  ecdsa_secp384r1_sha384: { id: 0x0503, hash: "sha384", keyType: "ec", curve: "secp384r1" },
  ecdsa_secp521r1_sha512: { id: 0x0603, hash: "sha512", keyType: "ec", curve: "secp521r1" },
  rsa_pss_rsae_sha256: { id: 0x0804, hash: "sha256", keyType: "rsa" },
  rsa_pss_rsae_sha384: { id: 0x0805, hash: "sha384", keyType: "rsa" },
  rsa_pss_rsae_sha512: { id: 0x0806, hash: "sha512", keyType: "rsa" },
  rsa_pss_pss_sha256: { id: 0x0809, hash: "sha256", keyType: "rsa-pss" },
  rsa_pss_pss_sha384: { id: 0x080a, hash: "sha384", keyType: "rsa-pss" },
  rsa_pss_pss_sha512: { id: 0x080b, hash: "sha512", keyType: "rsa-pss" },
};

/** RSASSA-PKCS1-v1_5 may sign certificates, so it is announced, but it never signs a handshake. */
const FOR_CERTIFICATES_ONLY = [0x0401, 0x0501, 0x0601];

export const ANNOUNCED_SCHEMES: readonly number[] = [
  ...Object.values(SCHEMES).map((scheme) => scheme.id),
  ...FOR_CERTIFICATES_ONLY,
];

/** The upper bound keeps a peer from choosing how long we compute. */
const RSA_BITS = { least: 2048, most: 8192 };

export const USABLE_KEYS = `Ed25519, ECDSA (P-256, P-384, P-521) or RSA (${RSA_BITS.least} to ${RSA_BITS.most} bits)`;

/** Empty for a key that TLS 1.3 cannot use or that is too weak. */
export function schemesFor(key: KeyObject): SchemeName[] {
  const { namedCurve, modulusLength: bits, hashAlgorithm } = key.asymmetricKeyDetails ?? {};
  if (bits !== undefined && (bits < RSA_BITS.least || bits > RSA_BITS.most)) return [];
  return (Object.keys(SCHEMES) as SchemeName[]).filter((name) => {
    const { keyType, curve, hash } = SCHEMES[name];
    return keyType === key.asymmetricKeyType && curve === namedCurve && (hashAlgorithm ?? hash) === hash;
  });
}

/** The key, as node:crypto's sign and verify take it for this scheme. */
export function keyInput(name: SchemeName, key: KeyObject): SignKeyObjectInput {
  if (!SCHEMES[name].keyType.startsWith("rsa")) return { key };
  return { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST };
}
