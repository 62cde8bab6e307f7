import { readBytes } from "../server/config/read.js";

export function versionLine(): string {
  const manifest = readBytes(`${import.meta.dirname}/../../package.json`).toString();
  return `quicify ${(JSON.parse(manifest) as { version: string }).version}`;
}
