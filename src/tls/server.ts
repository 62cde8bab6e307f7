// The server's states, in the order of the handshake (RFC 8446 appendix A.2).
import { randomBytes, randomInt } from "node:crypto";
import { Alert } from "./alert.js";
import {
  expectCertificate,
  expectFinished,
  type Proof,
  sameSecret,
  sendFinished,
  sendProof,
} from "./authentication.js";
import { EMPTY, integer, same } from "./codec.js";
import { checkAlpn, checkClientAuth, checkPsks, configure } from "./config.js";
import { Context, type Secrets } from "./context.js";
import {
  Extension,
  type Extensions,
  required,
  writeExtensions,
  writeKeyShare,
  writeProtocols,
} from "./extensions.js";
import { answerShare, type Group } from "./groups.js";
import { type CipherSuite, type Handshake, type HandshakeHost, Level, TlsError } from "./handshake.js";
import { KeySchedule } from "./key-schedule.js";
import { type Expecting, Machine, type State } from "./machine.js";
import {
  type ClientHello,
  MessageType,
  type OfferedPsk,
  parseClientHello,
  RANDOM_LENGTH,
  RETRY_RANDOM,
  writeCertificateRequest,
  writeMessage,
  writeNewSessionTicket,
  writeServerHello,
} from "./messages.js";
import {
  chooseGroup,
  chooseKey,
  chooseProof,
  chooseProtocol,
  credentialsOf,
  type KeyChoice,
  noProtocol,
} from "./negotiate.js";
import type { ServerPolicy, ServerTlsOptions, TicketKeeper } from "./options.js";
import { ANNOUNCED_SCHEMES } from "./schemes.js";
import {
  adoptPsk,
  encodeSession,
  MAX_TICKET_LENGTH,
  newSession,
  type Session,
  type Standing,
} from "./session.js";

interface Server {
  readonly context: Context;
  readonly policy: ServerPolicy;
  readonly standing: Standing;
  readonly proof: Proof | undefined;
  /** Undefined too if the client cannot use a ticket. */
  readonly tickets: TicketKeeper | undefined;
}

const CONNECTED: Expecting = { level: Level.Application, on: {} };

/** Throws a TypeError or RangeError for options that no handshake could work with. */
export function serverHandshake(options: ServerTlsOptions): (host: HandshakeHost) => Handshake {
  if ("select" in options) checkClientAuth(options);
  else checkPolicy(options);
  const config = configure(options);
  return (host) => {
    const context = new Context("server", host, config);
    const onClientHello = (message: Uint8Array): State => begin(context, options, message);
    return new Machine(context, { level: Level.Initial, on: { [MessageType.ClientHello]: onClientHello } });
  };
}

function checkPolicy(policy: ServerPolicy): void {
  checkAlpn(policy.alpn);
  checkPsks(policy.psks);
  checkClientAuth(policy);
  if (credentialsOf(policy).length === 0 && !policy.psks?.length) {
    throw new TypeError("a server needs credentials or a pre-shared key");
  }
}

function policyFor(options: ServerTlsOptions, hello: ClientHello): ServerPolicy {
  if (!("select" in options)) return options;
  const policy = options.select({ alpn: hello.alpn, serverName: hello.serverName });
  if (!policy) throw noProtocol(hello);
  checkPolicy(policy);
  return policy.clientAuth === undefined && options.clientAuth
    ? { ...policy, clientAuth: options.clientAuth }
    : policy;
}

function begin(context: Context, options: ServerTlsOptions, message: Uint8Array): State {
  const hello = parseClientHello(message);
  context.clientRandom = new Uint8Array(hello.random);
  context.summary.serverName = hello.serverName;
  const policy = policyFor(options, hello);
  context.summary.alpn = chooseProtocol(policy, hello);
  context.host.receiveTransportParameters(hello.transportParameters);

  const proof = chooseProof(policy, hello);
  const standing: Standing = {
    credentials: proof?.credentials,
    verify: policy.clientAuth?.verify,
    certificateRequired: policy.clientAuth ? policy.clientAuth.required !== false : false,
    psks: policy.psks ?? [],
  };
  const server = { context, policy, standing, proof, tickets: hello.takesPsk ? options.tickets : undefined };
  const group = chooseGroup(context.config.groups, hello);
  const key = chooseKey(context, standing, server.tickets, context.config.suites, hello);
  const share = hello.shares.find((entry) => entry.group === group.id);
  if (share) return answer(server, hello, message, key, group, share.key);

  context.transcript.add(message);
  context.transcript.collapse(key.suite.hash);
  const request = new Map([[Extension.KeyShare, integer(2, group.id)]]);
  context.send(Level.Initial, writeServerHello(RETRY_RANDOM, key.suite.id, request));
  return expectSecondHello(server, hello, key.suite, group);
}

function expectSecondHello(server: Server, first: ClientHello, suite: CipherSuite, group: Group): Expecting {
  function onClientHello(message: Uint8Array): State {
    const hello = parseClientHello(message);
    const [share] = hello.shares;
    const choices = ({ serverName, alpn, schemes, compressions }: ClientHello): string =>
      JSON.stringify([serverName, alpn, schemes, compressions]);
    const unchanged =
      same(hello.random, first.random) &&
      same(hello.transportParameters, first.transportParameters) &&
      choices(hello) === choices(first);
    if (!unchanged || hello.earlyData || hello.shares.length !== 1 || share.group !== group.id) {
      throw new TlsError(Alert.IllegalParameter, "the second ClientHello is not what we asked for");
    }
    const key = chooseKey(server.context, server.standing, server.tickets, [suite], hello);
    return answer(server, hello, message, key, group, share.key);
  }
  return { level: Level.Initial, on: { [MessageType.ClientHello]: onClientHello } };
}

