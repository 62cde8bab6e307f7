// Every local choice of a connection, with its default and its range. Times in milliseconds, sizes in bytes.

export const VERSION_1 = 0x00000001;
export const VERSION_2 = 0x6b3343cf;

export const CONGESTION_NAMES = ["bbr", "cubic", "newreno"] as const;
export type CongestionName = (typeof CONGESTION_NAMES)[number];

export interface Settings {
  /** In order of preference. A server moves a client to the first one that both speak. */
  readonly versions: readonly number[];
  /** The version of a client's first packet. With 0, the first in `versions` of: its ticket's, its token's, 1, any. */
  readonly firstVersion: number;
  readonly handshakeTimeout: number;
  /** The silence, an outage included, that ends a connection; 0 for none. The smaller side's value holds. */
  readonly idleTimeout: number;
  /** Close after this long with no stream bytes sent or read, and no datagram; 0 for never. */
  readonly progressTimeout: number;
  /** While streams are open, ping after this much silence; 0 for never. */
  readonly keepAlive: number;
  /** Ping even while no stream is open. */
  readonly keepAliveWhenUnused: boolean;
  readonly congestion: CongestionName;
  /** In datagrams. */
  readonly initialWindow: number;
  readonly initialRtt: number;
  /** A stream's receive window starts here, and grows with the path up to the maximum. */
  readonly streamWindow: number;
  readonly maxStreamWindow: number;
  /** How much of `streamWindow` the handshake announces; 0 for all. The rest follows once a stream is in use. */
  readonly firstCredit: number;
  /** Starting windows for one kind of stream; 0 for `streamWindow`. */
  readonly streamWindowBidiLocal: number;
  readonly streamWindowBidiRemote: number;
  readonly streamWindowUni: number;
  readonly connectionWindow: number;
  /** The most that a connection holds unread, and also the most that it holds unacknowledged. */
  readonly maxConnectionBuffer: number;
  /** How many streams the peer may have open at once. */
  readonly maxStreamsBidi: number;
  readonly maxStreamsUni: number;
  /** The largest DATAGRAM frame that we take; 0 for none. */
  readonly maxDatagramFrameSize: number;
  /** The largest UDP payload that we take, and the largest that we probe for. */
  readonly maxUdpPayloadSize: number;
  readonly mtuDiscovery: boolean;
  readonly maxAckDelay: number;
  readonly ackDelayExponent: number;
  /** Ask the peer for one ACK in this many packets; 0 follows the congestion window. */
  readonly ackFrequency: number;
  /** While `ackFrequency` is 0: ask for this many ACKs in each congestion window; 0 follows the rate too. */
  readonly acksPerWindow: number;
  /** Ask the peer for nothing until we have sent this many packets. */
  readonly ackFrequencyAfter: number;
  readonly activeConnectionIdLimit: number;
  readonly disableActiveMigration: boolean;
  /** Let a server move too, and a client follow it, as Linux's own QUIC does. RFC 9000 allows neither. */
  readonly serverMigration: boolean;
  readonly ecn: boolean;
  readonly spinBit: boolean;
  readonly grease: boolean;
  /** Update keys after this many packets, or sooner if the cipher needs it. */
  readonly keyUpdatePackets: number;
}

const KiB = 1024;
const MiB = 1024 * KiB;
const HOUR = 3_600_000;

export const DEFAULT_SETTINGS: Settings = Object.freeze({
  versions: [VERSION_1, VERSION_2],
  firstVersion: 0,
  handshakeTimeout: 30_000,
  idleTimeout: 600_000,
  progressTimeout: 0,
  keepAlive: 5000,
  keepAliveWhenUnused: false,
  congestion: "bbr",
  initialWindow: 32,
  initialRtt: 250,
  streamWindow: 512 * KiB,
  maxStreamWindow: 64 * MiB,
  firstCredit: 0,
  streamWindowBidiLocal: 0,
  streamWindowBidiRemote: 0,
  streamWindowUni: 0,
  connectionWindow: 2 * MiB,
  maxConnectionBuffer: 256 * MiB,
  maxStreamsBidi: 65_536,
  maxStreamsUni: 1024,
  maxDatagramFrameSize: 65_535,
  maxUdpPayloadSize: 9000,
  mtuDiscovery: true,
  maxAckDelay: 25,
  ackDelayExponent: 3,
  ackFrequency: 0,
  acksPerWindow: 0,
  ackFrequencyAfter: 0,
  activeConnectionIdLimit: 8,
  disableActiveMigration: false,
  serverMigration: false,
  ecn: true,
  spinBit: true,
  grease: true,
  keyUpdatePackets: 2 ** 40,
});

