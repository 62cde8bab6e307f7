// Why a peer turned us down, and what would change that.
import { type Address, formatAddress, type QuicError } from "../../src/core.js";
import { Alert, alertName, alternativeNames } from "../../src/stack.js";
import { type Identity, ownDatesFault } from "./identity.js";
import { pastable, TOLD, type Told } from "./refusals.js";

/** For a peer that gives no word for it. */
const BY_ALERT = new Map<number | undefined, Told>([
  [Alert.DecryptError, "shared-key"],
  [Alert.UnknownPskIdentity, "shared-key"],
  [Alert.CertificateRevoked, "revoked"],
  [Alert.CertificateExpired, "dates"],
  [Alert.UnsupportedCertificate, "purpose"],
]);

export function explainTheirRefusal(
  { alert, reason }: QuicError,
  remote: Address,
  own: Identity,
): [cause: string, mend: string] {
  const they = formatAddress(remote);
  const detail = alert === undefined ? "" : ` (${alertName(alert)})`;
  const dates = ownDatesFault(own);
  const [, word = "", port = remote.port, index] =
    /^([a-z-]+)(?: (\d{1,5}))?(?: (\d{1,5}))?$/.exec(reason) ?? [];
  const entryName = index && pastable([alternativeNames(own.chain[0].raw)[Number(index)] ?? ""]);
  const told = Object.hasOwn(TOLD, word) ? (word as Told) : BY_ALERT.get(alert);
  if (told === "shared-key") {
    const mend = "give both hosts the same line in the --psk file";
    return [`${they} does not accept our shared key, or our signature${detail}`, mend];
  }
  if (told === "revoked") {
    return [
      `${they} has this host's certificate on a revocation list`,
      "give this host a new key and certificate",
    ];
  }
  if (dates)
    return [`${they} refuses us, and ${dates}`, "renew that certificate, or correct this host's clock"];
  switch (told) {
    case "dates":
      return [
        `${they} finds this host's certificate, or one above it, out of date`,
        "compare the two hosts' clocks; `quicify doctor` on each names what has to be renewed",
      ];
    case "port":
      return [
        `${they} knows this host, but does not allow it on that port`,
        `run on that host: quicify trust add ${entryName ?? own.id} --ports +${port}`,
      ];
    case "unlisted":
      return [
        `${they} has no entry for this host`,
        `run on that host: quicify trust add ${certifiedName(own) ?? own.id}`,
      ];
    case "undecided":
      return [
        `${they} cannot tell whether this host is trusted: its revocation list or its trust file has a fault`,
        "`quicify status` on that host names the file and the fix",
      ];
    case "purpose":
      return [
        `${they} finds this host's certificate invalid for a client${detail}`,
        "have the authority issue this host a certificate that is valid for both clients and servers, and not signed with SHA-1",
      ];
    default:
      return [
        `${they} does not trust this host's key on that port${detail}`,
        // Version 0.1.0 gives no word, and has this alert for a port that the entry lacks too.
        `${told ? "" : "if the entry is there, add this port to its --ports; or else "}run on that host: quicify trust add ${own.id}`,
      ];
  }
}

function certifiedName({ chain: [leaf] }: Identity): string | undefined {
  return leaf.issuer === leaf.subject ? undefined : pastable(alternativeNames(leaf.raw));
}
