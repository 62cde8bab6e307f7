// The one place that decides who is admitted: in a handshake, on resumption, for each socket, and in each direction.
import { timingSafeEqual } from "node:crypto";
import type { PeerCertificate } from "../../src/core.js";
import {
  AS_ANY_SERVER,
  AS_CLIENT,
  alternativeNames,
  asServer,
  type ChainFault,
  type Purpose,
  readCertificate,
} from "../../src/stack.js";
import { includesPort } from "../config/kinds.js";
import type { ServerSettings } from "../config/settings.js";
import { isOwnAddress } from "../hosts.js";
import { isCertificateName } from "./entry.js";
import type { HostNames } from "./host-names.js";
import type { Keys } from "./keyring.js";
import type { SharedKey } from "./psk-file.js";
import * as refusals from "./refusals.js";
import type { Grant, Trust } from "./trust.js";

/** Everything that a decision depends on, but for the time. */
export interface Rules extends Keys {
  readonly settings: Pick<ServerSettings, "allowAnyone" | "caAdmits">;
  readonly trust: Trust;
  readonly trustFile: string;
  /** Why the trust file cannot be used now. `trust` is then what it last held. */
  readonly trustFault: string | undefined;
  /** The trust file has only just lost its text, so the lack of an entry proves nothing. */
  readonly isBeingSaved: boolean;
  readonly hostNames: HostNames;
}

/** What a peer proved. With no `id` it is anonymous. */
export interface Credential {
  /** Its identity, or "psk:" and the name of the key. */
  readonly id: string | undefined;
  readonly chain: readonly Uint8Array[];
  readonly sharedKey?: SharedKey | undefined;
}

interface AsClient {
  readonly peer: "client";
  /** The port as the listening program knows it. */
  readonly port: number;
  /** Where the client is, if that is known yet. */
  readonly host?: string | undefined;
  /** It came through a tunnel, so `host` may be a proxy's. */
  readonly tunnelled?: boolean | undefined;
  /** The program wants a certificate, even on a port that is open to anyone. */
  readonly checked?: boolean | undefined;
}

interface AsServer {
  readonly peer: "server";
  readonly host: string;
  readonly serverName?: string | undefined;
}

/** What the peer asks to be admitted as. */
export type Place = AsClient | AsServer;

/** What admitted a peer. */
export interface Grounds {
  readonly by: "allow-anyone" | "own key" | "trust file" | "authority" | "shared key";
  /** The entry, if one did. */
  readonly grant?: Grant | undefined;
  /** The host name that had the address. */
  readonly hostName?: string | undefined;
}

/**
 * A time asks about a new socket. The grounds of an earlier admission ask about the sockets that are open: what only
 * lapses then counts for nothing, such as dates, a host name's addresses, and our own key's being replaced.
 */
export type When = number | Grounds;

export type Verdict = Grounds | refusals.Distrust;

const BEING_SAVED = "the trust file was emptied a moment ago";

export function allowsAnyone({ settings }: Pick<Rules, "settings">, port: number): boolean {
  return settings.allowAnyone.some((ranges) => includesPort(ranges, port));
}

export function hostNamesIn({ trust, sharedKeys }: Rules): string[] {
  return [...trust.addresses.byHostName.keys(), ...sharedKeys.addresses.byHostName.keys()];
}

/** Has the user said who must answer for this address? Then nothing unauthenticated may, and this says why. */
export function expectationAt(rules: Rules, host: string): string | undefined {
  const { trust, trustFault, sharedKeys, hostNames } = rules;
  if (trust.addresses.covering(host).length > 0) return "the trust file names that address";
  if (sharedKeys.addresses.covering(host).length > 0) return "a shared key names that address";
  // What cannot be read or looked up may have named it.
  if (trustFault || trust.problems.length > 0) return "the trust file has a fault";
  if (rules.isBeingSaved) return BEING_SAVED;
  for (const name of hostNamesIn(rules)) {
    if (hostNames.has(name, host)) return `the trusted host ${name} has that address`;
    const doubt = hostNames.doubt(name);
    if (doubt) return `the trusted host ${name} cannot be looked up (${doubt})`;
  }
  return undefined;
}

