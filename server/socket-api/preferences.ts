// What a program chooses before the handshake, and the connection's settings that follow from it.
// An accepted socket starts with a copy of its listener's.
import { type Connection, type PeerLimits, type Settings, VERSION_1, VERSION_2 } from "../../src/core.js";
import { CIPHER_TYPES, CONFIG, type Config, TRANSPORT_PARAM, type TransportParam } from "./abi.js";
import { refuse } from "./call.js";
import type { SocketValues } from "./socket-options.js";

const KiB = 1024;
const MiB = 1024 * KiB;
const SECOND = 1_000_000;
const MAX_ALPN_TEXT = 256;
const RESERVED_ALPN = "quicify/1";
const CONTROLLERS = ["newreno", "cubic", "bbr"] as const;

/** The draft's defaults. */
export const DEFAULT_PARAM: TransportParam = {
  ...TRANSPORT_PARAM.read(),
  activeConnectionIdLimit: 7,
  ackDelayExponent: 3,
  maxUdpPayloadSize: 65_527,
  maxIdleTimeout: 30 * SECOND,
  maxAckDelay: 25_000,
  initialMaxStreamsBidi: 100,
  initialMaxStreamsUni: 100,
  initialMaxData: 2 * MiB,
  initialMaxStreamDataBidiLocal: 256 * KiB,
  initialMaxStreamDataBidiRemote: 256 * KiB,
  initialMaxStreamDataUni: 256 * KiB,
};

type Ranges<Values> = Partial<Record<keyof Values, readonly [number, number]>>;

const PARAM_RANGES: Ranges<TransportParam> = {
  activeConnectionIdLimit: [2, 8],
  ackDelayExponent: [1, 20],
  maxUdpPayloadSize: [1200, 65_527],
  maxIdleTimeout: [SECOND, Infinity],
  maxAckDelay: [1, 16_383_000],
  initialMaxData: [1, 512 * MiB],
  initialMaxStreamDataBidiLocal: [1, 256 * MiB],
  initialMaxStreamDataBidiRemote: [1, 256 * MiB],
  initialMaxStreamDataUni: [1, 256 * MiB],
};
const CONFIG_RANGES: Ranges<Config> = {
  probeInterval: [5 * SECOND, Infinity],
  initialRtt: [1000, 6 * SECOND],
  congestion: [1, CONTROLLERS.length - 1],
  certificateRequest: [1, 2],
  keepAlive: [SECOND / 10, Infinity],
};

/** Zero keeps a value. Nothing changes unless every field is in range. */
function overlay<Values extends Record<string, number>>(
  current: Values,
  changes: Values,
  ranges: Ranges<Values>,
): Values {
  const chosen = Object.entries(changes).filter(([, value]) => value !== 0);
  for (const [name, value] of chosen) {
    const [low, high] = ranges[name] ?? [0, Infinity];
    if (value < low || value > high) refuse("EINVAL");
  }
  return { ...current, ...Object.fromEntries(chosen) };
}

const milliseconds = (microseconds: number): number => Math.ceil(microseconds / 1000);

/** Names with commas between, and perhaps the terminator of a C string after. */
export function parseAlpns(bytes: Uint8Array): string[] {
  const [text = ""] = Buffer.from(bytes).toString("latin1").split("\0");
  const names = text.split(",").map((name) => name.replace(/^ +/, ""));
  if (bytes.length > MAX_ALPN_TEXT || names.some((name) => name === "" || name.length > 255))
    refuse("EINVAL");
  if (names.includes(RESERVED_ALPN)) refuse("EPERM");
  return [...new Set(names)];
}

export function paramOfPeer(limits: PeerLimits): TransportParam {
  return {
    ...TRANSPORT_PARAM.read(),
    ...limits,
    disableActiveMigration: Number(limits.disableActiveMigration),
    greaseQuicBit: Number(limits.greaseQuicBit),
    maxIdleTimeout: limits.maxIdleTimeout * 1000,
    maxAckDelay: limits.maxAckDelay * 1000,
    remote: 1,
  };
}

/** The limits that 0-RTT depends on. Lowering one is safe, and some stacks announce 2^62 - 1. */
export function limitsOf(param: TransportParam): Partial<PeerLimits> {
  const { disableActiveMigration: _flag, greaseQuicBit: _other, ...numbers } = param;
  const safe = Object.entries(numbers).map(([name, value]) => [
    name,
    Math.min(value, Number.MAX_SAFE_INTEGER),
  ]);
  return { ...Object.fromEntries(safe), activeConnectionIdLimit: Math.max(2, param.activeConnectionIdLimit) };
}

type Window = `initialMax${"Data" | `StreamData${"BidiLocal" | "BidiRemote" | "Uni"}`}`;

/** All of a listener's preferences that the next server needs. */
export type Choices = Pick<
  Preferences,
  | "chosenParam"
  | "chosenConfig"
  | "alpns"
  | "events"
  | "acceptsEarlyData"
  | "reusesPort"
  | "aborts"
  | "keepsAlive"
  | "plainIPv4"
  | "socketValues"
>;

