// The ways to decide whether a peer's certificate is trusted. None of them reads the system's store.
import { Alert } from "./alert.js";
import { AS_CLIENT, asServer, type Purpose, TrustStore } from "./chains.js";
import { TlsError } from "./handshake.js";
import type { Verifier } from "./options.js";

/** Trusts a key for itself, whoever signed its certificate and whatever names that holds. */
export function pinnedKey(isTrusted: (spki: Uint8Array) => boolean): Verifier {
  return ({ spki, notBefore, notAfter }, now) => {
    if (isTrusted(spki) !== true)
      throw new TlsError(Alert.CertificateUnknown, "the peer's key is not trusted");
    if (!(now >= notBefore && now <= notAfter)) {
      const problem = now < notBefore ? "is not yet valid" : "has expired";
      throw new TlsError(Alert.CertificateExpired, `the peer's certificate ${problem}`);
    }
  };
}

export interface CertificateAuthority {
  /** Trusts a server whose certificate has this DNS name or IP address among its alternative names. */
  server(name: string): Verifier;
  /** Trusts any client that the authority has certified. */
  readonly client: Verifier;
}

/**
 * Trusts chains that lead to one of `roots` (DER), which need not be self-signed. With `revocationLists` (DER), a
 * peer's issuer must have a current one, and none may name a certificate of the chain.
 */
export function certificateAuthority(
  roots: readonly Uint8Array[],
  revocationLists: readonly Uint8Array[] = [],
): CertificateAuthority {
  const store = new TrustStore(roots);
  // The second argument of a callback to `map` is an index.
  for (const list of typeof revocationLists === "number" ? [] : revocationLists) store.addList(list);
  const verifier =
    (purpose: Purpose): Verifier =>
    ({ chain }, now) => {
      const fault = store.check(chain, purpose, Number(now));
      if (!fault) return;
      const whose =
        purpose === AS_CLIENT ? "the client's certificate" : `the certificate for ${purpose.name}`;
      throw new TlsError(fault.alert, `${whose} is not trusted: ${fault.text}`);
    };
  return { server: (name) => verifier(asServer(name)), client: verifier(AS_CLIENT) };
}

/** Trusts what any of the verifiers does. The last one's refusal is the one reported. */
export function anyOf(...verifiers: readonly Verifier[]): Verifier {
  return (peer, now) => {
    let refusal = new TlsError(Alert.CertificateUnknown, "nobody is trusted");
    for (const verify of verifiers) {
      try {
        return verify(peer, now);
      } catch (error) {
        if (!(error instanceof TlsError)) throw error;
        refusal = error;
      }
    }
    throw refusal;
  };
}

/** Trusts anyone, so that anyone on the path can pose as the peer. */
export const insecureAcceptAny: Verifier = () => {};
