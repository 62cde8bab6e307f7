// The kinds of value that flags and the TOML file take.
import { expected, type Kind } from "./flags.js";

export function text(placeholder: string, maxBytes = 4095): Kind<string> {
  const parse = (given: string): string => {
    if (given !== "" && Buffer.byteLength(given) <= maxBytes && !given.includes("\0")) return given;
    throw expected(`a ${placeholder} of 1 to ${maxBytes} bytes`, given);
  };
  return { placeholder, parse };
}

export const file = text("FILE");
export const folder = text("DIR");
/** The size of `sun_path`, less its terminator. */
export const socketPath = text("SOCKET", 107);

export function choice<const Name extends string>(...choices: readonly Name[]): Kind<Name> {
  const parse = (given: string): Name => {
    const found = choices.find((name) => name === given.trim().toLowerCase());
    if (found === undefined) throw expected(choices.join(" or "), given);
    return found;
  };
  return { placeholder: choices.join("|"), choices, parse };
}

/** The units that a value is written in, largest first, and their other spellings in lower case. */
interface Units {
  readonly shown: Readonly<Record<string, number>>;
  readonly others: Readonly<Record<string, number>>;
}

/** A number with a unit, as a whole number of the smallest unit. */
function measure(
  placeholder: string,
  examples: string,
  units: Units,
  low: number,
  high: number,
): Kind<number> {
  const format = (value: number): string => {
    const [unit, factor] = Object.entries(units.shown).find(([, each]) => value % each === 0) ?? ["", 1];
    return value === 0 ? "0" : `${value / factor}${unit}`;
  };
  const parse = (given: string): number => {
    const [, digits, unit = ""] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(given.trim().toLowerCase()) ?? [];
    const factor =
      units.shown[unit] ?? units.shown[unit.replace(/i?b$/, "").toUpperCase()] ?? units.others[unit];
    const value = Math.round(Number(digits) * Number(factor));
    if (value >= low && value <= high) return value;
    throw expected(
      `a ${placeholder.toLowerCase()} from ${format(low)} to ${format(high)}, such as ${examples}`,
      given,
    );
  };
  return { placeholder, parse, format };
}

export function integer(low: number, high: number, placeholder = "N"): Kind<number> {
  const parse = (given: string): number => {
    const value = /^\d+$/.test(given.trim()) ? Number(given) : Number.NaN;
    if (value >= low && value <= high) return value;
    throw expected(`a whole number from ${low} to ${high}`, given);
  };
  return { placeholder, parse };
}

export const port = integer(1, 65_535, "PORT");

const DAY = 86_400_000;
const TIMES: Units = {
  shown: { d: DAY, h: 3_600_000, m: 60_000, s: 1000, ms: 1 },
  others: { "": 1000, min: 60_000 },
};
const SIZES: Units = { shown: { G: 2 ** 30, M: 2 ** 20, K: 2 ** 10, "": 1 }, others: {} };

/** In milliseconds. A bare number is seconds. The default limit is the longest that a timer can wait. */
export function duration(low = 0, high = 24 * DAY): Kind<number> {
  return measure("TIME", "500ms, 30s or 5m", TIMES, low, high);
}

/** In bytes. K, M and G are powers of 1024. */
export function size(low: number, high: number): Kind<number> {
  return measure("SIZE", "64K or 16M", SIZES, low, high);
}

export function hexBytes(most: number): Kind<string> {
  const parse = (given: string): string => {
    const digits = given.trim().toLowerCase();
    if (/^([0-9a-f]{2})+$/.test(digits) && digits.length <= 2 * most) return digits;
    throw expected(`1 to ${most} bytes in hex, such as 0a01`, given);
  };
  return { placeholder: "HEX", parse };
}

/** The kernel doubles the figure, in an int. */
export const UDP_BUFFER_RANGE = [4096, 2 ** 29] as const;

export type PortRange = readonly [first: number, last: number];

export const ports: Kind<readonly PortRange[]> = {
  placeholder: "PORTS",
  parse: (given) =>
    given.split(",").map((part) => {
      const [, first, last = first] = /^(\d+)(?:-(\d+))?$/.exec(part.trim()) ?? [];
      const range = [Number(first), Number(last)] as const;
      if (range[0] >= 1 && range[0] <= range[1] && range[1] <= 65_535) return range;
      throw expected("ports from 1 to 65535, such as 22 or 80,8000-8100", given);
    }),
};

export function includesPort(ranges: readonly PortRange[], wanted: number): boolean {
  return ranges.some(([first, last]) => first <= wanted && wanted <= last);
}

export function formatPorts(ranges: readonly PortRange[]): string {
  return ranges.map(([first, last]) => (first === last ? first : `${first}-${last}`)).join(",");
}

/** `host` is a name or an address, as typed but for the brackets of IPv6. */
export interface HostAndPort {
  readonly host: string;
  readonly port: number;
}

/** With a `defaultHost`, a port alone will do. */
export function hostAndPort(defaultHost?: string): Kind<HostAndPort> {
  const parse = (given: string): HostAndPort => {
    const [, bracketed, plain, digits] = /^(?:(?:\[([^\]\s]+)\]|([^:\s]+)):)?(\d+)$/.exec(given.trim()) ?? [];
    const host = bracketed ?? plain ?? defaultHost;
    if (!digits || !host) throw expected("HOST:PORT, such as 192.0.2.1:443 or [2001:db8::1]:443", given);
    return { host, port: port.parse(digits) };
  };
  return { placeholder: defaultHost ? "[HOST:]PORT" : "HOST:PORT", parse };
}

export type SocketTriple = readonly [domain: number, type: number, protocol: number];

export const socketTriple: Kind<SocketTriple> = {
  placeholder: "DOMAIN,TYPE,PROTOCOL",
  parse(given) {
    const [, domain, protocol] = /^(2|10),1,(\d{1,10})$/.exec(given.replace(/\s/g, "")) ?? [];
    if (Number(protocol) < 2 ** 31) return [Number(domain), 1, Number(protocol)];
    throw expected("2 (AF_INET) or 10 (AF_INET6), 1 (SOCK_STREAM) and a protocol, such as 2,1,6", given);
  },
};
