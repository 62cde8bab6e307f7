// Why a peer turned us down, and what would change that. Its alert is all that we have to go by.
import { type Address, formatAddress } from "../../src/core.js";
import { Alert, alertName, alternativeNames } from "../../src/stack.js";
import { type Identity, ownDatesFault } from "./identity.js";
import { pastable } from "./refusals.js";

export function explainTheirRefusal(
  alert: number | undefined,
  remote: Address,
  own: Identity,
): [cause: string, mend: string] {
  const they = formatAddress(remote);
  const detail = alert === undefined ? "" : ` (${alertName(alert)})`;
  const dates = ownDatesFault(own);
  if (alert === Alert.DecryptError || alert === Alert.UnknownPskIdentity) {
    const mend = "give both hosts the same line in the --psk file";
    return [`${they} does not accept our shared key, or our signature${detail}`, mend];
  }
  if (alert === Alert.CertificateRevoked) {
    return [
      `${they} has this host's certificate on a revocation list`,
      "give this host a new key and certificate",
    ];
  }
  if (dates)
    return [`${they} refuses us, and ${dates}`, "renew that certificate, or correct this host's clock"];
  switch (alert) {
    case Alert.CertificateExpired:
      return [
        `${they} finds this host's certificate, or one above it, out of date`,
        "compare the two hosts' clocks; `quicify doctor` on each names what has to be renewed",
      ];
    case Alert.AccessDenied:
      return [
        `${they} knows this host, but does not allow it on that port`,
        `run on that host: quicify trust add ${own.id} --ports +${remote.port}`,
      ];
    case Alert.CertificateUnknown:
      return [
        `${they} has no entry for this host${detail}`,
        `run on that host: quicify trust add ${certifiedName(own) ?? own.id}`,
      ];
    case Alert.BadCertificateStatusResponse:
      return [
        `${they} cannot tell whether this host is trusted: its revocation list or its trust file has a fault`,
        "`quicify status` on that host names the file and the fix",
      ];
    case Alert.UnsupportedCertificate:
      return [
        `${they} finds this host's certificate invalid for a client${detail}`,
        "have the authority issue this host a certificate that is valid for both clients and servers",
      ];
    default:
      return [
        `${they} does not trust this host's key on that port${detail}`,
        `run on that host: quicify trust add ${own.id}`,
      ];
  }
}

function certifiedName({ chain: [leaf] }: Identity): string | undefined {
  return leaf.issuer === leaf.subject ? undefined : pastable(alternativeNames(leaf.raw));
}
