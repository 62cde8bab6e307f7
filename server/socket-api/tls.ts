// The handshakes of quic_client_handshake and quic_server_handshake, under the server's trust.
import { constants } from "node:os";
import { messageOf } from "../../src/core.js";
import {
  clientHandshake,
  type Handshake,
  type HandshakeHost,
  now,
  serverHandshake,
} from "../../src/stack.js";
import { distrustOf } from "../peers/failures.js";
import type { Place } from "../trust/admission.js";
import type { Pass } from "../trust/pass.js";
import { CIPHER_TYPES, INT } from "./abi.js";
import { refuse, wouldBlock } from "./call.js";
import type { Context } from "./context.js";
import { type HandshakeRequest, parsePsks } from "./handshake-request.js";
import type { Service } from "./listener.js";
import type { Session } from "./session.js";

const enum CertificateRequest {
  None,
  Request,
  Require,
}

type Factory = (host: HandshakeHost) => Handshake;

function common(session: Session, request: HandshakeRequest) {
  const { alpns, config } = session.preferences;
  const names = request.alpns ?? alpns;
  const cipher = CIPHER_TYPES.get(config.cipherType);
  return { alpn: names.length > 0 ? names : ("none" as const), ...(cipher && { suites: [cipher] }) };
}

const hostnameOf = (session: Session, request: HandshakeRequest): string | undefined =>
  request.hostname ?? session.serverName;

function client(context: Context, session: Session, request: HandshakeRequest): Factory {
  const trust = context.security.clientOptions(session.route.remote, hostnameOf(session, request));
  // A program that gives a PSK means that to be the proof, so no certificate may stand in for it.
  const byPsk = request.psks.length > 0 && {
    psks: parsePsks(request.psks).slice(0, 1),
    verify: undefined,
    credentials: undefined,
  };
  return clientHandshake({
    ...trust,
    ...common(session, request),
    ...byPsk,
    ticket: byPsk ? undefined : session.ticket,
    earlyData: session.streams.hasEarlyData,
    onTicket: (ticket) => session.onTicket(ticket),
  });
}

function server(context: Context, session: Session, request: HandshakeRequest, service: Service): Factory {
  const { config, acceptsEarlyData } = session.preferences;
  const { port } = session.route.local;
  const trust = context.security.serverOptions(port);
  const options = { ...trust, ...common(session, request) };
  if (request.psks.length > 0) {
    const psks = parsePsks(request.psks);
    return serverHandshake({
      ...options,
      psks,
      credentials: undefined,
      clientAuth: undefined,
      tickets: undefined,
    });
  }
  const asked = {
    required: config.certificateRequest === CertificateRequest.Require,
    verify: context.security.clientVerifier(port),
  };
  const hasOwn = request.certificate.length > 0;
  return serverHandshake({
    ...options,
    credentials: hasOwn ? service.credentials.get(request) : trust.credentials,
    clientAuth:
      trust.clientAuth ?? (config.certificateRequest === CertificateRequest.None ? undefined : asked),
    tickets: service.tickets(request.certificate),
    earlyData: acceptsEarlyData,
  });
}

/** One call of either function, from its request to its result. */
export class OwnHandshake {
  /** The files were bad. The socket is as it was, so the program may try again. */
  private readonly complaint: string | undefined;
  private ticketDeadline: number | undefined;

  /** Undefined until the peer is known, and for good if the program's own PSK is the proof. */
  private pass: Pass | undefined;

  constructor(
    private readonly context: Context,
    private readonly session: Session,
    request: HandshakeRequest,
    service: Service | undefined,
  ) {
    if (request.isServer !== session.isServer || session.wasEstablished) refuse("EINVAL");
    if (!session.isOpen) return;
    let factory: Factory;
    try {
      factory = service ? server(context, session, request, service) : client(context, session, request);
    } catch (error) {
      this.complaint = messageOf(error);
      return;
    }
    if (request.psks.length === 0) session.admit = () => this.admit(hostnameOf(session, request));
    session.startHandshake(factory);
  }

  /** Ends the connection if what admitted the peer has been removed or revoked. */
  followTrust(): void {
    const withdrawal = this.session.phase === "closed" ? undefined : this.pass?.withdrawal();
    if (withdrawal) this.session.cut(distrustOf(withdrawal));
  }

  /** Trust may have changed during the handshake, and a ticket may stand for a key that is gone. */
  private admit(serverName: string | undefined): boolean {
    const { session, context } = this;
    const { local, remote } = session.route;
    if (!session.connection) return false;
    const credential = context.security.credentialOf(session.connection.handshake.summary);
    const place: Place = session.isServer
      ? { peer: "client", port: local.port, host: remote.host, checked: credential.chain.length > 0 }
      : { peer: "server", host: remote.host, serverName };
    this.pass ??= context.security.passFor(credential, place);
    session.peerId = credential.id;
    const refusal = this.pass.refusal();
    if (refusal) session.cut(distrustOf(refusal));
    else context.audit.admitted(this.pass, remote);
    return !refusal;
  }

  /** struct handshake_result. */
  result(): Uint8Array {
    const { session } = this;
    const outcome = (value: number, cause: string): Uint8Array =>
      Buffer.concat([INT.write({ value }), Buffer.from(cause)]);
    if (this.complaint) return outcome(constants.errno.EINVAL, this.complaint);
    if (session.phase === "handshaking" || this.awaitsTicket()) wouldBlock(true);
    if (session.wasEstablished) return outcome(0, "");
    session.takeError();
    const { failure } = session;
    if (!failure) return outcome(constants.errno.ECONNABORTED, "the socket was shut down");
    return outcome(failure.errno, `${failure.cause}; ${failure.mend}`);
  }

  private awaitsTicket(): boolean {
    const { session } = this;
    const wait = session.preferences.config.ticketWait * 1000;
    if (wait === 0 || session.isServer || session.ticket || !session.isOpen) return false;
    this.ticketDeadline ??= now() + wait;
    const left = this.ticketDeadline - now();
    if (left > 0) setTimeout(() => session.unblocked(), left).unref();
    return left > 0;
  }
}
