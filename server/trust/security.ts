// The rules of this moment and what we present, as options for a handshake and as passes for its connection.
import { hkdfSync } from "node:crypto";
import {
  type Address,
  type ClientTlsOptions,
  type CommonTlsOptions,
  type Credentials,
  type CryptoEngine,
  formatAddress,
  type HandshakeSummary,
  type PeerCertificate,
  type ServerPolicy,
  type TicketKeeper,
  type Verifier,
} from "../../src/core.js";
import { keyLogFromEnvironment, readCertificate, ticketKeeper } from "../../src/stack.js";
import type { Home } from "../config/paths.js";
import type { ServerSettings } from "../config/settings.js";
import { isOwnAddress } from "../hosts.js";
import {
  allowsAnyone,
  type Credential,
  expectationAt,
  grantsFor,
  hostNamesIn,
  judge,
  type Place,
  type Rules,
} from "./admission.js";
import { HostNames, LOOK_UP_PATIENCE } from "./host-names.js";
import { idOfKey } from "./id.js";
import type { Identity } from "./identity.js";
import { Keyring } from "./keyring.js";
import { Pass } from "./pass.js";
import { type SharedKey, sharedKeyOf } from "./psk-file.js";
import { Distrust } from "./refusals.js";
import type { TrustFile } from "./trust-file.js";

export { type Credential, Distrust };

/** As many as a server tries. */
const MAX_OFFERED_KEYS = 32;
/** How long to wait for a host name where its last answer will do, so that a slow resolver costs little. */
const SHORT_PATIENCE = 250;
/** An answer is asked for again after this, or after NAME_COST for each name of a long list. */
const FRESH = 1000;
const NAME_COST = 10;

const keyLog = keyLogFromEnvironment();

export class Security {
  readonly hostNames = new HostNames();
  private latest: { readonly loaded: Keyring["current"]; readonly rules: Rules } | undefined;
  private keeper: { readonly secret: Uint8Array; readonly tickets: TicketKeeper } | undefined;

  /** Reads every file that the settings name, and throws a UserError if one is invalid. */
  static async load(
    home: Home,
    settings: ServerSettings,
    crypto: CryptoEngine,
    trust: TrustFile,
  ): Promise<Security> {
    return new Security(await Keyring.load(home, settings), crypto, trust);
  }

  private constructor(
    readonly keyring: Keyring,
    private readonly crypto: CryptoEngine,
    private readonly trust: TrustFile,
  ) {}

  get identity(): Identity {
    return this.keyring.current.keys.own.identity;
  }

  get credentials(): Credentials {
    return this.keyring.current.keys.own.credentials;
  }

  /** The same object for as long as nothing has changed. */
  readonly rules = (): Rules => {
    const { latest, hostNames } = this;
    const loaded = this.keyring.current;
    const trust = this.trust.current();
    const { fault: trustFault, file: trustFile, isBeingSaved } = this.trust;
    if (
      latest?.loaded === loaded &&
      latest.rules.trust === trust &&
      latest.rules.trustFault === trustFault &&
      latest.rules.isBeingSaved === isBeingSaved
    ) {
      return latest.rules;
    }
    const rules = {
      ...loaded.keys,
      settings: loaded.settings,
      trust,
      trustFile,
      trustFault,
      isBeingSaved,
      hostNames,
    };
    this.latest = { loaded, rules };
    return rules;
  };

  /**
   * The key of one port's tokens and stateless resets. It outlasts a restart. A port that shared it would
   * reveal the reset tokens of this one's connections (RFC 9000 section 21.11).
   */
  portSecret(address: Address): Uint8Array {
    return this.derive(`port ${formatAddress(address)}`);
  }

  clientOptions({ host }: Address, serverName: string | undefined): Omit<ClientTlsOptions, "alpn"> {
    const { crypto, credentials } = this;
    const verify = this.verifier({ peer: "server", host, serverName });
    const beforeVerify = (peer: PeerCertificate) =>
      this.lookUpFor(peer, { peer: "server", host, serverName });
    return { crypto, keyLog, serverName, credentials, verify, beforeVerify, psks: this.keysToOffer(host) };
  }

  /** `port` is the listening program's. */
  serverOptions(port: number): CommonTlsOptions & Omit<ServerPolicy, "alpn"> & { tickets: TicketKeeper } {
    const { keys, secret, settings } = this.keyring.current;
    if (this.keeper?.secret !== secret) {
      this.keeper = { secret, tickets: ticketKeeper({ secrets: [this.derive("tickets")] }) };
    }
    return {
      crypto: this.crypto,
      keyLog,
      credentials: this.credentials,
      clientAuth: this.allowsAnyone(port) ? undefined : { required: true, verify: this.clientVerifier(port) },
      psks: keys.sharedKeys.all,
      tickets: this.keeper.tickets,
      earlyData: settings.earlyData,
    };
  }

