// The audit trail: a line in the log for each peer that is admitted or refused.
import { type Address, formatAddress } from "../../src/core.js";
import { alternativeNames } from "../../src/stack.js";
import type { Log } from "../log.js";
import type { Pass } from "../trust/pass.js";
import type { Distrust } from "../trust/refusals.js";
import { distrustOf, type FailureLog } from "./failures.js";
import { Memo } from "./memo.js";

/** In plain mode each socket is a connection, so the same admission is logged at most this often. */
const REPEAT_INTERVAL = 1000;
const MAX_REMEMBERED = 4096;

export class Audit {
  private readonly logged = new Memo<true>(MAX_REMEMBERED);

  constructor(
    private readonly log: Log,
    private readonly failures: FailureLog,
  ) {}

  admitted({ credential: { id, chain }, place, grounds }: Pass, remote: Address): void {
    const port = place.peer === "client" ? place.port : remote.port;
    const key = `${place.peer} ${id} ${remote.host} ${port} ${grounds?.by}`;
    if (this.logged.get(key)) return;
    this.logged.set(key, true, Date.now() + REPEAT_INTERVAL);
    // Names that no authority has vouched for are only the peer's own claim.
    const certified = grounds?.by === "authority" ? alternativeNames(chain[0]).join(" ") : "";
    this.log.audit("info", "admitted a peer", {
      direction: place.peer === "client" ? "in" : "out",
      remote: formatAddress(remote),
      port,
      peer: id ?? "anonymous",
      name: grounds?.grant?.name,
      certified: certified || undefined,
      by: grounds?.by,
    });
  }

  /** For a client. A dial's refusal is logged with the dial's failure. */
  refused(refusal: Distrust, remote: Address): void {
    this.failures.record("in", remote.host, distrustOf(refusal));
  }

  withdrawn({ peer, message: cause }: Distrust, remote: Address): void {
    const fields = { remote: formatAddress(remote), peer, cause };
    this.log.audit("info", "ending the connection of a peer that is no longer trusted", fields);
  }
}
