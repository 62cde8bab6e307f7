// Why a connection could not be made, in words for the user, and the record that `status` shows.
import { constants } from "node:os";
import {
  type Address,
  formatAddress,
  messageOf,
  printable,
  type QuicError,
  type Report,
  TransportCode,
} from "../../src/core.js";
import { Alert, isAuthenticationAlert } from "../../src/stack.js";
import { codeOf } from "../errors.js";
import type { Log } from "../log.js";
import type { Identity } from "../trust/identity.js";
import { Distrust, noCertificate } from "../trust/refusals.js";
import { explainTheirRefusal } from "../trust/their-refusals.js";
import { type FailureKind, StreamCode } from "./api.js";
import { Memo } from "./memo.js";
import { CloseCode } from "./wire.js";

const { errno } = constants;

/** The ways in which a destination turns out to offer no QUIC. Nothing else is a reason to fall back. */
export type Absence = "silence" | "unfit-path" | "closed-port" | "no-listener" | "other-protocol";

export interface Diagnosis {
  readonly kind: FailureKind;
  readonly errno: number;
  readonly cause: string;
  readonly mend: string;
  readonly absence?: Absence;
  /** The identity of a peer that we turned down. */
  readonly peer?: string | undefined;
}

const ERRNO: Readonly<Record<FailureKind, number>> = {
  "port-closed": errno.ECONNREFUSED,
  "no-listener": errno.ECONNREFUSED,
  "no-route": errno.ENETUNREACH,
  "no-answer": errno.ETIMEDOUT,
  blocked: errno.EHOSTUNREACH,
  "small-mtu": errno.EHOSTUNREACH,
  "we-distrust": errno.EACCES,
  "they-distrust": errno.EACCES,
  incompatible: errno.ECONNREFUSED,
  lost: errno.ECONNRESET,
  local: errno.ENETDOWN,
};

const START_LISTENER = "start the program on that host with `quicify run`";
const OR_FALL_BACK = " or `--fallback tcp`";
const keepTcp = ({ port }: Address): string =>
  `if it speaks only TCP, give \`quicify run\` \`--except ${port}\`${OR_FALL_BACK}`;
const SEE_THEIR_LOG = "see `quicify status` on that host";
const signerAdvice = (which: string): string =>
  `check the signer on ${which} host: \`ssh-add -l\` must list its key, and \`quicify doctor\` must pass`;

/** Of the time-outs, only the limit on progress gives the peer a reason. */
export function isLackOfProgress({ kind, reason }: QuicError): boolean {
  return kind === "timeout" && reason !== "";
}

/** For a destination to which no connection may fall back. */
export function withoutFallback(found: Diagnosis): Diagnosis {
  return { ...found, mend: found.mend.replace(OR_FALL_BACK, "") };
}

export function diagnosis(kind: FailureKind, cause: string, mend: string): Diagnosis {
  return { kind, errno: ERRNO[kind], cause, mend };
}

function absent(absence: Absence, kind: FailureKind, cause: string, mend: string): Diagnosis {
  return { ...diagnosis(kind, cause, mend), absence };
}

/** `heard` says that the peer has spoken QUIC to this dial, so that its silence does not show QUIC absent. */
export function noAnswer(remote: Address, heard = false): Diagnosis {
  if (heard) {
    const cause = `${formatAddress(remote)} answered over QUIC, but the connection was not completed in time`;
    const check = "check the signer (ssh-agent) on each host, and that the program there accepts connections";
    return diagnosis("no-answer", cause, check);
  }
  const mend = `check that the host is up, and that firewalls on the way pass UDP port ${remote.port}; ${keepTcp(remote)}`;
  return absent("silence", "no-answer", `no answer from ${formatAddress(remote)}`, mend);
}