  clientVerifier(port: number): Verifier {
    return this.verifier({ peer: "client", port, checked: true });
  }

  allowsAnyone(port: number): boolean {
    return allowsAnyone(this.keyring.current, port);
  }

  credentialOf({
    peerCertificates: chain,
    pskIdentity,
  }: Pick<HandshakeSummary, "peerCertificates" | "pskIdentity">): Credential {
    if (chain.length > 0) return { id: idOfKey(readCertificate(chain).publicKey), chain };
    if (!pskIdentity) return { id: undefined, chain };
    return { id: `psk:${Buffer.from(pskIdentity).toString()}`, chain, sharedKey: sharedKeyOf(pskIdentity) };
  }

  /** Ask it before each socket or request, the first one too. */
  passFor(credential: Credential, place: Place): Pass {
    return new Pass(this.rules, credential, place);
  }

  /** Why nothing unauthenticated may answer for this address, by the last answers for host names. */
  expectationAt(host: string): string | undefined {
    return expectationAt(this.rules(), host);
  }

  /** Brings every trusted host name up to date, if any needs it. With `recent`, a recent answer will do. */
  lookUpAll(recent = false): Promise<void> | undefined {
    const names = hostNamesIn(this.rules());
    const maxAge = Math.max(recent ? FRESH : 0, (names.length - 1) * NAME_COST);
    return this.hostNames.refresh(names, maxAge, this.patience);
  }

  nameOf(id: string | undefined): string | undefined {
    if (id === undefined) return undefined;
    return id === this.identity.id ? "this host" : this.trust.current().find(id)?.name;
  }

  close(): void {
    this.keyring.close();
    this.hostNames.close();
  }

  /** Short enough for a dial to say that it was the resolver that failed. */
  private get patience(): number {
    return Math.min(LOOK_UP_PATIENCE, 0.8 * this.keyring.current.settings.handshakeTimeout);
  }

  private verifier(place: Place): Verifier {
    return ({ chain, publicKey }, time) => {
      const verdict = judge(this.rules(), { id: idOfKey(publicKey), chain }, place, time);
      if (verdict instanceof Distrust) throw verdict;
    };
  }

  /** Looks up the host names on which the verdict on this server depends. No other dial waits for them. */
  private lookUpFor(
    { chain, publicKey }: PeerCertificate,
    place: Place & { peer: "server" },
  ): Promise<void> | undefined {
    const rules = this.rules();
    if (rules.trust.addresses.byHostName.size + rules.sharedKeys.addresses.byHostName.size === 0)
      return undefined;
    const id = idOfKey(publicKey);
    const verdict = judge(rules, { id, chain }, place, Date.now());
    const refused = verdict instanceof Distrust;
    if (id === this.identity.id && (refused || verdict.by === "own key") && !isOwnAddress(place.host)) {
      return this.lookUpAll();
    }
    if (!refused) {
      if (!verdict.hostName) return undefined;
      const isFailing = this.hostNames.doubt(verdict.hostName) !== undefined;
      const lookUp = this.hostNames.refresh([verdict.hostName], FRESH, SHORT_PATIENCE);
      return isFailing ? undefined : lookUp;
    }
    const names = grantsFor(rules, id, chain).flatMap((grant) => grant.hostNames);
    return this.hostNames.refresh(names, 0, this.patience);
  }

  /** A shared key is offered before the server has said who it is, so its host names are needed first. */
  private keysToOffer(host: string): ClientTlsOptions["psks"] {
    const { addresses } = this.keyring.current.keys.sharedKeys;
    const choose = (): SharedKey[] => {
      const named = [...addresses.byHostName].flatMap(([name, keys]) =>
        this.hostNames.has(name, host) ? [keys] : [],
      );
      const chosen = new Set<SharedKey>();
      for (const keys of [...named, ...addresses.covering(host)]) {
        for (const key of keys) if (chosen.add(key).size === MAX_OFFERED_KEYS) return [...chosen];
      }
      return [...chosen];
    };
    const known = choose();
    if (known.length > 0) return known;
    if (addresses.byHostName.size === 0) return undefined;
    const maxAge = (addresses.byHostName.size - 1) * NAME_COST;
    return this.hostNames
      .refresh(addresses.byHostName.keys(), maxAge, isOwnAddress(host) ? SHORT_PATIENCE : this.patience)
      ?.then(choose);
  }

  private derive(purpose: string): Uint8Array {
    return new Uint8Array(hkdfSync("sha256", this.keyring.current.secret, "", `quicify 1 ${purpose}`, 32));
  }
}
