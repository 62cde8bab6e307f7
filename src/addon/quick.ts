// Makes the calls that quick.c describes.

type Argument = number | Uint8Array | Int32Array | Float64Array | undefined;

export interface QuickAddon {
  quickStart(block: Float64Array): () => void;
  quickAdd(run: () => void, handle: unknown): number;
  quickLend(run: () => void, which: number, place: number, array: Argument): void;
}

const WHICH = 8;

/** Gives the maker of quick functions. All of them share one native function, so that V8 can call it directly. */
export function quickCaller(addon: QuickAddon): (handle: unknown) => (...args: Argument[]) => number {
  const block = new Float64Array(WHICH + 1).fill(Number.NaN);
  const run = addon.quickStart(block);
  const lent: Argument[] = [];
  /** An array's length changes only if its memory goes. */
  const lengths: number[] = [];

  const put = (which: number, place: number, value: Argument): void => {
    if (typeof value === "number" && !Number.isNaN(value)) {
      block[place] = value;
      return;
    }
    block[place] = Number.NaN;
    const at = which * WHICH + place;
    const length = typeof value === "object" ? value?.length | 0 : 0;
    if (value === lent[at] && length === lengths[at]) return;
    addon.quickLend(run, which, place, value);
    lent[at] = value;
    lengths[at] = length;
  };

  return (handle) => {
    const which = addon.quickAdd(run, handle);
    for (let place = 0; place < WHICH; place++) {
      lent.push(undefined);
      lengths.push(0);
    }
    return (a, b, c, d, e, f, g, h) => {
      put(which, 0, a);
      put(which, 1, b);
      put(which, 2, c);
      put(which, 3, d);
      put(which, 4, e);
      put(which, 5, f);
      put(which, 6, g);
      put(which, 7, h);
      block[WHICH] = which;
      run();
      return block[0] | 0;
    };
  };
}