/** For what the network has said of a dial's datagrams, if that shows a path which cannot carry QUIC. */
export function unfitPath(report: unknown, remote: Address, heard: boolean): Diagnosis | undefined {
  const where = formatAddress(remote);
  const blocked = (firewall: string, error: number): Diagnosis => ({
    ...diagnosis(
      "blocked",
      `${firewall} UDP to ${where}`,
      `allow UDP port ${remote.port} in that firewall; ${keepTcp(remote)}`,
    ),
    errno: error,
  });
  // Each errno is what TCP gets from the same rule.
  const known: Partial<Record<Report, Diagnosis>> = {
    rejected: blocked("a firewall on the way refuses", errno.ECONNREFUSED),
    prohibited: blocked("a firewall refuses", errno.EHOSTUNREACH),
    dropped: blocked("this host's firewall drops", errno.ETIMEDOUT),
    "too-big": diagnosis(
      "small-mtu",
      `the MTU of the path to ${where} is too small for QUIC`,
      `every link on the way needs an MTU of 1228, or 1280 for IPv6: see \`tracepath ${remote.host}\``,
    ),
  };
  const found = known[report as Report];
  return found && !heard ? { ...found, absence: "unfit-path" } : found;
}

function noListener(remote: Address): Diagnosis {
  return absent(
    "no-listener",
    "no-listener",
    `no program accepts connections on ${formatAddress(remote)}`,
    `${START_LISTENER}; ${keepTcp(remote)}`,
  );
}

function overloaded(remote: Address): Diagnosis {
  const cause = `${formatAddress(remote)} has a listener, but cannot take the connection`;
  return diagnosis("no-listener", cause, "the log on that host names what it lacks, such as open files");
}

function noRoute(remote: Address): Diagnosis {
  return diagnosis("no-route", `no route to ${remote.host}`, `see \`ip route get ${remote.host}\``);
}

/** For an error of the UDP socket that a dial needs. */
export function diagnoseSocket(error: unknown, remote: Address): Diagnosis {
  const code = codeOf(error) ?? "";
  const found = /^E(NET|HOST)UNREACH$/.test(code)
    ? noRoute(remote)
    : diagnosis("local", printable(messageOf(error)), "`quicify doctor` checks this host");
  return { ...found, errno: errno[code as keyof typeof errno] ?? found.errno };
}

/** For the code with which a listener reset a stream in place of answering. */
export function diagnoseRefusal(code: number, remote: Address): Diagnosis {
  if (code === StreamCode.Refused || code === StreamCode.Elsewhere) return noListener(remote);
  if (code === StreamCode.Overloaded) return overloaded(remote);
  const cause = `${formatAddress(remote)} speaks another version of the bridge's protocol`;
  const found = diagnosis("incompatible", cause, "run the same version of quicify on both hosts");
  return code === StreamCode.Unsupported ? { ...found, absence: "other-protocol" } : found;
}

export function distrustOf({ message, mend, peer }: Distrust): Diagnosis {
  return { ...diagnosis("we-distrust", message, mend), peer };
}

/** Our own reason for turning a peer down, if that is what ended the connection. */
export function ourDistrust(error: QuicError): Diagnosis | undefined {
  if (error.kind !== "fault" || error.alert === undefined) return undefined;
  if (error.cause instanceof Distrust) return distrustOf(error.cause);
  if (!isAuthenticationAlert(error.alert)) return undefined;
  const mend =
    error.alert === Alert.CertificateRequired
      ? noCertificate().mend
      : "check that peer's certificate, or that both hosts have the same shared key under that name";
  return diagnosis("we-distrust", error.message, mend);
}

/** A failure of our own part in a handshake, such as the signer's. */
export function ourFault({ kind, alert, code, message }: QuicError): Diagnosis | undefined {
  if (kind !== "fault" || (alert !== Alert.InternalError && code !== TransportCode.Internal))
    return undefined;
  return diagnosis("local", printable(message, 1024), signerAdvice("this"));
}

