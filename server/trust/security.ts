// Whom we trust and what we present, as options for the TLS handshake.
import { hkdfSync } from "node:crypto";
import {
  type Address,
  type ClientTlsOptions,
  type CommonTlsOptions,
  type Credentials,
  type CryptoEngine,
  formatAddress,
  type HandshakeSummary,
  messageOf,
  type ServerPolicy,
  type TicketKeeper,
  TlsError,
  type Verifier,
} from "../../src/core.js";
import {
  Alert,
  agentCredentials,
  certificateAuthority,
  keyLogFromEnvironment,
  keySigner,
  pinnedKey,
  readCertificate,
  ticketKeeper,
} from "../../src/stack.js";
import { includesPort } from "../config/kinds.js";
import type { Home } from "../config/paths.js";
import { decodeText, readBytes } from "../config/read.js";
import type { ServerSettings } from "../config/settings.js";
import { UserError } from "../errors.js";
import { isOwnAddress } from "../hosts.js";
import { idOfKey } from "./id.js";
import { agentSocket, type Identity, loadIdentity, loadSecret } from "./identity.js";
import { readCertificates } from "./pem.js";
import { parseSharedKeys, type SharedKey } from "./psk-file.js";
import type { TrustFile } from "./trust-file.js";

/** A peer that we turned down, with what would change that. */
export class Distrust extends TlsError {
  constructor(
    message: string,
    readonly mend: string,
  ) {
    super(Alert.BadCertificate, message);
  }
}

/** What a peer proved. With neither member it is anonymous. */
export interface Credential {
  /** Its identity, or "psk:" and the name of the key. */
  readonly id: string | undefined;
  readonly chain: readonly Uint8Array[];
}

const checkDates = pinnedKey(() => true);
const keyLog = keyLogFromEnvironment();
const idOfSharedKey = (identity: Uint8Array): string => `psk:${Buffer.from(identity).toString()}`;

async function credentialsOf({ chain, privateKey }: Identity): Promise<Credentials> {
  const der = chain.map((certificate) => certificate.raw);
  if (privateKey) return { chain: der, signer: keySigner(privateKey) };
  const agent = agentSocket();
  try {
    return await agentCredentials(der, agent);
  } catch (error) {
    throw new UserError(`--signer ssh-agent: ${messageOf(error)}`);
  }
}

export class Security {
  private readonly authority: ReturnType<typeof certificateAuthority> | undefined;
  private readonly sharedKeys: readonly SharedKey[];
  private readonly secret: Uint8Array;
  private readonly tickets: TicketKeeper;

  /** Reads every file that the settings name, and throws a UserError if one is unfit. */
  static async load(
    home: Home,
    settings: ServerSettings,
    crypto: CryptoEngine,
    trust: TrustFile,
  ): Promise<Security> {
    const identity = await loadIdentity(home, settings);
    return new Security(home, settings, crypto, trust, identity, await credentialsOf(identity));
  }

  private constructor(
    home: Home,
    private readonly settings: ServerSettings,
    private readonly crypto: CryptoEngine,
    private readonly trust: TrustFile,
    readonly identity: Identity,
    readonly credentials: Credentials,
  ) {
    const roots = settings.ca.flatMap((file) => readCertificates(file).map((root) => root.raw));
    this.authority = roots.length > 0 ? certificateAuthority(roots) : undefined;
    this.sharedKeys = settings.psk ? parseSharedKeys(settings.psk, decodeText(readBytes(settings.psk))) : [];
    this.secret = loadSecret(home, settings.secret);
    this.tickets = ticketKeeper({ secrets: [this.derive("tickets")] });
  }

  /**
   * The key of one port's tokens and stateless resets. It outlasts a restart. A port that shared it would
   * reveal the reset tokens of this one's connections (RFC 9000 section 21.11).
   */
  portSecret(address: Address): Uint8Array {
    return this.derive(`port ${formatAddress(address)}`);
  }

  clientOptions(remote: Address, serverName: string | undefined): Omit<ClientTlsOptions, "alpn"> {
    const psks = this.keysFor(remote.host);
    const verify = this.serverVerifier(remote.host, serverName);
    const { crypto, credentials } = this;
    return { crypto, keyLog, serverName, credentials, verify, psks: psks.length > 0 ? psks : undefined };
  }

