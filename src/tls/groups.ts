// Key exchange (RFC 8446 section 4.2.8). In the hybrid group each value is the ML-KEM part, then the X25519 part.
import { ml_kem768 as kem } from "@noble/post-quantum/ml-kem.js";
import type { CryptoEngine, CurveName, KeyAgreement } from "../crypto/engine.js";
import { Alert } from "./alert.js";
import { concat } from "./codec.js";
import { TlsError } from "./handshake.js";
import type { GroupName } from "./options.js";

export interface Group {
  readonly name: GroupName;
  readonly id: number;
  readonly curve: CurveName;
  readonly pointLength: number;
  readonly hybrid: boolean;
}

/** In our order of preference. */
export const GROUPS: readonly Group[] = [
  { name: "x25519mlkem768", id: 0x11ec, curve: "x25519", pointLength: 32, hybrid: true },
  { name: "x25519", id: 0x001d, curve: "x25519", pointLength: 32, hybrid: false },
  { name: "p256", id: 0x0017, curve: "p256", pointLength: 65, hybrid: false },
  { name: "p384", id: 0x0018, curve: "p384", pointLength: 97, hybrid: false },
  { name: "p521", id: 0x0019, curve: "p521", pointLength: 133, hybrid: false },
];

const UNCOMPRESSED_POINT = 4;

function invalid(group: Group, cause?: unknown): TlsError {
  return new TlsError(Alert.IllegalParameter, `the peer's ${group.name} key share is not valid`, { cause });
}

function checked<T>(group: Group, usePeerShare: () => T): T {
  try {
    return usePeerShare();
  } catch (error) {
    throw invalid(group, error);
  }
}

function agree(group: Group, own: KeyAgreement, share: Uint8Array): Uint8Array {
  const point = group.hybrid ? share.subarray(-group.pointLength) : share;
  if (point.length !== group.pointLength) throw invalid(group);
  if (group.curve !== "x25519" && point[0] !== UNCOMPRESSED_POINT) throw invalid(group);
  return checked(group, () => own.agree(point));
}

export interface OfferedShare {
  readonly group: Group;
  readonly share: Uint8Array;
  /** The shared secret. */
  complete(serverShare: Uint8Array): Uint8Array;
}

/** The client's half. */
export function offerShare(engine: CryptoEngine, group: Group): OfferedShare {
  const own = engine.keyAgreement(group.curve);
  if (!group.hybrid) return { group, share: own.publicKey, complete: (share) => agree(group, own, share) };
  const { publicKey, secretKey } = kem.keygen();
  return {
    group,
    share: concat(publicKey, own.publicKey),
    complete(share) {
      const secret = checked(group, () => kem.decapsulate(share.subarray(0, -group.pointLength), secretKey));
      return concat(secret, agree(group, own, share));
    },
  };
}

/** The server's half. */
export function answerShare(
  engine: CryptoEngine,
  group: Group,
  clientShare: Uint8Array,
): { share: Uint8Array; secret: Uint8Array } {
  const own = engine.keyAgreement(group.curve);
  const secret = agree(group, own, clientShare);
  if (!group.hybrid) return { share: own.publicKey, secret };
  const { encapsulate } = kem;
  const answer = checked(group, () => encapsulate(clientShare.subarray(0, -group.pointLength)));
  return { share: concat(answer.cipherText, own.publicKey), secret: concat(answer.sharedSecret, secret) };
}
