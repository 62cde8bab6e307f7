// The client's states, in the order of the handshake (RFC 8446 appendix A.1).
import { randomBytes } from "node:crypto";
import { isIP } from "node:net";
import { printable } from "../text.js";
import { Alert } from "./alert.js";
import { expectCertificate, expectFinished, proofFor, sendFinished, sendProof } from "./authentication.js";
import { type SentOffer, sendClientHello } from "./client-hello.js";
import { checkAlpn, checkPsks, checkVerifier, configure } from "./config.js";
import { Context, type Secrets } from "./context.js";
import {
  checkAnswer,
  Extension,
  type Extensions,
  flag,
  optional,
  readCode,
  readKeyShare,
  readProtocols,
  required,
} from "./extensions.js";
import { offerShare } from "./groups.js";
import {
  type CipherSuite,
  type Handshake,
  type HandshakeHost,
  Level,
  QuicRuleError,
  TlsError,
} from "./handshake.js";
import { KeySchedule } from "./key-schedule.js";
import { after, type Expecting, Machine, type State } from "./machine.js";
import {
  type CertificateRequest,
  HOST_NAME,
  MessageType,
  parseCertificateRequest,
  parseEncryptedExtensions,
  parseNewSessionTicket,
  parseServerHello,
  RANDOM_LENGTH,
  writeCertificate,
} from "./messages.js";
import type { Alpn, ClientTlsOptions } from "./options.js";
import {
  adoptPsk,
  encodeSession,
  externalPsk,
  MAX_TICKET_LENGTH,
  newSession,
  type Psk,
  peerOfSession,
  reviveSession,
  type Session,
  type Standing,
  sessionPsk,
} from "./session.js";

/** Later ones are ignored, so that a server cannot keep us writing them to disk. */
const MAX_TICKETS = 8;

const IN_SERVER_HELLO = [Extension.SupportedVersions, Extension.KeyShare, Extension.PreSharedKey];
const IN_RETRY = [Extension.SupportedVersions, Extension.KeyShare, Extension.Cookie];
const IN_ENCRYPTED_EXTENSIONS = [
  Extension.ServerName,
  Extension.SupportedGroups,
  Extension.Alpn,
  Extension.EarlyData,
  Extension.TransportParameters,
];

interface Client {
  readonly context: Context;
  readonly options: ClientTlsOptions;
  readonly standing: Standing;
}

const illegal = (message: string): TlsError => new TlsError(Alert.IllegalParameter, message);

/** Throws a TypeError or RangeError for options that no handshake could work with. */
export function clientHandshake(options: ClientTlsOptions): (host: HandshakeHost) => Handshake {
  const { credentials, verify, psks = [] } = options;
  const known = psks instanceof Promise ? [] : psks;
  checkAlpn(options.alpn);
  checkPsks(known);
  checkVerifier(options);
  if (!verify && known.length === 0) throw new TypeError("a client needs a verifier or a pre-shared key");
  const hostName = hostNameOf(options.serverName);
  const config = configure(options);
  return (host) => {
    const context = new Context("client", host, config);
    context.summary.serverName = options.serverName;
    const standing = { credentials, verify, psks: known, certificateRequired: true };
    return new Machine(context, () => {
      const remembered = options.beforeVerify && options.ticket && peerOfSession(options.ticket);
      const pending = [
        remembered && options.beforeVerify?.(remembered),
        psks instanceof Promise && psks.then((later) => Object.assign(standing, { psks: later })),
      ].filter(Boolean);
      return after(pending.length > 0 ? Promise.allSettled(pending) : undefined, () => {
        if (psks instanceof Promise) checkPsks(standing.psks);
        return start({ context, options, standing }, hostName);
      });
    });
  };
}

/** SNI holds neither an address nor a final dot (RFC 6066 section 3). */
function hostNameOf(serverName: string | undefined): string | undefined {
  if (serverName === undefined || isIP(serverName)) return undefined;
  const name = serverName.replace(/\.$/, "");
  if (HOST_NAME.test(name)) return name;
  throw new RangeError(`the server name "${printable(serverName)}" is not 1 to 255 visible ASCII characters`);
}

