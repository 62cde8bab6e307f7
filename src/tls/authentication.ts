// Certificate, CertificateVerify and Finished, in both directions (RFC 8446 section 4.4).
//
// Each check takes the state that follows it as a function, which it calls only once the check has passed.
import crypto from "node:crypto";
import { Alert } from "./alert.js";
import { readCertificate } from "./certificate.js";
import { concat, fromText, integer, vector } from "./codec.js";
import { certificateMessage, expandCertificate } from "./compression.js";
import type { Context, Role, Secrets } from "./context.js";
import { Level, TlsError } from "./handshake.js";
import { after, type Expecting, type Signing, type State } from "./machine.js";
import {
  type CertificateRequest,
  HEADER_LENGTH,
  MessageType,
  parseCertificate,
  parseCertificateVerify,
  writeMessage,
} from "./messages.js";
import type {
  ClientAuth,
  ClientTlsOptions,
  Credentials,
  PeerCertificate,
  SchemeName,
  Verifier,
} from "./options.js";
import { keyInput, SCHEMES, schemesFor, USABLE_KEYS } from "./schemes.js";

export function sameSecret(one: Uint8Array, other: Uint8Array): boolean {
  return one.length === other.length && crypto.timingSafeEqual(one, other);
}

function signedContent(context: Context, secrets: Secrets, signer: Role): Uint8Array {
  const prefix = fromText(`${" ".repeat(64)}TLS 1.3, ${signer} CertificateVerify\0`);
  return concat(prefix, context.transcript.digest(secrets.suite.hash));
}

/** Our credentials, with a scheme that the peer accepts. */
export interface Proof {
  readonly credentials: Credentials;
  readonly scheme: SchemeName;
  /** Those that the peer takes. */
  readonly compressions: readonly number[];
}

export function proofFor(
  credentials: Credentials,
  { schemes, compressions }: CertificateRequest,
): Proof | undefined {
  const scheme = credentials.signer.schemes.find((name) => schemes.includes(SCHEMES[name].id));
  return scheme && { credentials, scheme, compressions };
}

export function sendProof(context: Context, secrets: Secrets, proof: Proof, next: () => State): Signing {
  const { credentials, scheme } = proof;
  const method = context.config.compressions.find(({ id }) => proof.compressions.includes(id));
  context.send(Level.Handshake, certificateMessage(credentials.chain, method));
  return {
    signer: credentials.signer,
    scheme,
    content: signedContent(context, secrets, context.role),
    signed(signature) {
      const body = concat(integer(2, SCHEMES[scheme].id), vector(2, signature));
      context.send(Level.Handshake, writeMessage(MessageType.CertificateVerify, body));
      return next();
    },
  };
}

export function sendFinished(context: Context, secrets: Secrets): void {
  const mac = secrets.schedule.finished(secrets[context.role], context.transcript.digest(secrets.suite.hash));
  context.send(Level.Handshake, writeMessage(MessageType.Finished, mac));
}

/** Throws unless `verify` trusts the chain now. */
export function checkTrust(
  context: Context,
  verify: Verifier,
  chain: readonly Uint8Array[],
): PeerCertificate {
  const peer = readCertificate(chain);
  if (schemesFor(peer.publicKey).length === 0) {
    throw new TlsError(Alert.UnsupportedCertificate, `the ${context.peer}'s key is not ${USABLE_KEYS}`);
  }
  // A verifier that answers with false or with a promise has not refused by throwing, and must not pass.
  if (verify(peer, context.host.wallClock()) !== undefined) {
    throw new TlsError(Alert.InternalError, "a verifier must throw to refuse, and return nothing");
  }
  return peer;
}

export function expectCertificate(
  context: Context,
  secrets: Secrets,
  demand: ClientAuth & Pick<ClientTlsOptions, "beforeVerify">,
  next: () => State,
): Expecting {
  const { compressions } = context.config;
  function onCertificate(message: Uint8Array): State {
    const plain = message[0] === MessageType.Certificate ? message : expandCertificate(message, compressions);
    const chain = parseCertificate(plain).map((certificate) => new Uint8Array(certificate));
    context.transcript.add(message);
    if (chain.length > 0) {
      return after(demand.beforeVerify?.(readCertificate(chain)), () =>
        expectCertificateVerify(context, secrets, checkTrust(context, demand.verify, chain), next),
      );
    }
    if (demand.required === false) return next();
    const alert = context.peer === "client" ? Alert.CertificateRequired : Alert.DecodeError;
    throw new TlsError(alert, `the ${context.peer} sent no certificate`);
  }
  const compressed = compressions.length > 0 && { [MessageType.CompressedCertificate]: onCertificate };
  return { level: Level.Handshake, on: { [MessageType.Certificate]: onCertificate, ...compressed } };
}

function expectCertificateVerify(
  context: Context,
  secrets: Secrets,
  peer: PeerCertificate,
  next: () => State,
): Expecting {
  function onCertificateVerify(message: Uint8Array): State {
    const { scheme: id, signature } = parseCertificateVerify(message);
    const scheme = schemesFor(peer.publicKey).find((name) => SCHEMES[name].id === id);
    if (!scheme) {
      throw new TlsError(
        Alert.IllegalParameter,
        `the signature scheme does not fit the ${context.peer}'s key`,
      );
    }
    const content = signedContent(context, secrets, context.peer);
    if (!crypto.verify(SCHEMES[scheme].hash, content, keyInput(scheme, peer.publicKey), signature)) {
      throw new TlsError(
        Alert.DecryptError,
        `the ${context.peer}'s signature does not match its certificate`,
      );
    }
    context.transcript.add(message);
    context.summary.peerCertificates = peer.chain;
    return next();
  }
  return { level: Level.Handshake, on: { [MessageType.CertificateVerify]: onCertificateVerify } };
}

export function expectFinished(context: Context, secrets: Secrets, next: () => State): Expecting {
  function onFinished(message: Uint8Array): State {
    const mac = secrets.schedule.finished(
      secrets[context.peer],
      context.transcript.digest(secrets.suite.hash),
    );
    if (!sameSecret(mac, message.subarray(HEADER_LENGTH))) {
      throw new TlsError(Alert.DecryptError, `the ${context.peer}'s Finished does not match the handshake`);
    }
    context.transcript.add(message);
    return next();
  }
  return { level: Level.Handshake, on: { [MessageType.Finished]: onFinished } };
}
