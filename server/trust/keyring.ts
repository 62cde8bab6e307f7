// The files that the settings name: our own key, the authorities and the shared keys. Each part follows its files.
import fs from "node:fs";
import { type Credentials, messageOf } from "../../src/core.js";
import { agentCredentials, keySigner } from "../../src/stack.js";
import type { Home } from "../config/paths.js";
import { decodeText, isShortage, type Read, readBytes, rereadBytes } from "../config/read.js";
import { checkAuthorityFlags, type ServerSettings } from "../config/settings.js";
import { codeOf, UserError } from "../errors.js";
import type { Log } from "../log.js";
import { Authority } from "./authority.js";
import {
  agentSocket,
  type Identity,
  loadIdentity,
  loadSecret,
  ownDatesFault,
  parseSecret,
} from "./identity.js";
import { SharedKeys } from "./psk-file.js";

/** A change is taken once two looks agree, so that a writer has time to finish. */
const LOOK_INTERVAL = 500;
/** Files that were refused are tried again, for at most this share of the time. */
const RETRY_SHARE = 0.02;

interface Own {
  readonly identity: Identity;
  readonly credentials: Credentials;
}

export interface Keys {
  readonly own: Own;
  readonly authority: Authority | undefined;
  readonly sharedKeys: SharedKeys;
}

export type PartName = keyof Keys;

/** Files that are of use only together. One part's trouble never holds up another's change. */
interface Part<Value> {
  files(settings: ServerSettings, home: Home): readonly (string | undefined)[];
  load(settings: ServerSettings, home: Home, read: Read): Promise<Value>;
  datesFault?(value: Value): string | undefined;
  /** For files that cannot all be taken: `present` with the changes that can, or itself. */
  salvage?(present: Value, settings: ServerSettings): Promise<Value>;
}

async function loadOwn(settings: ServerSettings, home: Home, read: Read): Promise<Own> {
  const identity = await loadIdentity(home, settings, read);
  const chain = identity.chain.map((certificate) => certificate.raw);
  if (identity.privateKey)
    return { identity, credentials: { chain, signer: keySigner(identity.privateKey) } };
  const credentials = await agentCredentials(chain, agentSocket()).catch((error) => {
    throw new UserError(`--signer ssh-agent: ${messageOf(error)}`);
  });
  return { identity, credentials };
}

async function loadSharedKeys({ psk }: ServerSettings, read: Read): Promise<SharedKeys> {
  return psk ? new SharedKeys(psk, decodeText(await read(psk))) : new SharedKeys();
}

const PARTS: { readonly [Name in PartName]: Part<Keys[Name]> } = {
  own: {
    files: ({ cert, key, signer }, home) => (cert || signer !== "key" ? [cert, key] : [home.identity]),
    load: loadOwn,
    datesFault: ({ identity }) => ownDatesFault(identity),
  },
  authority: {
    files: ({ ca, crl }) => [...ca, ...crl],
    load: (settings, _home, read) => Authority.load(settings, read),
    datesFault: (authority) => authority?.datesFault(),
    salvage: async (authority, settings) => authority?.withSoundChanges(settings, rereadBytes),
  },
  sharedKeys: { files: ({ psk }) => [psk], load: (settings, _home, read) => loadSharedKeys(settings, read) },
};
const PART_NAMES = Object.keys(PARTS) as PartName[];

/** It follows links, so it changes when one on the way is swapped. */
async function stampOf(file: string | undefined): Promise<string> {
  if (!file) return "";
  return fs.promises.stat(file).then(
    (status) =>
      status.isFile() ? `${status.dev} ${status.ino} ${status.size} ${status.ctimeMs}` : "no file",
    (error) => `${codeOf(error)}`,
  );
}

interface Watch {
  /** The files' stamps when the part in force was read, and at the last look. */
  taken: string;
  seen: string;
  refusal?: { readonly cause: string; readonly retryAt: number } | undefined;
}

interface Loaded {
  readonly settings: ServerSettings;
  readonly keys: Keys;
  readonly secret: Uint8Array;
  readonly watches: Readonly<Record<PartName, Watch>>;
}

async function stampsOf(name: PartName, settings: ServerSettings, home: Home): Promise<string> {
  return (await Promise.all(PARTS[name].files(settings, home).map(stampOf))).join();
}

/** What is out of date never takes the place of what is in date. */
async function loadPart<Name extends PartName>(
  name: Name,
  settings: ServerSettings,
  home: Home,
  present: Keys | undefined,
): Promise<Keys[Name]> {
  const part: Part<Keys[Name]> = PARTS[name];
  const value = await part.load(settings, home, present ? rereadBytes : readBytes);
  const fault = part.datesFault?.(value);
  if (fault && present && !part.datesFault?.(present[name])) throw new UserError(fault);
  return value;
}