function answer(
  server: Server,
  hello: ClientHello,
  message: Uint8Array,
  { suite, psk }: KeyChoice,
  group: Group,
  clientShare: Uint8Array,
): State {
  const { context, policy } = server;
  const early = KeySchedule.early(context.engine, suite.hash, psk?.key);
  const proof = psk ? undefined : demandProof(server, hello);
  if (psk) {
    const covered = context.transcript.digest(suite.hash, hello.beforeBinders);
    if (!sameSecret(early.binder(psk.session ? "res" : "ext", covered), hello.psks[psk.index].binder)) {
      throw new TlsError(Alert.DecryptError, "the client does not hold the pre-shared key that it names");
    }
    adoptPsk(context, psk);
  }
  const { share, secret } = answerShare(context.engine, group, clientShare);
  context.transcript.add(message);
  context.summary.suite = suite;
  context.summary.group = group.name;
  if (hello.earlyData && psk?.index === 0 && psk.session?.suite === suite) {
    context.summary.earlyData = admitsEarlyData(server, psk.session, hello.psks[0]);
    if (context.summary.earlyData) context.installEarlySecret(suite, early);
  }

  const extensions: Extensions = new Map([[Extension.KeyShare, writeKeyShare(group.id, share)]]);
  if (psk) extensions.set(Extension.PreSharedKey, integer(2, psk.index));
  context.send(Level.Initial, writeServerHello(randomBytes(RANDOM_LENGTH), suite.id, extensions));
  const secrets = context.installHandshakeSecrets(suite, early, secret);
  sendEncryptedExtensions(context);
  if (!proof) return finish(server, secrets, undefined, psk?.session);
  if (policy.clientAuth)
    context.send(Level.Handshake, writeCertificateRequest(ANNOUNCED_SCHEMES, context.config.compressions));
  return sendProof(context, secrets, proof, () => finish(server, secrets, policy.clientAuth, undefined));
}

function demandProof({ proof, policy }: Server, hello: ClientHello): Proof {
  if (proof) return proof;
  if (credentialsOf(policy).length === 0) {
    throw new TlsError(Alert.UnknownPskIdentity, "the client offers none of our pre-shared keys");
  }
  required(hello.schemes, Extension.SignatureAlgorithms);
  throw new TlsError(Alert.HandshakeFailure, "the client accepts no signature that our key can make");
}

/** RFC 8446 section 8. The flight is recorded before policy is asked, since policy may change by the replay. */
function admitsEarlyData({ context, policy, tickets }: Server, session: Session, psk: OfferedPsk): boolean {
  const now = context.host.wallClock();
  const sentAt = session.issuedAt + ((psk.obfuscatedAge - session.ageAdd + 2 ** 32) % 2 ** 32);
  if (!session.earlyData || !tickets?.admitEarlyData(psk.identity, psk.binder, sentAt, now)) return false;
  return policy.earlyData === true && context.host.allowsEarlyData(session.quicContext);
}

function sendEncryptedExtensions(context: Context): void {
  const { alpn, earlyData } = context.summary;
  const extensions: Extensions = new Map();
  if (alpn !== undefined) extensions.set(Extension.Alpn, writeProtocols([alpn]));
  extensions.set(Extension.TransportParameters, context.host.localTransportParameters());
  if (earlyData) extensions.set(Extension.EarlyData, EMPTY);
  context.send(Level.Handshake, writeMessage(MessageType.EncryptedExtensions, writeExtensions(extensions)));
}

function finish(
  server: Server,
  secrets: Secrets,
  clientAuth: ServerPolicy["clientAuth"],
  resumed: Session | undefined,
): State {
  const { context } = server;
  sendFinished(context, secrets);
  const application = context.deriveApplicationSecrets(secrets);
  context.install(Level.Application, "seal", application);

  // The key that opens 1-RTT packets is held back until the client has proved itself (RFC 9001 section 5.7).
  function complete(): State {
    context.install(Level.Application, "open", application);
    sendTicket(server, application, resumed?.authenticatedAt ?? context.host.wallClock());
    context.host.handshakeComplete();
    return CONNECTED;
  }
  const finished = (): State => expectFinished(context, secrets, complete);
  return clientAuth ? expectCertificate(context, secrets, clientAuth, finished) : finished();
}

function sendTicket(server: Server, application: Secrets, authenticatedAt: number): void {
  const { context, standing, tickets, policy } = server;
  const resumptionSecret = context.deriveResumptionSecret(application);
  if (!tickets) return;
  // A connection gets one ticket, so the nonce that tells its tickets apart can be empty.
  const session = newSession(context, standing, authenticatedAt, tickets.lifetime, {
    suite: application.suite,
    secret: application.schedule.ticketSecret(resumptionSecret, EMPTY),
    ageAdd: randomInt(2 ** 32),
    earlyData: policy.earlyData === true,
    ticket: EMPTY,
  });
  const ticket = tickets.seal(encodeSession(session));
  const lifetimeSeconds = Math.floor((session.expires - session.issuedAt) / 1000);
  if (ticket.length > MAX_TICKET_LENGTH || lifetimeSeconds <= 0) return;
  const { ageAdd, earlyData } = session;
  const message = writeNewSessionTicket({ lifetimeSeconds, ageAdd, nonce: EMPTY, ticket, earlyData });
  context.host.sendCrypto(Level.Application, message);
}
