// Kinds of value that only the measuring commands take.
import { expected, type Kind } from "../server/config/flags.js";

export function decimal(low: number, high: number, placeholder = "N"): Kind<number> {
  const parse = (given: string): number => {
    const value = /^(\d+\.?\d*|\.\d+)$/.test(given) ? Number(given) : Number.NaN;
    if (value >= low && value <= high) return value;
    throw expected(`a number from ${low} to ${high}`, given);
  };
  return { placeholder, parse };
}

/** A number with one of the suffixes k, m, g, t, p and e, whose step `base` gives. */
function scaled(
  placeholder: string,
  what: string,
  base: (suffix: string) => number,
  low: number,
  high: number,
): Kind<number> {
  const parse = (given: string): number => {
    const [, digits, suffix = ""] = /^(\d+(?:\.\d+)?)([kmgtpe]?)$/i.exec(given) ?? [];
    const power = suffix ? "kmgtpe".indexOf(suffix.toLowerCase()) + 1 : 0;
    const value = Math.round(Number(digits) * base(suffix) ** power);
    if (value >= low && value <= high) return value;
    throw expected(what, given);
  };
  return { placeholder, parse };
}

/** Bytes, as qperf writes them: a small suffix is a power of 1000, and a capital one a power of 1024. */
export function bufferSize(low: number, high: number): Kind<number> {
  const what = `a size from ${low} to ${high} bytes, such as 500k (500,000) or 4M (4,194,304)`;
  return scaled("SIZE", what, (suffix) => (suffix === suffix.toLowerCase() ? 1000 : 1024), low, high);
}

export const bitRate = scaled("RATE", "bits a second from 10k to 10G, such as 19.6M", () => 1000, 1e4, 1e10);