  serverOptions(port: number): CommonTlsOptions & Omit<ServerPolicy, "alpn"> & { tickets: TicketKeeper } {
    return {
      crypto: this.crypto,
      keyLog,
      credentials: this.credentials,
      clientAuth: this.allowsAnyone(port) ? undefined : { required: true, verify: this.clientVerifier(port) },
      psks: this.sharedKeys,
      tickets: this.tickets,
      earlyData: this.settings.earlyData,
    };
  }

  credentialOf({ peerCertificates: chain, pskIdentity }: HandshakeSummary): Credential {
    if (chain.length > 0) return { id: idOfKey(readCertificate(chain).publicKey), chain };
    return { id: pskIdentity && idOfSharedKey(pskIdentity), chain };
  }

  /** Would a peer that proved this be let in on the port now? */
  admitsClient(credential: Credential, port: number): boolean {
    return this.allowsAnyone(port) || this.holds(credential, this.clientVerifier(port), this.sharedKeys);
  }

  admitsServer(credential: Credential, remote: Address, serverName: string | undefined): boolean {
    return this.holds(credential, this.serverVerifier(remote.host, serverName), this.keysFor(remote.host));
  }

  /** Has the user said who must answer for this address? Then nothing unauthenticated may. */
  expectsPeerAt(host: string): boolean {
    const trust = this.trust.current();
    // A line that cannot be read may have named it.
    return trust.problems.length > 0 || trust.names(host) || this.keysFor(host).length > 0;
  }

  nameOf(id: string | undefined): string | undefined {
    if (id === undefined) return undefined;
    return id === this.identity.id ? "this host" : this.trust.current().find(id)?.name;
  }

  private holds({ id, chain }: Credential, verify: Verifier, psks: readonly SharedKey[]): boolean {
    if (chain.length === 0) return psks.some((key) => idOfSharedKey(key.identity) === id);
    try {
      const peer = readCertificate(chain);
      // A connection may outlive its certificate; only a change of trust ends it.
      verify(peer, Math.min(Date.now(), peer.notAfter));
      return true;
    } catch {
      return false;
    }
  }

  /**
   * Hosts may share an identity. But where another is expected, our own key would mean that someone on the
   * path has turned the connection back to our own listener.
   */
  private mayBeUs(host: string): boolean {
    return !(this.authority || this.expectsPeerAt(host)) || isOwnAddress(host);
  }

  private keysFor(host: string): SharedKey[] {
    return this.sharedKeys.filter((key) => key.covers(host));
  }

  private allowsAnyone(port: number): boolean {
    return this.settings.allowAnyone.some((ranges) => includesPort(ranges, port));
  }

  private serverVerifier(host: string, serverName: string | undefined): Verifier {
    const address = host.replace(/%.*/, "");
    return this.verifier(
      (id) => this.trust.current().mayAnswer(id, host) || (id === this.identity.id && this.mayBeUs(address)),
      this.authority?.server(serverName ?? address),
      (id) => [`the key ${id} is not trusted for ${address}`, `quicify trust add ${id} ${address}`],
    );
  }

  clientVerifier(port: number): Verifier {
    return this.verifier(
      (id) => id === this.identity.id || this.trust.current().mayConnect(id, port),
      this.authority?.client,
      (id) =>
        this.trust.current().find(id)
          ? [`the key ${id} is not allowed on port ${port}`, `quicify trust add ${id} --ports PORTS`]
          : [`the key ${id} is not trusted`, `quicify trust add ${id}`],
    );
  }

  private verifier(
    listed: (id: string) => boolean,
    authority: Verifier | undefined,
    explain: (id: string) => [cause: string, command: string],
  ): Verifier {
    return (peer, time) => {
      const id = idOfKey(peer.publicKey);
      if (listed(id)) return checkDates(peer, time);
      let verdict = "";
      try {
        if (authority) return authority(peer, time);
      } catch (error) {
        verdict = `, and --ca does not vouch for it: ${messageOf(error)}`;
      }
      const [cause, command] = explain(id);
      throw new Distrust(
        `${cause} in ${this.trust.file}${verdict}`,
        `if \`quicify id\` on that host prints this key, run here: ${command}`,
      );
    };
  }

  private derive(purpose: string): Uint8Array {
    return new Uint8Array(hkdfSync("sha256", this.secret, "", `quicify 1 ${purpose}`, 32));
  }
}