type NumericName = { [Name in keyof Settings]: Settings[Name] extends number ? Name : never }[keyof Settings];

export const SETTING_RANGES: Readonly<Record<NumericName, readonly [number, number]>> = {
  firstVersion: [0, 2 ** 32 - 1],
  handshakeTimeout: [1, HOUR],
  idleTimeout: [0, 168 * HOUR],
  progressTimeout: [0, 168 * HOUR],
  keepAlive: [0, 24 * HOUR],
  initialWindow: [2, 10_000],
  initialRtt: [1, 60_000],
  streamWindow: [1, 512 * MiB],
  maxStreamWindow: [1, 512 * MiB],
  firstCredit: [0, 512 * MiB],
  streamWindowBidiLocal: [0, 512 * MiB],
  streamWindowBidiRemote: [0, 512 * MiB],
  streamWindowUni: [0, 512 * MiB],
  connectionWindow: [1, 512 * MiB],
  maxConnectionBuffer: [64 * KiB, 512 * MiB],
  maxStreamsBidi: [0, 2 ** 20],
  maxStreamsUni: [0, 2 ** 20],
  maxDatagramFrameSize: [0, 65_535],
  maxUdpPayloadSize: [1200, 65_527],
  maxAckDelay: [1, 16_383],
  ackDelayExponent: [0, 20],
  ackFrequency: [0, 1024],
  acksPerWindow: [0, 1024],
  ackFrequencyAfter: [0, 2 ** 40],
  activeConnectionIdLimit: [2, 16],
  keyUpdatePackets: [16, 2 ** 40],
};

/** The starting window of each kind of stream: its own setting, or else `usual`. */
export function streamWindows(
  settings: Settings,
  usual: number,
): Record<`initialMaxStreamData${"BidiLocal" | "BidiRemote" | "Uni"}`, number> {
  const start = (own: number): number => Math.min(own || usual, settings.maxStreamWindow);
  return {
    initialMaxStreamDataBidiLocal: start(settings.streamWindowBidiLocal),
    initialMaxStreamDataBidiRemote: start(settings.streamWindowBidiRemote),
    initialMaxStreamDataUni: start(settings.streamWindowUni),
  };
}

function complaint(name: string, value: unknown): string | undefined {
  if (name === "versions") {
    const valid = Array.isArray(value) && value.length > 0;
    return valid && value.every((version) => version === VERSION_1 || version === VERSION_2)
      ? undefined
      : "a list of VERSION_1 and VERSION_2";
  }
  if (name === "congestion") {
    return CONGESTION_NAMES.includes(value as CongestionName) ? undefined : CONGESTION_NAMES.join(", or ");
  }
  if (!Object.hasOwn(SETTING_RANGES, name)) return typeof value === "boolean" ? undefined : "true or false";
  const [low, high] = SETTING_RANGES[name as NumericName];
  const valid = typeof value === "number" && Number.isInteger(value) && value >= low && value <= high;
  return valid ? undefined : `a whole number from ${low} to ${high}`;
}

/** A setting that stands beside `settings`, and not within it, would be ignored. */
export function refuseLooseSettings(options: object): void {
  const [name] =
    Object.entries(options).find(
      ([key, value]) => value !== undefined && Object.hasOwn(DEFAULT_SETTINGS, key),
    ) ?? [];
  if (name) throw new TypeError(`${name} is a setting: give it as settings: { ${name} }`);
}

/** Lays `changes` over `base`. Throws a RangeError that names an unknown setting or a bad value. */
export function checkSettings(changes: Partial<Settings> = {}, base: Settings = DEFAULT_SETTINGS): Settings {
  const result = { ...base };
  for (const [name, value] of Object.entries(changes)) {
    if (!Object.hasOwn(DEFAULT_SETTINGS, name)) throw new RangeError(`there is no setting named ${name}`);
    if (value === undefined) continue;
    const expected = complaint(name, value);
    if (expected) throw new RangeError(`${name} must be ${expected}, not ${JSON.stringify(value)}`);
    Object.assign(result, { [name]: value });
  }
  if (result.firstVersion !== 0 && !result.versions.includes(result.firstVersion)) {
    throw new RangeError("firstVersion must be 0 or one of versions");
  }
  return result;
}