async function loadAll(settings: ServerSettings, home: Home, present?: Keys): Promise<Loaded> {
  checkAuthorityFlags(settings);
  if (!settings.cert && !settings.key && settings.signer === "key" && !fs.existsSync(home.identity)) {
    await loadIdentity(home);
  }
  const [keys, watches]: Record<string, unknown>[] = [{}, {}];
  for (const name of PART_NAMES) {
    const stamp = await stampsOf(name, settings, home);
    watches[name] = { taken: stamp, seen: stamp } satisfies Watch;
    keys[name] = await loadPart(name, settings, home, present);
  }
  const file = settings.secret ?? home.secret;
  const secret =
    present && fs.existsSync(file)
      ? parseSecret(file, await rereadBytes(file))
      : loadSecret(home, settings.secret);
  return { settings, secret, keys: keys as unknown as Keys, watches: watches as Loaded["watches"] };
}

export class Keyring {
  private timer: NodeJS.Timeout | undefined;
  private closed = false;
  private readonly named = new Map<PartName, string | undefined>();

  /** Throws a UserError if a file is invalid. */
  static async load(home: Home, settings: ServerSettings): Promise<Keyring> {
    return new Keyring(home, await loadAll(settings, home));
  }

  private constructor(
    private readonly home: Home,
    /** Replaced as a whole at each change. */
    public current: Loaded,
  ) {}

  /** Reads everything again. If it throws, nothing has changed. */
  async reload(settings: ServerSettings): Promise<void> {
    this.current = await loadAll(settings, this.home, this.current.keys);
    this.named.clear();
  }

  /** From now on, takes changed files by itself, and logs what is out of date. */
  follow(log: Log, onRenewed: (name: PartName) => void): void {
    this.nameDates(log);
    if (this.closed) return;
    this.timer = setTimeout(async () => {
      await this.look(log, onRenewed);
      this.follow(log, onRenewed);
    }, LOOK_INTERVAL).unref();
  }

  async look(log: Log, onRenewed: (name: PartName) => void): Promise<void> {
    const renewed = await Promise.all(PART_NAMES.map((name) => this.renew(name, log)));
    for (const name of PART_NAMES) if (renewed.includes(name) && !this.closed) onRenewed(name);
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
  }

  private nameDates(log: Log): void {
    const faultOf = <Name extends PartName>(name: Name): string | undefined =>
      PARTS[name].datesFault?.(this.current.keys[name]);
    for (const name of PART_NAMES) {
      const cause = faultOf(name);
      if (cause && cause !== this.named.get(name)) {
        log.error("connections will be refused", { cause, mend: "renew that file, or correct the clock" });
      }
      this.named.set(name, cause);
    }
  }

  private async renew<Name extends PartName>(name: Name, log: Log): Promise<Name | undefined> {
    const { settings, watches } = this.current;
    const watch = watches[name];
    const stamp = await stampsOf(name, settings, this.home);
    if (stamp !== watch.seen) {
      Object.assign(watch, { seen: stamp, refusal: undefined });
      return undefined;
    }
    const started = performance.now();
    if (stamp === watch.taken || started < (watch.refusal?.retryAt ?? 0)) return undefined;
    const files = PARTS[name].files(settings, this.home).filter(Boolean).join(" ");
    const take = async (value: Keys[Name], taken: string): Promise<Name | undefined> => {
      const overtaken =
        stamp !== (await stampsOf(name, settings, this.home)) || this.current.watches !== watches;
      if (overtaken) return undefined;
      this.current = { ...this.current, keys: { ...this.current.keys, [name]: value } };
      watch.taken = taken;
      log.info("took changed files", { files, id: this.current.keys.own.identity.id });
      return name;
    };
    try {
      return await take(await loadPart(name, settings, this.home, this.current.keys), stamp);
    } catch (error) {
      const present = this.current.keys[name];
      const salvaged = (await PARTS[name].salvage?.(present, settings)) ?? present;
      const renewed = salvaged === present ? undefined : await take(salvaged, "in part");
      const cause = messageOf(error);
      if (cause !== watch.refusal?.cause)
        log.error("changed files are invalid, and the old ones still count", { cause });
      const wait = Math.min((performance.now() - started) / RETRY_SHARE, 60_000);
      watch.refusal = { cause, retryAt: started + (isShortage(error) ? 0 : wait) };
      return renewed;
    }
  }
}
