import { readRelease } from "../server/release.js";
import type { Status } from "../server/status.js";

/** It was the last whose servers do not give their version. */
const FIRST_RELEASE = "0.1.0";

export const versionLine = (): string => `quicify ${readRelease().release}`;

export const releaseOf = (status: Status): string => status.release ?? FIRST_RELEASE;

export function isOlderThanCommand(status: Status): boolean {
  const { release, installed } = readRelease();
  const order = releaseOf(status).localeCompare(release, "en", { numeric: true });
  return order === 0 ? (status.installed ?? "") < installed : order < 0;
}
