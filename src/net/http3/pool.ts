// A client's connections: one for each origin, made when it is needed and closed when it is idle.
import { lookup } from "node:dns/promises";
import { readFileSync } from "node:fs";
import { rootCertificates } from "node:tls";
import { ClientConnection, type ClientExchange, type Request } from "../../http3/client.js";
import { HTTP3_ALPN } from "../../http3/connection.js";
import { Http3Code } from "../../http3/errors.js";
import { TRANSPORT_LIMITS } from "../../http3/limits.js";
import { QuicError } from "../../quic/errors.js";
import type { Settings } from "../../quic/settings.js";
import { clientHandshake } from "../../tls/client.js";
import type { CommonTlsOptions, Credentials, Verifier } from "../../tls/options.js";
import { certificatesFromPem } from "../../tls/pem.js";
import { type CertificateAuthority, certificateAuthority } from "../../tls/verifiers.js";
import { dial, keyLogFromEnvironment } from "../index.js";
import { drivers } from "../migration.js";

/** A connection that has had no request for one to two such spans is closed. */
const IDLE_CHECK = 15_000;
/** How long one address of a name has to itself, before the next is tried too. */
const HEAD_START = 250;

export interface ClientOptions extends CommonTlsOptions {
  /** Roots in PEM, in place of Node's own and those of NODE_EXTRA_CA_CERTS. */
  readonly ca?: string;
  /** In place of roots: how to judge the server of a host name or address. */
  readonly verify?: (host: string) => Verifier;
  /** Shown to a server that asks. */
  readonly credentials?: Credentials;
  readonly settings?: Partial<Settings>;
}

/** A request that waits for a stream. Exactly one of its methods is called. */
export interface Applicant {
  readonly head: Request;
  readonly signal: AbortSignal;
  /** `reused` says that the connection had served before, and so may have gone stale. */
  onStarted(exchange: ClientExchange, reused: boolean): void;
  onFailed(error: unknown): void;
}

let defaultAuthority: CertificateAuthority | undefined;

function nodeAuthority(): CertificateAuthority {
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  defaultAuthority ??= certificateAuthority(
    certificatesFromPem([...rootCertificates, extra ? readFileSync(extra, "utf8") : ""].join("\n")),
  );
  return defaultAuthority;
}

class Origin {
  private readonly waiting = new Set<Applicant>();
  private current: ClientConnection | undefined;
  private connecting = false;
  private served = 0;
  private used = true;
  private retiring = false;
  private ticket: Uint8Array | undefined;

  constructor(
    private readonly host: string,
    private readonly port: number,
    private readonly options: ClientOptions,
    private readonly verify: Verifier,
  ) {}

  apply(applicant: Applicant): void {
    this.used = true;
    this.waiting.add(applicant);
    this.serve();
  }

  /** Closes the connection, after its requests, unless it was used since the last call or `always`. */
  retire(always: boolean): boolean {
    const busy = this.used || this.waiting.size > 0 || (this.current?.exchanges.size ?? 0) > 0;
    this.used = false;
    if (busy && !always) return false;
    this.retiring = true;
    this.serve();
    return true;
  }

  private serve(): void {
    for (const applicant of this.waiting) {
      const { current } = this;
      try {
        applicant.signal.throwIfAborted();
        const exchange = current?.request(applicant.head);
        if (!exchange) break;
        applicant.onStarted(exchange, this.served++ > 0);
      } catch (error) {
        applicant.onFailed(error);
      }
      this.waiting.delete(applicant);
    }
    if (this.waiting.size > 0 && !this.current?.isOpen && !this.connecting) this.reconnect();
    else if (this.waiting.size === 0 && this.retiring) this.current?.shutDown();
  }

  private async reconnect(): Promise<void> {
    this.connecting = true;
    try {
      // A server that takes connections and no request would otherwise be dialled for ever.
      if (this.current && this.served === 0)
        throw this.current.error ?? new Error("the server takes no requests");
      const addresses = await lookup(this.host, { all: true });
      this.current = await this.race(addresses.map(({ address }) => address));
      this.served = 0;
    } catch (error) {
      this.current = undefined;
      for (const applicant of this.waiting) applicant.onFailed(error);
      this.waiting.clear();
    }
    this.connecting = false;
    this.serve();
  }

  /** The first connection to complete its handshake wins. */
  private race(addresses: string[]): Promise<ClientConnection> {
    return new Promise((resolve, reject) => {
      const attempts = new Set<ClientConnection>();
      let timer: NodeJS.Timeout | undefined;
      let failure: unknown;
      const lose = (error: unknown): void => {
        // A server that answered says more than an address where there is none.
        if (!(failure instanceof QuicError && (failure.kind === "fault" || failure.kind === "peer")))
          failure = error;
        next();
      };
      const next = (): void => {
        clearTimeout(timer);
        const address = addresses.shift();
        if (address === undefined && attempts.size === 0) reject(failure);
        if (address === undefined) return;
        timer = setTimeout(next, HEAD_START).unref();
        try {
          const attempt: ClientConnection = new ClientConnection(this.dial(address), {
            onChange: () => {
              if (!attempts.delete(attempt)) return this.serve();
              clearTimeout(timer);
              for (const loser of attempts) loser.quic.close(Http3Code.NoError);
              attempts.clear();
              resolve(attempt);
            },
            onClose: (error) => (attempts.delete(attempt) ? queueMicrotask(() => lose(error)) : this.serve()),
          });
          attempts.add(attempt);
        } catch (error) {
          lose(error);
        }
      };
      next();
    });
  }

  private dial(host: string): ClientConnection["quic"] {
    const { options, verify, ticket } = this;
    // A ticket that was used twice would link the two connections.
    this.ticket = undefined;
    const onTicket = (fresh: Uint8Array): void => {
      this.ticket = fresh;
    };
    const tls = { keyLog: keyLogFromEnvironment(), ...options, verify, ticket, onTicket };
    const handshake = clientHandshake({
      ...tls,
      alpn: [HTTP3_ALPN],
      serverName: this.host,
      earlyData: false,
    });
    const settings = { ...TRANSPORT_LIMITS, ...options.settings };
    const quic = dial({ host, port: this.port }, { handshake, settings, crypto: options.crypto });
    // Requests keep the process alive, and connections do not.
    drivers.get(quic)?.release();
    return quic;
  }
}

export class Pool {
  private readonly origins = new Map<string, Origin>();
  private readonly verifierFor: (host: string) => Verifier;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly options: ClientOptions) {
    const { ca, verify } = options;
    if (ca !== undefined && verify) throw new TypeError("give either ca or verify");
    const authority = ca === undefined ? undefined : certificateAuthority(certificatesFromPem(ca));
    this.verifierFor = verify ?? ((host) => (authority ?? nodeAuthority()).server(host));
  }

  apply(url: URL, applicant: Applicant): void {
    let origin = this.origins.get(url.host);
    if (!origin) {
      const host = url.hostname.replace(/^\[|\]$/g, "");
      origin = new Origin(host, Number(url.port || 443), this.options, this.verifierFor(host));
      this.origins.set(url.host, origin);
    }
    this.timer ??= setInterval(() => this.retire(false), IDLE_CHECK).unref();
    origin.apply(applicant);
  }

  retire(all: boolean): void {
    for (const [key, origin] of this.origins) if (origin.retire(all)) this.origins.delete(key);
    if (this.origins.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
