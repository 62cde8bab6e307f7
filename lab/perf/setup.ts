// Turns the flags of `quicify perf` into its targets, listeners and files.
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { readValues } from "../../server/config/flags.js";
import { findHome } from "../../server/config/paths.js";
import { SERVER_FLAGS } from "../../server/config/settings.js";
import { createOnce } from "../../server/config/write.js";
import { causeOf, UserError } from "../../server/errors.js";
import { loadSecret } from "../../server/trust/identity.js";
import { Security } from "../../server/trust/security.js";
import { TrustFile } from "../../server/trust/trust-file.js";
import { type Alpn, type CommonTlsOptions, type GroupName, printable } from "../../src/core.js";
import {
  insecureAcceptAny,
  keyLogFromEnvironment,
  keyLogTo,
  opensslEngine,
  ticketKeeper,
} from "../../src/stack.js";
import { addressesOf, liveAddressOf } from "./address.js";
import { DEFAULT_PORT, legOf, type PerfFlags } from "./flags.js";
import type { Entrance, Leg, Target } from "./options.js";
import type { ProxyOptions } from "./proxy.js";
import { SessionFile } from "./session.js";

/** qperf knows only P-256. Offering anything else first would add a round trip to every connection time. */
const QPERF_GROUPS: readonly GroupName[] = ["p256", "x25519", "x25519mlkem768", "p384", "p521"];

/** A file that cannot be written is reported before the measurement, and not during it. */
function prepare(file: string, mode: "a" | "w"): string {
  try {
    fs.closeSync(fs.openSync(file, mode, 0o600));
    return file;
  } catch (error) {
    throw new UserError(`cannot write ${printable(file)}: ${causeOf(error)}`);
  }
}

/** The first connection's trace goes to `file`, and later ones to `file.1`, `file.2` and so on. */
function traceFiles(file: string): Leg["qlog"] {
  let count = 0;
  return () => {
    const name = count++ === 0 ? file : `${file}.${count - 1}`;
    return fs.createWriteStream(name).on("error", (error) => {
      console.error(`quicify: cannot write ${printable(name)}: ${causeOf(error)}`);
    });
  };
}

/** Identity and trust as a bridge would have them with these server flags. */
function securityWith(flags: Record<string, readonly string[]>): Promise<Security> {
  const home = findHome();
  return Security.load(home, readValues(SERVER_FLAGS, flags), opensslEngine, new TrustFile(home.trust));
}

export class PerfSetup {
  private readonly qlog: Leg["qlog"];
  private readonly tls: CommonTlsOptions & { alpn: Alpn };

  constructor(private readonly flags: PerfFlags) {
    this.qlog = flags.events ? traceFiles(prepare(flags.events, "w")) : undefined;
    this.tls = {
      alpn: flags.alpn === undefined || flags.alpn === "none" ? "none" : [flags.alpn],
      keyLog: flags.logTls ? keyLogTo(prepare(flags.logTls, "a")) : keyLogFromEnvironment(),
    };
  }

  /** It shows no certificate of ours, or a proxy would lend this host's rights to all of its clients. */
  async target(host: string): Promise<Target> {
    const { flags, qlog } = this;
    const address = await liveAddressOf(host, flags.port);
    const serverName = /^[\w.-]+$/.test(host) ? host : undefined;
    const verify = flags.insecure
      ? insecureAcceptAny
      : (await securityWith({ ca: flags.ca })).clientOptions(address, serverName).verify;
    const sessions = flags.session ? new SessionFile(flags.session) : undefined;
    const leg = legOf(flags, flags.upstreamCc, flags.upstreamIw);
    const groups = this.tls.alpn === "none" ? QPERF_GROUPS : undefined;
    return { ...leg, qlog, address, sessions, tls: { ...this.tls, serverName, verify, groups } };
  }

  async listener(): Promise<Pick<ProxyOptions, "entrance" | "tls">> {
    const { flags, qlog } = this;
    const port = flags.listenPort ?? (flags.server ? flags.port : DEFAULT_PORT);
    const { credentials } = await securityWith(this.certificateFlags());
    const secret = this.secret();
    const entrance: Entrance = {
      ...legOf(flags),
      qlog,
      secret,
      address: (await addressesOf(flags.listenAddr, port))[0],
    };
    const keeper = ticketKeeper({ secrets: [secret] });
    // A replayed request only makes a server send filler, so it can do without the record that a restart
    // loses. A proxy cannot, since it does not know what it carries.
    const tickets = flags.server && flags.sessionCache ? { ...keeper, admitEarlyData: () => true } : keeper;
    return { entrance, tls: { ...this.tls, credentials, tickets, earlyData: true } };
  }

  /** Like qperf, it looks for server.crt and server.key in the current folder. */
  private certificateFlags(): Record<string, string[]> {
    const present = (file: string): string | undefined => (fs.existsSync(file) ? file : undefined);
    const cert = this.flags.tlsCert ?? present("server.crt");
    const key = this.flags.tlsKey ?? (cert && present("server.key"));
    if (key && !cert) throw new UserError("--tls-key needs its certificate, --tls-cert");
    return { cert: cert ? [cert] : [], key: key ? [key] : [] };
  }

  private secret(): Uint8Array {
    const file = this.flags.sessionCache;
    if (!file) return randomBytes(32);
    createOnce(file, `# quicify perf session cache, version 1\n${randomBytes(32).toString("hex")}\n`);
    return loadSecret(findHome(), file);
  }
}