function start(client: Client, hostName: string | undefined): Expecting {
  const { context, options, standing } = client;
  const { engine, config, host } = context;
  const revived = options.ticket && reviveSession(context, standing, options.ticket);
  const session = revived?.ticket.length && revived.ticket.length <= MAX_TICKET_LENGTH ? revived : undefined;
  const psks = [...(session ? [sessionPsk(session, session.ticket)] : []), ...standing.psks.map(externalPsk)];
  const earlyData = session !== undefined && offersEarlyData(client, session);
  // A classical share goes beside a hybrid one, to spare older servers a HelloRetryRequest.
  const firstClassical = config.groups.findIndex((group) => !group.hybrid);
  const groups = config.groups.slice(0, Math.max(0, firstClassical) + 1);

  context.clientRandom = randomBytes(RANDOM_LENGTH);
  const offer = sendClientHello(context, {
    alpn: options.alpn,
    hostName,
    transportParameters: host.localTransportParameters(),
    shares: groups.map((group) => offerShare(engine, group)),
    psks,
    earlyData,
  });
  if (earlyData) {
    context.installEarlySecret(session.suite, KeySchedule.early(engine, session.suite.hash, session.secret));
  }
  return expectServerHello(client, offer, undefined);
}

/** Refused early data is sent again, so there must be no protocol that it could be misread in (section 4.2.10). */
function offersEarlyData({ context, options }: Client, session: Session): boolean {
  const { alpn } = options;
  const sameProtocol = alpn === "none" ? !session.alpn : alpn.length === 1 && alpn[0] === session.alpn;
  const possible = session.earlyData && sameProtocol && context.config.suites.includes(session.suite);
  return options.earlyData === true && possible && context.host.allowsEarlyData(session.quicContext);
}

function expectServerHello(client: Client, offer: SentOffer, retrySuite: CipherSuite | undefined): Expecting {
  function onServerHello(message: Uint8Array): State {
    const { isRetry, suite: id, extensions } = parseServerHello(message);
    if (isRetry && retrySuite) throw new TlsError(Alert.UnexpectedMessage, "a second HelloRetryRequest came");
    const suite = (retrySuite ? [retrySuite] : client.context.config.suites).find((known) => known.id === id);
    if (!suite) throw illegal("the server chose a cipher suite that was not open to it");
    return (isRetry ? retry : exchangeKeys)(client, offer, suite, extensions, message);
  }
  return { level: Level.Initial, on: { [MessageType.ServerHello]: onServerHello } };
}

function retry(
  client: Client,
  offer: SentOffer,
  suite: CipherSuite,
  extensions: Extensions,
  message: Uint8Array,
): State {
  const { context } = client;
  checkAnswer(extensions, [...offer.asked, Extension.Cookie], IN_RETRY);
  const cookie = optional(extensions, Extension.Cookie, (reader) => reader.vector(2, 1));
  const id = optional(extensions, Extension.KeyShare, readCode);
  const group = context.config.groups.find((known) => known.id === id);
  const helps = id === undefined ? cookie : group && !offer.shares.some((sent) => sent.group === group);
  if (!helps) throw illegal("the HelloRetryRequest asks for nothing new that we offered");

  if (offer.earlyData) context.host.earlyDataAnswered(false);
  context.transcript.collapse(suite.hash);
  context.transcript.add(message);
  const second = sendClientHello(context, {
    ...offer,
    shares: group ? [offerShare(context.engine, group)] : offer.shares,
    psks: offer.psks.filter((psk) => psk.hash === suite.hash),
    earlyData: false,
    cookie,
  });
  return expectServerHello(client, second, suite);
}

function exchangeKeys(
  client: Client,
  offer: SentOffer,
  suite: CipherSuite,
  extensions: Extensions,
  message: Uint8Array,
): State {
  const { context } = client;
  checkAnswer(extensions, offer.asked, IN_SERVER_HELLO);
  const answer = required(optional(extensions, Extension.KeyShare, readKeyShare), Extension.KeyShare);
  const share = offer.shares.find((sent) => sent.group.id === answer.group);
  if (!share) throw illegal("the server chose a group in which we sent no key share");
  const index = optional(extensions, Extension.PreSharedKey, readCode);
  const psk = index === undefined ? undefined : offer.psks.at(index);
  if (index !== undefined && psk?.hash !== suite.hash)
    throw illegal("the server chose a key that does not fit");

  context.transcript.add(message);
  context.summary.suite = suite;
  context.summary.group = share.group.name;
  const early = KeySchedule.early(context.engine, suite.hash, psk?.key);
  const secrets = context.installHandshakeSecrets(suite, early, share.complete(answer.key));
  return expectEncryptedExtensions(client, offer, secrets, psk);
}

