// Tries the addresses of a name side by side, each with a head start on the next (RFC 8305).
import { type Address, formatAddress, isIPv6 } from "../quic/address.js";

/** In milliseconds (section 5). */
const HEAD_START = 250;
const MAX_REMEMBERED = 1024;

/** For each set of addresses, the one that last won. It goes first next time (section 4). */
const winners = new Map<string, string>();

function remember(key: string, host: string): void {
  winners.delete(key);
  if (winners.set(key, host).size > MAX_REMEMBERED) winners.delete(winners.keys().next().value as string);
}

export interface Runner<Failure> {
  /** This address has answered, and the others are cancelled. */
  won(): void;
  failed(failure: Failure): void;
}

/** The families take turns, starting with that of the first address (section 4). */
function interleave(addresses: readonly Address[]): Address[] {
  const [first, second] = [true, false].map((same) =>
    addresses.filter((address) => (isIPv6(address) === isIPv6(addresses[0])) === same),
  );
  return addresses.flatMap((_, index) => [first[index], second[index]]).filter(Boolean);
}

/**
 * Resolves with undefined once an attempt has won, or with every failure. `start` begins an attempt, which must
 * not end before it returns, and gives the way to cancel it. `alone` says that no other attempt is under way.
 */
export function race<Failure>(
  addresses: readonly Address[],
  start: (address: Address, runner: Runner<Failure>, alone: boolean) => () => void,
): Promise<Failure[] | undefined> {
  const key = addresses.map(formatAddress).sort().join();
  const wonLast = ({ host }: Address): number => Number(host === winners.get(key));
  const waiting = interleave(addresses.toSorted((a, b) => wonLast(b) - wonLast(a)));
  const running = new Map<Address, () => void>();
  const failures: Failure[] = [];
  let timer: NodeJS.Timeout | undefined;
  return new Promise((resolve) => {
    const startNext = (): void => {
      clearTimeout(timer);
      const address = waiting.shift();
      if (!address) {
        if (running.size === 0) resolve(failures);
        return;
      }
      const runner: Runner<Failure> = {
        won() {
          clearTimeout(timer);
          if (addresses.length > 1) remember(key, address.host);
          running.delete(address);
          const losers = [...running.values()];
          running.clear();
          for (const cancel of losers) cancel();
          resolve(undefined);
        },
        failed(failure) {
          if (!running.delete(address)) return;
          failures.push(failure);
          startNext();
        },
      };
      running.set(address, start(address, runner, running.size === 0));
      if (waiting.length > 0) timer = setTimeout(startNext, HEAD_START);
    };
    startNext();
  });
}
