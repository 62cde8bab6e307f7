// Are the user's files sound: configuration, keys, certificates, trust, and who else can touch them.
import type { X509Certificate } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import type { Given } from "../../server/config/flags.js";
import { defaultSocket, findHome, serverLog } from "../../server/config/paths.js";
import { readBytes } from "../../server/config/read.js";
import { type ServerSettings, serverSettings } from "../../server/config/settings.js";
import { UserError } from "../../server/errors.js";
import { HostNames, LOOK_UP_PATIENCE } from "../../server/trust/host-names.js";
import { loadIdentity, loadSecret } from "../../server/trust/identity.js";
import { readTrust } from "../../server/trust/trust-file.js";
import { printable } from "../../src/core.js";
import { checkOtherSettings } from "../check-settings.js";
import { forShell } from "../for-shell.js";
import { type Checks, type Finding, fail, ok, warn } from "./finding.js";

const DAY = 86_400_000;
const WARNING_DAYS = 30;

/** Turns a UserError into a finding with this mend. */
async function orMend(mend: string, check: () => Promise<Finding[]> | Finding[]): Promise<Finding[]> {
  try {
    return await check();
  } catch (error) {
    if (error instanceof UserError) return [fail(error.message, mend)];
    throw error;
  }
}

const orElse = (findings: Finding[], says: string): Finding[] =>
  findings.length > 0 ? findings : [ok(says)];

function dates(file: string, certificate: X509Certificate): Finding[] {
  const [from, to] = [new Date(certificate.validFrom), new Date(certificate.validTo)];
  const which = `${printable(certificate.subject?.replaceAll("\n", ", ") ?? "a certificate")} in ${printable(file)}`;
  const day = (date: Date): string => date.toISOString().slice(0, 10);
  const renew = "renew it; a running server takes the new file by itself";
  if (Date.now() > to.getTime()) return [fail(`${which} expired on ${day(to)}`, renew)];
  if (Date.now() < from.getTime())
    return [fail(`${which} is not valid until ${day(from)}`, "check this machine's clock")];
  return to.getTime() - Date.now() < WARNING_DAYS * DAY
    ? [warn(`${which} expires on ${day(to)}`, renew)]
    : [];
}

async function identity(settings: ServerSettings): Promise<Finding[]> {
  const { id, file, chain } = await loadIdentity(findHome(), settings);
  loadSecret(findHome(), settings.secret);
  const findings = chain.flatMap((certificate) => dates(file, certificate));
  if (settings.signer === "ssh-agent" && !fs.existsSync(process.env.SSH_AUTH_SOCK ?? "")) {
    findings.push(fail("SSH_AUTH_SOCK names no ssh-agent", 'eval "$(ssh-agent)" && ssh-add KEY'));
  }
  return orElse(findings, id);
}

async function authorities(settings: ServerSettings): Promise<Finding[]> {
  if (settings.ca.length === 0) return [];
  const { Authority } = await import("../../server/trust/authority.js");
  const authority = await Authority.load(settings, readBytes);
  const findings = authority?.roots.flatMap(({ file, certificate }) => dates(file, certificate)) ?? [];
  const stale = authority?.datesFault();
  if (stale) findings.push(fail(stale, "put the authority's current list in its place"));
  return orElse(findings, "all in date");
}

async function trust(): Promise<Finding[]> {
  const { entries, problems, addresses } = readTrust(findHome().trust);
  const findings = problems.map((problem) =>
    fail(problem, "correct or delete that line; until then it grants nothing"),
  );
  const hostNames = new HostNames();
  await hostNames.refresh(addresses.byHostName.keys(), 0, LOOK_UP_PATIENCE);
  for (const name of addresses.byHostName.keys()) {
    const doubt = hostNames.doubt(name);
    const mend = "correct the name or the resolver; until then no connection falls back to TCP";
    if (doubt) findings.push(warn(`the trusted host ${name} cannot be looked up (${doubt})`, mend));
  }
  return orElse(findings, `${entries.length} trusted ${entries.length === 1 ? "peer" : "peers"}`);
}

function modeOf(file: string | undefined): number {
  return file && fs.existsSync(file) ? fs.statSync(file).mode : 0;
}

function permissions(settings: ServerSettings): Finding[] {
  const home = findHome();
  const key = settings.signer === "key" ? (settings.key ?? settings.cert ?? home.identity) : undefined;
  // A group that may read a key is a common, deliberate choice, as with Debian's ssl-cert.
  const exposed = [key, settings.psk, settings.secret ?? home.secret].filter((file) => modeOf(file) & 0o026);
  const writable = [
    home.folder,
    home.trust,
    settings.config ?? home.config,
    ...settings.ca,
    ...settings.crl,
  ].filter((file) => modeOf(file) & 0o022 && (file === home.folder || modeOf(path.dirname(file)) & 0o011));
  const findings = [
    ...exposed.map((file = "") =>
      fail(`the mode of ${printable(file)} opens it to other users`, `chmod 600 ${forShell(file)}`),
    ),
    ...writable.map((file) =>
      fail(`other users can change ${printable(file)}`, `chmod go-w ${forShell(file)}`),
    ),
  ];
  return orElse(findings, "keys are private, and only their owner can change what is trusted");
}

/** Version 0.1.0, run under sudo with the user's HOME, left such files. */
function owners(): Finding[] {
  const home = findHome();
  const isRoots = (file: string): boolean => fs.existsSync(file) && fs.statSync(file).uid === 0;
  const isInOwnFolder = (file: string): boolean =>
    fs.statSync(path.dirname(file)).uid === process.geteuid?.();
  const isUsable = (file: string): boolean => (fs.statSync(file).mode & 0o004) !== 0;
  if (process.geteuid?.() === 0) return [];
  const above = (file: string): string[] => (file === "/" ? [] : [file, ...above(path.dirname(file))]);
  const files = new Set([home.identity, home.secret, home.trust, serverLog(home)].flatMap(above));
  return [...files]
    .filter((file) => isRoots(file) && isInOwnFolder(file) && !isUsable(file))
    .map((file) =>
      fail(`${printable(file)} is root's, and closed to you`, `sudo chown -R "$USER:" ${forShell(file)}`),
    );
}

export async function homeChecks(given: Given): Promise<Checks> {
  let settings: ServerSettings | undefined;
  const configuration = await orMend("correct it; `quicify config check` tries it again", async () => {
    settings = await serverSettings(given);
    await checkOtherSettings(settings);
    const file = settings.config ?? findHome().config;
    return [ok(fs.existsSync(file) ? printable(file) : "the defaults")];
  });
  const always = {
    owners,
    configuration: () => configuration,
    trust: () => orMend("correct the file; until then no peer is trusted", trust),
  };
  const known = settings;
  if (!known) return always;
  const replace = "restore the file, or set QUICIFY_HOME to a folder that you can write to";
  return {
    ...always,
    identity: () =>
      orMend(
        known.cert || known.key || known.signer !== "key" ? "correct cert, key or signer" : replace,
        () => identity(known),
      ),
    authorities: () => orMend("correct ca or crl", () => authorities(known)),
    permissions: () => permissions(known),
    socket: () =>
      orMend("remove that folder if it is yours", () => [
        ok(printable(known.socket ?? defaultSocket(findHome()))),
      ]),
  };
}
