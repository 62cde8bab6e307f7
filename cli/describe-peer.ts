import { formatPorts } from "../server/config/kinds.js";
import type { TrustEntry } from "../server/trust/entry.js";

/** What a trust entry allows, as a sentence. */
export function describePeer({ id, name, ports, addresses }: TrustEntry): string {
  const reach = !ports ? "any port" : ports.length > 0 ? `port ${formatPorts(ports)}` : "no port";
  const answers = addresses.length > 0 ? addresses.join(", ") : "no address";
  return `${name ?? id} may connect to ${reach}, and may answer for ${answers}.`;
}