/** The entries for a certificate: its key's, and with an authority those for its names, which are not yet proved. */
export function grantsFor({ trust, authority }: Rules, id: string, chain: readonly Uint8Array[]): Grant[] {
  const names = authority && trust.hasCertificateNames ? alternativeNames(chain[0]) : [];
  return [id, ...names].flatMap((who) => trust.find(who) ?? []);
}

export function judge(rules: Rules, credential: Credential, place: Place, when: When): Verdict {
  if (place.peer === "client" && !place.checked && allowsAnyone(rules, place.port))
    return { by: "allow-anyone" };
  const { id, chain, sharedKey } = credential;
  if (id === undefined) return refusals.noCertificate();
  if (chain.length === 0) return judgeSharedKey(rules, id, sharedKey, place, when);
  return new Hearing(rules, id, readCertificate(chain), place, when).verdict();
}

function hostNameAt(rules: Rules, names: readonly string[], host: string, when: When): string | undefined {
  if (typeof when !== "number" && when.hostName && names.includes(when.hostName)) return when.hostName;
  return names.find((name) => rules.hostNames.has(name, host));
}

function judgeSharedKey(
  rules: Rules,
  id: string,
  used: SharedKey | undefined,
  place: Place,
  when: When,
): Verdict {
  const key = used && rules.sharedKeys.byName.get(used.name);
  if (!key || key.key.length !== used.key.length || !timingSafeEqual(key.key, used.key)) {
    return refusals.sharedKeyRefused(id);
  }
  if (
    place.peer === "client" ||
    rules.sharedKeys.addresses.covering(place.host).some((keys) => keys.has(key))
  ) {
    return { by: "shared key" };
  }
  const hostName = hostNameAt(rules, key.hostNames, place.host, when);
  return hostName ? { by: "shared key", hostName } : refusals.sharedKeyRefused(id, place.host);
}

/** The case of a peer that has shown a certificate. */
class Hearing {
  private readonly grants: readonly Grant[];
  private readonly keyGrant: Grant | undefined;
  private readonly trustFault: string | undefined;

  constructor(
    private readonly rules: Rules,
    private readonly id: string,
    private readonly certificate: PeerCertificate,
    private readonly place: Place,
    private readonly when: When,
  ) {
    this.trustFault = typeof when === "number" ? rules.trustFault : undefined;
    this.grants = this.trustFault ? [] : grantsFor(rules, id, certificate.chain);
    this.keyGrant = this.grants.find((grant) => grant.id === id);
  }

  verdict(): Verdict {
    const { place, keyGrant } = this;
    const pinned = (keyGrant && this.underGrant(keyGrant)) ?? this.asOurselves();
    if (pinned) return this.againstPinned() ?? pinned;
    return place.peer === "client" ? this.certifiedClient(place) : this.certifiedServer(place);
  }

  private get awaitsFile(): boolean {
    return this.rules.isBeingSaved && typeof this.when === "number";
  }

  private underGrant(grant: Grant): Grounds | undefined {
    const { rules, place, when } = this;
    const by = grant === this.keyGrant ? "trust file" : "authority";
    if (place.peer === "client") return grant.mayConnect(place.port) ? { by, grant } : undefined;
    if (rules.trust.mayAnswer(grant.id, place.host)) return { by, grant };
    const hostName = hostNameAt(rules, grant.hostNames, place.host, when);
    return hostName ? { by, grant, hostName } : undefined;
  }

  private underName(): Grounds | undefined {
    return (
      this.grants.map((grant) => grant !== this.keyGrant && this.underGrant(grant)).find(Boolean) || undefined
    );
  }