/** For the end of a connection that a dial waited on. `heard` is as for `noAnswer`. */
export function diagnoseClose(error: QuicError, remote: Address, own: Identity, heard = false): Diagnosis {
  const where = formatAddress(remote);
  const { kind, alert, application, code } = error;
  if (kind === "timeout") return noAnswer(remote, heard);
  const unfit = kind === "blocked" || kind === "mtu" ? unfitPath(error.cause, remote, heard) : undefined;
  if (unfit) return unfit;
  if (kind === "unreachable") return noRoute(remote);
  if (kind === "refused" && !heard) {
    return absent(
      "closed-port",
      "port-closed",
      `nothing has UDP port ${where}`,
      `${START_LISTENER}; ${keepTcp(remote)}`,
    );
  }
  const ours = ourDistrust(error) ?? ourFault(error);
  if (ours) return ours;
  const ended = (closeCode: CloseCode): boolean => application && code === closeCode;
  if (kind === "local" && ended(CloseCode.Distrusted)) {
    return diagnosis("we-distrust", `${where} is no longer trusted`, "see `quicify trust list`");
  }
  if (kind === "local") return diagnosis("local", "the server is shutting down", "start it again");
  if (ended(CloseCode.Distrusted) || (alert !== undefined && isAuthenticationAlert(alert))) {
    return diagnosis("they-distrust", ...explainTheirRefusal(error, remote, own));
  }
  if (alert === Alert.InternalError) {
    return diagnosis("lost", `${where} failed in its own part of the handshake`, signerAdvice("that"));
  }
  if (kind === "version" || alert === Alert.NoApplicationProtocol) {
    const cause = `${where} speaks QUIC, but not our protocol: ${error.message}`;
    return absent("other-protocol", "incompatible", cause, "give both sides the same --alpn, or neither any");
  }
  if (alert !== undefined) {
    return diagnosis("incompatible", `the handshake with ${where} failed: ${error.message}`, SEE_THEIR_LOG);
  }
  if (kind === "peer" && !application && code === TransportCode.ConnectionRefused) {
    return diagnosis("no-listener", `${where} is full or shutting down`, SEE_THEIR_LOG);
  }
  if (kind === "peer" && (ended(CloseCode.Refused) || ended(CloseCode.Done))) return noListener(remote);
  if (kind === "peer" && ended(CloseCode.Overloaded)) return overloaded(remote);
  // A close during the handshake hides its application code (RFC 9000 section 10.2.3), which may be distrust.
  if (kind === "peer" && !application && code === TransportCode.Application) {
    return diagnosis("no-listener", `${where} closed the connection during the handshake`, SEE_THEIR_LOG);
  }
  return diagnosis("lost", `the connection to ${where} broke: ${error.message}`, SEE_THEIR_LOG);
}

export interface FailureRecord {
  readonly direction: "out" | "in";
  readonly remote: string;
  readonly kind: FailureKind;
  readonly cause: string;
  readonly mend: string;
  /** The program went on over TCP. */
  readonly fellBack: boolean;
  readonly count: number;
  /** The latest, in ISO 8601. */
  readonly time: string;
}

const MAX_RECORDS = 32;
const RECORD_LIFE = 24 * 3_600_000;
/** A program that retries in a loop is logged this often. */
const REPEAT_INTERVAL = 10_000;

export class FailureLog {
  /** Since the start, by "DIRECTION KIND". */
  readonly totals = new Map<string, number>();
  fallbacks = 0;
  private readonly records = new Memo<FailureRecord>(MAX_RECORDS);
  private readonly logged = new Memo<true>(MAX_RECORDS);

  constructor(private readonly log: Log) {}

  record(
    direction: "out" | "in",
    remote: string,
    { kind, cause, mend, peer }: Diagnosis,
    fellBack = false,
  ): void {
    const total = `${direction} ${kind}`;
    this.totals.set(total, (this.totals.get(total) ?? 0) + 1);
    if (fellBack) this.fallbacks++;
    const key = `${total} ${remote} ${fellBack} ${cause}`;
    const count = (this.records.get(key)?.count ?? 0) + 1;
    const time = new Date().toISOString();
    const record = { direction, remote, kind, cause, mend, fellBack, count, time };
    this.records.set(key, record, Date.now() + RECORD_LIFE);
    if (this.logged.get(key)) return;
    this.logged.set(key, true, Date.now() + REPEAT_INTERVAL);
    const message =
      direction === "in" ? "refused a peer" : fellBack ? "falling back to TCP" : "cannot connect";
    const fields = { remote, kind, peer, cause, mend, count: count > 1 ? count : undefined };
    if (kind === "we-distrust") this.log.audit("warn", message, fields);
    else this.log.warn(message, fields);
  }

  /** The latest first. */
  recent(): FailureRecord[] {
    return this.records
      .list()
      .map(([, record]) => record)
      .reverse();
  }
}
