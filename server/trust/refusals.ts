// Why a peer was turned down, and what would change that.
import { printable, TlsError } from "../../src/core.js";
import { Alert, type ChainFault } from "../../src/stack.js";
import type { HostNames } from "./host-names.js";
import type { Grant } from "./trust.js";

/**
 * What the peer is told: a word, as the reason of the close, and an alert. Each alert is one that every version of
 * quicify takes for failed authentication, and so for no reason to fall back.
 */
export const TOLD = {
  unknown: Alert.BadCertificate,
  anonymous: Alert.CertificateRequired,
  "shared-key": Alert.UnknownPskIdentity,
  dates: Alert.CertificateExpired,
  revoked: Alert.CertificateRevoked,
  purpose: Alert.UnsupportedCertificate,
  undecided: Alert.CertificateUnknown,
  unlisted: Alert.AccessDenied,
  port: Alert.AccessDenied,
} as const;

export type Told = keyof typeof TOLD;

/** A peer that we turned down. `peer` is the identity that it showed, which it may not have proved. */
export class Distrust extends TlsError {
  constructor(
    message: string,
    readonly mend: string,
    readonly peer?: string,
    told: Told = "unknown",
    numbers: readonly number[] = [],
  ) {
    super(TOLD[told], message);
    this.reason = [told, ...numbers].join(" ");
  }
}

/** A certificate's name that can be pasted into a shell. */
export const pastable = (names: readonly string[]): string | undefined =>
  names.find((name) => /^(dns:[\w.-]+|uri:[\w+.:/@%-]+)$/.test(name));

const afterChecking = (command: string): string =>
  `if \`quicify id\` on that host prints this key, run here: ${command}`;
const quotedWho = (id: string): string =>
  /^[\w+.:/@%-]+$/.test(id) ? id : `'${id.replaceAll("'", `'"'"'`)}'`;

export function noCertificate(): Distrust {
  const mend = "give that peer a certificate, or open the port to all with --allow-anyone";
  return new Distrust("the peer has shown no certificate", mend, undefined, "anonymous");
}

export function sharedKeyRefused(id: string, address?: string): Distrust {
  const cause = address ? `is not for ${address}` : "has been changed or removed";
  const mend = "give both hosts the same line in the --psk file, with the address that is dialled";
  return new Distrust(`the shared key ${id} ${cause}`, mend, id, "shared-key");
}

export function outOfDate(id: string, detail: string): Distrust {
  const mend = "renew the certificate on that host, or correct the clock that is wrong";
  return new Distrust(`the certificate of ${id} ${detail}`, mend, id, "dates");
}

export function trustFileFault(id: string, problem: string): Distrust {
  const mend = "correct the trust file here; `quicify trust list` checks it";
  return new Distrust(`the key ${id} cannot be admitted: ${problem}`, mend, id, "undecided");
}

/** For a certificate that is under one of our authorities. Undefined for faults that say it is not. */
export function chainRefused(id: string, { kind, text }: ChainFault): Distrust | undefined {
  const mends = {
    dates:
      "renew the certificate on that host or the authority's above it, or correct the clock that is wrong",
    revoked: "give that host a new key and certificate",
    list: "give --crl here a current list from the issuer of that certificate, and in place of any that has expired",
    other:
      "have the authority issue that host a certificate that is valid for both clients and servers, and not signed with SHA-1",
  };
  if (kind === "issuer" || kind === "name") return undefined;
  const told = kind === "other" ? "purpose" : kind === "list" ? "undecided" : kind;
  return new Distrust(
    `the key ${id} is refused, as --ca does not vouch for it: ${text}`,
    mends[kind],
    id,
    told,
  );
}

export function portRefused(
  id: string,
  grant: Grant,
  port: number,
  file: string,
  names: readonly string[] = [],
): Distrust {
  if (grant.problem) return trustFileFault(id, grant.problem);
  const who = grant.id === id ? `the key ${id}` : printable(grant.id);
  const mend = `to allow it, run here: quicify trust add ${quotedWho(grant.id)} --ports +${port}`;
  return new Distrust(
    `${who} is not allowed on port ${port} in ${file}`,
    mend,
    id,
    "port",
    grant.id === id ? [port] : [port, names.indexOf(grant.id)],
  );
}

export function unlisted(id: string, names: readonly string[], file: string): Distrust {
  const cause = `the key ${id} is certified, but --ca-admits is listed and ${file} has no entry for it`;
  const mend = `to admit it, run here: quicify trust add ${pastable(names) ?? id}`;
  return new Distrust(cause, mend, id, "unlisted");
}

const verdictOf = (fault: ChainFault | undefined): string =>
  fault ? `, and --ca does not vouch for it: ${fault.text}` : "";

/** Trusting the key would hide such a slip until the next renewal. */
const ifMeantCertified = (fault: ChainFault | undefined): string =>
  fault?.kind === "issuer"
    ? "if it should be certified, add the intermediate authorities to its --cert file, or its root to --ca here; or else "
    : "";

export function unknownClient(id: string, file: string, fault: ChainFault | undefined): Distrust {
  const cause = `the key ${id} is not trusted in ${file}${verdictOf(fault)}`;
  return new Distrust(cause, ifMeantCertified(fault) + afterChecking(`quicify trust add ${id}`), id);
}

export interface ServerFacts {
  readonly id: string;
  readonly address: string;
  readonly file: string;
  readonly grants: readonly Grant[];
  readonly hostNames: HostNames;
  readonly fault: ChainFault | undefined;
  /** Those of its certificate, if that is under one of our authorities. */
  readonly names: readonly string[];
  /** A new entry would let it connect to us, which it cannot now. */
  readonly listed: boolean;
  /** The entry of the one other key that may answer there. */
  readonly expected: Grant | undefined;
}

export function unknownServer({
  id,
  address,
  file,
  grants,
  hostNames,
  fault,
  names,
  listed,
  expected,
}: ServerFacts): Distrust {
  const problem = grants.find((grant) => grant.problem)?.problem;
  if (problem) return trustFileFault(id, problem);
  const whereabouts = grants
    .flatMap((grant) => grant.hostNames.slice(0, 3))
    .map((name) => {
      const doubt = hostNames.doubt(name);
      return `; ${name} ${doubt ? `cannot be looked up (${doubt})` : `is at ${hostNames.addressesOf(name).join(" ")}`}`;
    });
  const cause = `the key ${id} is not trusted for ${address} in ${file}${verdictOf(fault)}${whereabouts.join("")}`;
  const name = grants.some((grant) => grant.id === id)
    ? undefined
    : pastable([...grants.map((grant) => grant.id), ...names]);
  if (!name) {
    const wildcard = names.find((one) => /^dns:\*\.[\w.-]+$/.test(one))?.slice(4);
    const old = expected && (expected.name ?? expected.id);
    const others = [
      ifMeantCertified(fault),
      wildcard && `if you meant a host under ${wildcard}, give its name with --server-name; or else `,
      old &&
        `if you know this to be the new key of ${old}, \`quicify trust replace ${old} ${id}\` keeps its limits and drops the old one; or else `,
    ];
    return new Distrust(
      cause,
      others.filter(Boolean).join("") + afterChecking(`quicify trust add ${id} ${address}`),
      id,
    );
  }
  const command = `quicify trust add ${name} ${address}${listed && grants.length === 0 ? " --ports none" : ""}`;
  const flag = name.startsWith("dns:") ? `give --server-name ${name.slice(4)}, or ` : "";
  return new Distrust(
    cause,
    `if ${name.slice(4)} is the host that you meant, ${flag}run here: ${command}`,
    id,
  );
}
