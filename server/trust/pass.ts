// One connection's standing: who its peer proved to be, put to the rules of each moment.
import { type Credential, type Grounds, judge, type Place, type Rules } from "./admission.js";
import { Distrust } from "./refusals.js";

export class Pass {
  /** What last admitted the peer. Undefined if nothing has. */
  grounds: Grounds | undefined;
  private latest: { rules: Rules; names: number; second: number; refusal: Distrust | undefined } | undefined;

  constructor(
    private readonly rules: () => Rules,
    readonly credential: Credential,
    readonly place: Place,
  ) {}

  /** Why the peer may have no new socket now. Certificates count in seconds, so a verdict is kept for its second. */
  refusal(): Distrust | undefined {
    const { latest } = this;
    const rules = this.rules();
    const second = Math.ceil(Date.now() / 1000);
    const names = rules.hostNames.version;
    if (latest?.rules === rules && latest.names === names && latest.second === second) return latest.refusal;
    const verdict = judge(rules, this.credential, this.place, Date.now());
    if (!(verdict instanceof Distrust)) this.grounds = verdict;
    this.latest = { rules, names, second, refusal: verdict instanceof Distrust ? verdict : undefined };
    return this.latest.refusal;
  }

  /** Why the sockets that it has must end: what admitted it has been removed or revoked. */
  withdrawal(): Distrust | undefined {
    if (!this.grounds) return this.refusal();
    const verdict = judge(this.rules(), this.credential, this.place, this.grounds);
    return verdict instanceof Distrust ? verdict : undefined;
  }
}