  /**
   * Hosts may share an identity, and an entry for it then limits the others. Where another is expected to answer,
   * our own key would mean that someone on the path has turned the connection back to our own listener.
   */
  private asOurselves(): Grounds | undefined {
    const { rules, place, when } = this;
    const wasOurs = typeof when !== "number" && when.by === "own key";
    if (!wasOurs && this.id !== rules.own.identity.id) return undefined;
    const fromAnywhere = (): boolean =>
      place.peer === "client"
        ? !this.keyGrant && !this.awaitsFile
        : wasOurs || !(rules.authority || expectationAt(rules, place.host));
    const mayBeProxy = place.peer === "client" && place.tunnelled;
    return place.host === undefined || (!mayBeProxy && isOwnAddress(place.host)) || fromAnywhere()
      ? { by: "own key" }
      : undefined;
  }

  /** A pinned key needs no authority, but its certificate must be in date, and not revoked. */
  private againstPinned(): refusals.Distrust | undefined {
    const { rules, id, certificate, when } = this;
    const fault = rules.authority?.lists.length
      ? rules.authority.check(certificate.chain, AS_CLIENT, "any time")
      : undefined;
    if (fault?.kind === "revoked") return refusals.chainRefused(id, fault);
    if (typeof when !== "number" || (when >= certificate.notBefore && when <= certificate.notAfter))
      return undefined;
    return refusals.outOfDate(id, when < certificate.notBefore ? "is not yet valid" : "has expired");
  }

  private check(purpose: Purpose): ChainFault | undefined {
    const time = typeof this.when === "number" ? this.when : "any time";
    return this.rules.authority?.check(this.certificate.chain, purpose, time);
  }

  private certifiedClient({ port }: AsClient): Verdict {
    const { rules, id, grants, keyGrant, trustFault } = this;
    // The file may hold a limit for this very client.
    if (trustFault) return refusals.trustFileFault(id, trustFault);
    const fault = this.check(AS_CLIENT);
    if (rules.authority && !fault) {
      if (grants.length > 0)
        return (
          this.underName() ??
          refusals.portRefused(
            id,
            grants[0],
            port,
            rules.trustFile,
            alternativeNames(this.certificate.chain[0]),
          )
        );
      if (rules.settings.caAdmits === "all")
        return this.awaitsFile ? refusals.trustFileFault(id, BEING_SAVED) : { by: "authority" };
      return refusals.unlisted(id, alternativeNames(this.certificate.chain[0]), rules.trustFile);
    }
    if (keyGrant && fault?.kind !== "revoked")
      return refusals.portRefused(id, keyGrant, port, rules.trustFile);
    return (fault && refusals.chainRefused(id, fault)) ?? refusals.unknownClient(id, rules.trustFile, fault);
  }

  private certifiedServer({ host, serverName }: AsServer): Verdict {
    const { rules, id, trustFault } = this;
    const address = host.replace(/%.*/, "");
    const named = this.underName();
    const fault = rules.authority && this.check(named ? AS_ANY_SERVER : asServer(serverName ?? address));
    if (rules.authority && !fault) return named ?? { by: "authority" };
    if (trustFault) return refusals.trustFileFault(id, trustFault);
    // OpenSSL compares the name before it checks signatures and dates.
    const deeper = fault?.kind === "name" ? this.check(AS_ANY_SERVER) : fault;
    const certified = rules.authority && !deeper;
    return (
      (deeper && refusals.chainRefused(id, deeper)) ??
      refusals.unknownServer({
        ...{ id, address, fault, file: rules.trustFile, hostNames: rules.hostNames },
        grants: this.grants.filter((grant) => certified || grant === this.keyGrant),
        names: certified ? alternativeNames(this.certificate.chain[0]) : [],
        listed: rules.settings.caAdmits === "listed",
        expected: this.keyGrant ? undefined : this.keyExpectedAt(host, serverName),
      })
    );
  }

  private keyExpectedAt(host: string, serverName: string | undefined): Grant | undefined {
    const { trust, hostNames } = this.rules;
    const named = [...trust.addresses.byHostName].find(
      ([name]) => name === serverName || hostNames.has(name, host),
    );
    const [id, ...others] = named?.[1] ?? trust.addresses.covering(host)[0] ?? [];
    return id && others.length === 0 && !isCertificateName(id) ? trust.find(id) : undefined;
  }
}
