// Which quicify this is.
import { existsSync, readFileSync, statSync } from "node:fs";

const ROOT = `${import.meta.dirname}/../..`;

export interface Release {
  /** The package's version. */
  readonly release: string;
  /** When it was installed, or a checkout was last built: this tells two builds of one version apart. */
  readonly installed: string;
}

export function readRelease(): Release {
  const manifest = `${ROOT}/package.json`;
  const built = `${ROOT}/build/.built`;
  const { version } = JSON.parse(readFileSync(manifest, "utf8")) as { version: string };
  return { release: version, installed: statSync(existsSync(built) ? built : manifest).ctime.toISOString() };
}
