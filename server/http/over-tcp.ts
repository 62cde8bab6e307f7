// HTTPS on the TCP port, in HTTP/2 and HTTP/1.1 through Node's own modules. It tells browsers of HTTP/3.
import { constants } from "node:crypto";
import http from "node:http";
import http2 from "node:http2";
import type net from "node:net";
import { Readable, type Writable } from "node:stream";
import tls from "node:tls";
import { type Address, messageOf } from "../../src/core.js";
import { MAX_FIELD_SECTION, MAX_REQUESTS, type RequestHead, readRequest } from "../../src/http3/index.js";
import { UserError } from "../errors.js";
import type { Identity } from "../trust/identity.js";
import { Http1Downstream, Http2Downstream, UpgradeDownstream } from "./downstreams.js";
import { answer } from "./relay.js";
import { endToEnd } from "./translate.js";
import { type Carrier, type Venue, Visitor, type Weight } from "./visitor.js";

/** From the connection's start until its TLS handshake is complete. */
const HANDSHAKE_TIME = 30_000;
const TLS_HANDSHAKE_RECORD = 0x16;
const ALT_SVC_SECONDS = 86_400;
const MAX_PIPELINED = 64;
const LONGEST_CHAIN = 10;
/** Finds a client that has vanished while it waits for a response. */
const TCP_KEEP_ALIVE = 60_000;

function addressOf(host: string | undefined, port: number | undefined): Address {
  return { host: (host ?? "").replace(/^::ffff:(?=\d+\.)/, ""), port: port ?? 0 };
}

function chainOf(socket: tls.TLSSocket): Uint8Array[] {
  const chain: Buffer[] = [];
  // A root names itself as its issuer.
  for (
    let one = socket.getPeerCertificate(true);
    one?.raw && !chain.includes(one.raw) && chain.length < LONGEST_CHAIN;
    one = one.issuerCertificate
  )
    chain.push(one.raw);
  return chain;
}

class TcpCarrier implements Carrier {
  readonly local: Address;
  readonly remote: Address;
  session: http2.ServerHttp2Session | undefined;
  /** Responses that Node has yet to send in full. */
  private readonly open = new Set<Writable>();
  private closing = false;

  constructor(private readonly socket: tls.TLSSocket) {
    this.local = addressOf(socket.localAddress, socket.localPort);
    this.remote = addressOf(socket.remoteAddress, socket.remotePort);
  }

  get busy(): boolean {
    return this.open.size > 0;
  }

  get responses(): number {
    return this.open.size;
  }

  weigh(): Weight {
    let uncounted = 0;
    for (const one of this.open)
      uncounted += one.writableLength + (one instanceof Readable ? one.readableLength : 0);
    return { counted: 0, uncounted };
  }

  track(response: Writable): void {
    this.open.add(response);
    response.once("close", () => {
      this.open.delete(response);
      if (this.closing) this.retire();
    });
  }

  retire(): void {
    this.closing = true;
    if (this.session) this.session.close();
    else if (this.open.size === 0) this.socket.destroySoon();
  }

  close(): void {
    this.session?.destroy();
    this.socket.destroy();
  }
}

interface Guest {
  readonly visitor: Visitor;
  readonly carrier: TcpCarrier;
}

export class Https {
  private secure:
    | { readonly server: tls.Server; readonly identity: Identity; readonly open: boolean }
    | undefined;
  private readonly guests = new WeakMap<object, Guest>();
  /** What ends each connection that has not completed its handshake, by its client's address. */
  private readonly strangers = new Map<string, () => void>();
  private readonly alternative: string;
  private readonly http1 = http.createServer({
    maxHeaderSize: MAX_FIELD_SECTION,
    insecureHTTPParser: false,
    requestTimeout: 0,
    keepAliveTimeout: 0,
  });
  private readonly http2 = http2.createServer({
    maxHeaderListPairs: MAX_FIELD_SECTION / 32,
    settings: {
      maxConcurrentStreams: MAX_REQUESTS,
      maxHeaderListSize: MAX_FIELD_SECTION,
      initialWindowSize: 256 * 1024,
    },
    maxSessionMemory: 128,
  });
  private readonly plain = http.createServer(redirect);

