import crypto, { type KeyObject } from "node:crypto";
import { promisify } from "node:util";
import type { Signer } from "./options.js";
import { keyInput, SCHEMES, schemesFor, USABLE_KEYS } from "./schemes.js";

/** Half of Node's thread pool, so that a flood of handshakes leaves room for files and name look-ups. */
const POOL_SHARE = 2;

const signOnPool = promisify(crypto.sign);

/** Lets `limit` signatures run at once. The others wait here, where an abandoned one can still be dropped. */
export function limitSigner(signer: Signer, limit: number): Signer {
  const waiting = new Set<() => void>();
  let running = 0;

  function turn(abandoned: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      waiting.add(resolve);
      abandoned.addEventListener("abort", () => waiting.delete(resolve) && reject(abandoned.reason));
    });
  }
  return {
    schemes: signer.schemes,
    async sign(scheme, content, abandoned) {
      if (running < limit) running++;
      else await turn(abandoned);
      try {
        return await signer.sign(scheme, content, abandoned);
      } finally {
        const [next] = waiting;
        if (waiting.delete(next)) next();
        else running--;
      }
    },
  };
}

/** Signs with a private key on the thread pool; or `inline`, for a caller that has no event loop to wait on. */
export function keySigner(key: KeyObject, { inline = false }: { inline?: boolean } = {}): Signer {
  const schemes = schemesFor(key);
  if (key.type !== "private" || schemes.length === 0) {
    throw new TypeError(`the key is not a private key of type ${USABLE_KEYS}`);
  }
  const sign = inline ? crypto.sign : signOnPool;
  const signer: Signer = {
    schemes,
    sign: (scheme, content) => sign(SCHEMES[scheme].hash, content, keyInput(scheme, key)),
  };
  return inline ? signer : limitSigner(signer, POOL_SHARE);
}