export class Preferences {
  param = DEFAULT_PARAM;
  /** The peer's limits on an earlier connection, for 0-RTT. */
  remembered: TransportParam | undefined;
  config: Config;
  alpns: readonly string[] = [];
  /** One bit for each type of event. */
  events = 0;
  acceptsEarlyData = false;
  reusesPort = false;
  /** SO_LINGER with no time, and SO_KEEPALIVE. */
  aborts = false;
  keepsAlive = false;
  /** The program has given an IPv6 socket a plain IPv4 address, and so gets such addresses back. */
  plainIPv4 = false;
  socketValues: SocketValues = {};
  /** The fields that the program has set. The rest are zero. */
  chosenParam = TRANSPORT_PARAM.read();
  chosenConfig = CONFIG.read();

  constructor(private readonly base: Settings) {
    const congestion = CONTROLLERS.indexOf(base.congestion);
    this.config = { ...CONFIG.read(), version: VERSION_1, initialRtt: base.initialRtt * 1000, congestion };
  }

  copy(): Preferences {
    return Object.assign(new Preferences(this.base), this);
  }

  get choices(): Choices {
    const { chosenParam, chosenConfig, alpns, events, acceptsEarlyData, reusesPort } = this;
    const { aborts, keepsAlive, plainIPv4, socketValues } = this;
    return {
      chosenParam,
      chosenConfig,
      alpns,
      events,
      acceptsEarlyData,
      reusesPort,
      aborts,
      keepsAlive,
      plainIPv4,
      socketValues,
    };
  }

  set choices(choices: Choices) {
    Object.assign(this, choices);
    this.setParam(choices.chosenParam);
    this.setConfig(choices.chosenConfig);
  }

  get sendBuffer(): number {
    return this.socketValues.SO_SNDBUF ?? Infinity;
  }

  get v6Only(): boolean {
    return Boolean(this.socketValues.IPV6_V6ONLY);
  }

  /** A receive window that the program has chosen does not grow with the path. Zero for one that does. */
  fixedWindow(name: Window): number {
    const size = Math.min(this.chosenParam[name] || Infinity, this.socketValues.SO_RCVBUF ?? Infinity);
    return size < Infinity ? size : 0;
  }

  setParam(changes: TransportParam): void {
    if (changes.disableEncryption) refuse("EPERM");
    if (changes.remote) {
      this.remembered = overlay(this.remembered ?? TRANSPORT_PARAM.read(), changes, {});
      return;
    }
    this.param = overlay(this.param, changes, PARAM_RANGES);
    this.chosenParam = overlay(this.chosenParam, changes, {});
  }

  setConfig(changes: Config): void {
    if (![0, VERSION_1, VERSION_2].includes(changes.version)) refuse("EINVAL");
    if (changes.cipherType !== 0 && !CIPHER_TYPES.has(changes.cipherType)) refuse("EINVAL");
    this.config = overlay(this.config, changes, CONFIG_RANGES);
    this.chosenConfig = overlay(this.chosenConfig, changes, {});
  }

  applyTo(connection: Connection): void {
    connection.configure(this.settings(connection.role === "server", connection.version));
    connection.limitUnread(this.fixedWindow("initialMaxData") || Infinity);
    connection.searchMtuEvery(milliseconds(this.config.probeInterval));
  }

  /** `present` is the version that an accepted connection has. */
  settings(isServer: boolean, present = this.config.version): Partial<Settings> {
    const { param, config, base } = this;
    const best = isServer && param.disableCompatibleVersion ? present : config.version;
    const versions = best === VERSION_2 ? [VERSION_2, VERSION_1] : [VERSION_1, VERSION_2];
    const window = (name: Window): number => Math.min(param[name], this.fixedWindow(name) || Infinity);
    return {
      ...base,
      versions: param.disableCompatibleVersion && !isServer ? [config.version] : versions,
      firstVersion: config.version,
      idleTimeout: milliseconds(param.maxIdleTimeout),
      keepAlive: milliseconds(config.keepAlive || (this.keepsAlive ? param.maxIdleTimeout / 3 : 0)),
      keepAliveWhenUnused: true,
      congestion: CONTROLLERS[config.congestion],
      initialRtt: milliseconds(config.initialRtt),
      connectionWindow: window("initialMaxData"),
      streamWindowBidiLocal: window("initialMaxStreamDataBidiLocal"),
      streamWindowBidiRemote: window("initialMaxStreamDataBidiRemote"),
      streamWindowUni: window("initialMaxStreamDataUni"),
      maxStreamWindow: Math.max(largestStreamWindow(this.chosenParam), base.maxStreamWindow),
      maxStreamsBidi: param.initialMaxStreamsBidi,
      maxStreamsUni: param.initialMaxStreamsUni,
      maxDatagramFrameSize: param.maxDatagramFrameSize,
      maxUdpPayloadSize: Math.min(param.maxUdpPayloadSize, base.maxUdpPayloadSize),
      maxAckDelay: milliseconds(param.maxAckDelay),
      ackDelayExponent: param.ackDelayExponent,
      activeConnectionIdLimit: param.activeConnectionIdLimit,
      disableActiveMigration: param.disableActiveMigration !== 0,
      grease: param.greaseQuicBit !== 0,
      serverMigration: true,
    };
  }
}

function largestStreamWindow(param: TransportParam): number {
  return Math.max(
    param.initialMaxStreamDataBidiLocal,
    param.initialMaxStreamDataBidiRemote,
    param.initialMaxStreamDataUni,
  );
}