  constructor(
    private readonly venue: Venue,
    quicPort: number,
  ) {
    this.alternative = `h3=":${quicPort}"; ma=${ALT_SVC_SECONDS}`;
    this.http1.maxHeadersCount = 0;
    for (const event of ["request", "checkContinue"]) {
      this.http1.on(event, (request: http.IncomingMessage, response: http.ServerResponse) =>
        this.onHttp1(request, response, new Http1Downstream(request, response, this.alternative)),
      );
    }
    this.http1.on("upgrade", (request, _socket, rest) => this.onUpgrade(request, rest));
  }

  /** Takes a connection of which nothing has been read, or whose first bytes were put back. */
  take(socket: net.Socket): void {
    const key = `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
    const timer = setTimeout(() => socket.destroy(), HANDSHAKE_TIME).unref();
    const forget = (): void => {
      clearTimeout(timer);
      if (this.strangers.get(key) === forget) this.strangers.delete(key);
    };
    this.strangers.set(key, forget);
    socket.setNoDelay(true).setKeepAlive(true, TCP_KEEP_ALIVE);
    socket.on("error", () => {}).once("close", forget);
    socket.once("end", () => socket.bytesRead === 0 && socket.destroy());
    socket.once("data", (first: Buffer) => {
      socket.pause().unshift(first);
      if (first[0] === TLS_HANDSHAKE_RECORD) this.takeTls(socket);
      else this.plain.emit("connection", socket.resume());
    });
    socket.resume();
  }

  private takeTls(socket: net.Socket): void {
    try {
      this.currentServer().emit("connection", socket);
    } catch (error) {
      this.venue.hub.log.error("cannot serve HTTPS", { cause: messageOf(error) });
      socket.destroy();
    }
  }

  private currentServer(): tls.Server {
    const { security } = this.venue.hub;
    const { identity } = security;
    const open = security.allowsAnyone(this.venue.port);
    if (this.secure?.identity === identity && this.secure.open === open) return this.secure.server;
    const server = tls.createServer({
      key: keyOf(identity),
      cert: identity.chain.join(""),
      ALPNProtocols: ["h2", "http/1.1", "http/1.0"],
      minVersion: "TLSv1.2",
      allowHalfOpen: false,
      // The visitor's pass judges the chain, which a resumed session would not show in full.
      requestCert: !open,
      rejectUnauthorized: false,
      secureOptions: constants.SSL_OP_NO_RENEGOTIATION | (open ? 0 : constants.SSL_OP_NO_TICKET),
    });
    server.on("secureConnection", (socket) => this.onSecure(socket));
    this.secure = { server, identity, open };
    return server;
  }

  private onSecure(socket: tls.TLSSocket): void {
    const { venue } = this;
    socket.on("error", () => {});
    if (venue.closed) {
      socket.destroy();
      return;
    }
    let visitor: Visitor;
    const carrier = new TcpCarrier(socket);
    try {
      visitor = new Visitor(
        venue,
        carrier,
        venue.hub.security.credentialOf({ peerCertificates: chainOf(socket) }),
      );
    } catch (error) {
      venue.hub.log.warn("cannot read a client's certificate", { cause: messageOf(error) });
      socket.destroy();
      return;
    }
    this.strangers.get(`${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`)?.();
    socket.once("close", () => visitor.onClose());
    if (socket.alpnProtocol === "h2") {
      this.http2
        .once("session", (session) => this.onSession(session, { visitor, carrier }))
        .emit("connection", socket);
    } else {
      this.guests.set(socket, { visitor, carrier });
      this.http1.emit("connection", socket);
    }
  }

  private onSession(session: http2.ServerHttp2Session, guest: Guest): void {
    guest.carrier.session = session;
    session.on("error", () => {}).setLocalWindowSize(2 * 1024 * 1024);
    session.on(
      "stream",
      (
        stream: http2.ServerHttp2Stream,
        headers: http2.IncomingHttpHeaders,
        _flags: number,
        fields: string[],
      ) => {
        guest.carrier.track(stream);
        serve(guest, new Http2Downstream(stream, `${headers[":method"]}`, this.alternative), fields);
      },
    );
  }

  private onHttp1(
    request: http.IncomingMessage,
    response: http.ServerResponse,
    client: Http1Downstream,
  ): void {
    const guest = this.guests.get(request.socket) as Guest;
    guest.carrier.track(response);
    // A request may count on the one before it, so it waits until Node gives its response the connection.
    if (response.socket) this.serveHttp1(guest, request, client);
    else if (guest.carrier.responses > MAX_PIPELINED) guest.visitor.cut();
    else
      response.once("socket", () =>
        process.nextTick(() => request.socket.destroyed || this.serveHttp1(guest, request, client)),
      );
  }

  private serveHttp1(guest: Guest, request: http.IncomingMessage, client: Http1Downstream): void {
    const { method = "", url = "" } = request;
    const absolute = /^https?:\/\/([^/?#]*)(.*)/i.exec(url);
    const path = absolute ? absolute[2].replace(/^(?!\/)/, "/") : url;
    const { host, port } = guest.carrier.local;
    // A request of HTTP/1.0 need not name a host.
    const authority =
      absolute?.[1] ?? request.headers.host ?? `${host.includes(":") ? `[${host}]` : host}:${port}`;
    if (!/^(chunked)?$/i.test(request.headers["transfer-encoding"] ?? ""))
      answer(client, method, 501, "This transfer coding is not supported.");
    else
      serve(guest, client, [
        ":method",
        method,
        ":scheme",
        "https",
        ":authority",
        authority,
        ":path",
        path,
        ...endToEnd(request.rawHeaders),
      ]);
  }

  private onUpgrade(request: http.IncomingMessage, rest: Buffer): void {
    const { socket, headers } = request;
    // The connection is not ours to take while Node still has a response on it.
    if (this.guests.get(socket)?.carrier.busy) {
      socket.destroy();
      return;
    }
    const response = new http.ServerResponse(request);
    response.shouldKeepAlive = false;
    response.assignSocket(socket);
    response.on("finish", () => socket.destroySoon());
    socket.on("drain", () => response.emit("drain")).unshift(rest);
    const client = new UpgradeDownstream(request, response, this.alternative);
    // Within any other protocol, such as h2c, requests would reach the program unchecked.
    const bodiless = !headers["transfer-encoding"] && Number(headers["content-length"] ?? 0) === 0;
    if (headers.upgrade?.toLowerCase() === "websocket" && request.method === "GET" && bodiless)
      this.onHttp1(request, response, client);
    else answer(client, `${request.method}`, 501, "Only an upgrade to WebSocket is supported.");
  }
}

export function keyOf({ privateKey }: Identity): string | Buffer {
  if (!privateKey)
    throw new UserError(
      "--http3 cannot be used with --signer ssh-agent, since HTTPS on TCP needs the key itself",
    );
  return privateKey.export({ type: "pkcs8", format: "pem" });
}

/** Every version of HTTP is held to the rules of HTTP/3. */
function serve({ visitor }: Guest, client: Http1Downstream | Http2Downstream, fields: string[]): void {
  let head: RequestHead;
  try {
    head = readRequest({ fields });
  } catch (error) {
    answer(
      client,
      fields[fields.indexOf(":method") + 1],
      400,
      `The request is malformed: ${messageOf(error)}.`,
    );
    return;
  }
  visitor.take(client, head);
  client.start();
}

/** Plain HTTP never reaches the program. Someone who left out "https://" is sent there. */
function redirect(
  { headers: { host = "" }, url = "" }: http.IncomingMessage,
  response: http.ServerResponse,
): void {
  const valid = /^[\w.:[\]-]+$/.test(host) && /^\/[!-~]*$/.test(url);
  response.writeHead(valid ? 307 : 400, {
    connection: "close",
    ...(valid && { location: `https://${host}${url}` }),
  });
  response.end("This port speaks HTTPS and HTTP/3.\n");
}
