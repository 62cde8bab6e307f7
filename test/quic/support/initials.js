// First flights from strangers.
import { VERSION_1 } from "#src/quic/settings";
import { Keys, sealPacket } from "./packets.js";

/** An authentic Initial with new connection IDs. By default it holds the start of a ClientHello and no more. */
export function strangerInitial(random, { version = VERSION_1, ...fields } = {}) {
  const { destination = random.bytes(8) } = fields;
  const frames = [{ type: "CRYPTO", offset: 0, data: Buffer.of(1, 0, 1, 0) }];
  const packet = {
    type: "initial",
    destination,
    source: random.bytes(8),
    number: 0,
    frames,
    size: 1200,
    ...fields,
  };
  return sealPacket(Keys.initial(destination, "client", version), packet);
}
