const HALF = 0.5;

/**
 * Zero, for a field that counts bytes. V8 lays out a field that starts as a literal 0 for 32-bit integers, and
 * throws away all the code that uses it when a transfer passes 2 GiB. A computed zero is a double from the start.
 */
export const WIDE_ZERO = HALF - HALF;