function agreedProtocol(offered: Alpn, extensions: Extensions): string | undefined {
  if (offered === "none") return undefined;
  const names = optional(extensions, Extension.Alpn, readProtocols);
  if (names?.length === 1 && offered.includes(names[0])) return names[0];
  throw new TlsError(Alert.NoApplicationProtocol, "the server chose none of our application protocols");
}

function expectEncryptedExtensions(
  client: Client,
  offer: SentOffer,
  secrets: Secrets,
  psk: Psk | undefined,
): Expecting {
  const { context } = client;
  function onEncryptedExtensions(message: Uint8Array): State {
    const extensions = parseEncryptedExtensions(message);
    checkAnswer(extensions, offer.asked, IN_ENCRYPTED_EXTENSIONS);
    const parameters = required(extensions.get(Extension.TransportParameters), Extension.TransportParameters);
    context.summary.alpn = agreedProtocol(offer.alpn, extensions);
    const earlyData = flag(extensions, Extension.EarlyData);
    if (earlyData && psk?.session?.suite !== secrets.suite) {
      throw illegal("the server accepted early data without resuming its session");
    }
    context.transcript.add(message);
    context.summary.earlyData = earlyData;
    if (offer.earlyData) context.host.earlyDataAnswered(earlyData);
    context.host.receiveTransportParameters(parameters);
    if (!psk) return expectServerProof(client, secrets);

    return expectFinished(context, secrets, () => {
      adoptPsk(context, psk);
      return finish(client, secrets, undefined, psk.session);
    });
  }
  return { level: Level.Handshake, on: { [MessageType.EncryptedExtensions]: onEncryptedExtensions } };
}

function expectServerProof(client: Client, secrets: Secrets): Expecting {
  const { context } = client;
  const { verify } = client.standing;
  if (!verify) throw new TlsError(Alert.UnknownPskIdentity, "the server took none of our pre-shared keys");
  const certificate = (requested: CertificateRequest | undefined): Expecting =>
    expectCertificate(context, secrets, { verify, beforeVerify: client.options.beforeVerify }, () =>
      expectFinished(context, secrets, () => finish(client, secrets, requested, undefined)),
    );
  function onCertificateRequest(message: Uint8Array): State {
    context.transcript.add(message);
    return certificate(parseCertificateRequest(message));
  }
  return {
    level: Level.Handshake,
    on: { ...certificate(undefined).on, [MessageType.CertificateRequest]: onCertificateRequest },
  };
}

function finish(
  client: Client,
  secrets: Secrets,
  requested: CertificateRequest | undefined,
  resumed: Session | undefined,
): State {
  const { context } = client;
  const application = context.deriveApplicationSecrets(secrets);
  function complete(): State {
    sendFinished(context, secrets);
    const state = connected(client, application, resumed?.authenticatedAt ?? context.host.wallClock());
    context.install(Level.Application, "seal", application);
    context.install(Level.Application, "open", application);
    context.host.handshakeComplete();
    return state;
  }
  if (!requested) return complete();
  const { credentials } = client.standing;
  const proof = credentials && proofFor(credentials, requested);
  if (proof) return sendProof(context, secrets, proof, complete);
  context.send(Level.Handshake, writeCertificate([]));
  return complete();
}

function connected(client: Client, application: Secrets, authenticatedAt: number): Expecting {
  const { context, options, standing } = client;
  const { suite, schedule } = application;
  const resumptionSecret = context.deriveResumptionSecret(application);
  let tickets = 0;

  function onNewSessionTicket(message: Uint8Array): State {
    const { lifetimeSeconds, nonce, ...fields } = parseNewSessionTicket(message);
    const usable = lifetimeSeconds > 0 && fields.ticket.length <= MAX_TICKET_LENGTH;
    if (options.onTicket && usable && ++tickets <= MAX_TICKETS) {
      const secret = schedule.ticketSecret(resumptionSecret, nonce);
      const lifetime = lifetimeSeconds * 1000;
      const session = newSession(context, standing, authenticatedAt, lifetime, { ...fields, suite, secret });
      options.onTicket(encodeSession(session), session.expires);
    }
    return state;
  }
  function onCertificateRequest(): State {
    throw new QuicRuleError(Alert.UnexpectedMessage, "the server asks for a certificate after the handshake");
  }
  const state: Expecting = {
    level: Level.Application,
    on: {
      [MessageType.NewSessionTicket]: onNewSessionTicket,
      [MessageType.CertificateRequest]: onCertificateRequest,
    },
  };
  return state;
}
