// The authorities of --ca, with the revocation lists of --crl.
import { createHash, type X509Certificate } from "node:crypto";
import { messageOf } from "../../src/core.js";
import { type ChainFault, type Purpose, TrustStore } from "../../src/stack.js";
import type { Read } from "../config/read.js";
import type { ServerSettings } from "../config/settings.js";
import { UserError } from "../errors.js";
import { parseCertificates, parseRevocationLists, type RevocationList } from "./pem.js";

const MAX_VERDICTS = 4096;

export interface Root {
  readonly file: string;
  readonly certificate: X509Certificate;
  readonly der: Buffer;
}

type Files = Pick<ServerSettings, "ca" | "crl">;

export class Authority {
  /** Of each issuer, the one that lasts longest. */
  readonly lists: readonly { readonly place: string; readonly expires: number }[];
  private readonly store: TrustStore;
  /** A change of trust has every connection judged again, and a peer may have thousands. */
  private readonly verdicts = new Map<string, ChainFault | undefined>();

  /** Undefined without --ca. Throws a UserError for a file that is invalid. */
  static async load({ ca, crl }: Files, read: Read): Promise<Authority | undefined> {
    if (ca.length === 0) return undefined;
    const roots: Root[] = [];
    const lists: RevocationList[] = [];
    const sources = new Map<string, Buffer>();
    for (const file of new Set([...ca, ...crl])) {
      const bytes = await read(file);
      sources.set(file, bytes);
      if (ca.includes(file)) roots.push(...parseCertificates(file, bytes).map((root) => ({ file, ...root })));
      // As for OpenSSL, a list may stand in the authority's own file.
      for (const list of parseRevocationLists(file, bytes, crl.includes(file))) lists.push(list);
    }
    return new Authority(roots, lists, sources);
  }

  private constructor(
    readonly roots: readonly Root[],
    lists: readonly RevocationList[],
    private readonly sources: ReadonlyMap<string, Buffer>,
  ) {
    const attempt = <Result>(place: string, step: () => Result): Result => {
      try {
        return step();
      } catch (error) {
        throw new UserError(`${place}: ${messageOf(error)}`);
      }
    };
    this.store = attempt("--ca", () => new TrustStore(roots.map(({ der }) => der)));
    const added = lists.map(({ der, place }) => ({
      place,
      ...attempt(place, () => this.store.addList(der)),
    }));
    added.sort((a, b) => Math.sign(a.expires - b.expires) || 0);
    this.lists = [...new Map(added.map((list) => [list.issuer, list])).values()];
  }

  /** With each changed file that is of use by itself, so that one bad file holds up no revocation in another. */
  async withSoundChanges(files: Files, read: Read): Promise<Authority> {
    let best: Authority = this;
    for (const [changed, old] of this.sources) {
      try {
        const [bytes, { sources }] = [await read(changed), best];
        if (bytes.equals(old)) continue;
        const next = await Authority.load(files, (file) => (file !== changed && sources.get(file)) || bytes);
        if (next && (!next.datesFault() || best.datesFault())) best = next;
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
      }
    }
    return best;
  }

  /** A list that has expired leaves its issuer's peers without a way in. */
  datesFault(): string | undefined {
    const stale = this.lists.find(({ expires }) => expires <= Date.now());
    return (
      stale && `${stale.place}: this revocation list expired at ${new Date(stale.expires).toISOString()}`
    );
  }

  check(chain: readonly Uint8Array[], purpose: Purpose, time: number | "any time"): ChainFault | undefined {
    const hash = createHash("sha256");
    for (const der of chain) hash.update(`${der.length} `).update(der);
    const key = `${hash.digest("base64")} ${time === "any time" ? "" : Math.floor(time / 1000)} ${purpose.use} ${purpose.name}`;
    if (this.verdicts.has(key)) return this.verdicts.get(key);
    if (this.verdicts.size >= MAX_VERDICTS) this.verdicts.clear();
    let fault = this.store.check(chain, purpose, time);
    const stale = fault?.kind === "list" && this.datesFault();
    if (fault && stale) fault = { ...fault, text: `${fault.text} (${stale})` };
    this.verdicts.set(key, fault);
    return fault;
  }
}
