// Every case that a peer can take part in, in both roles, over real UDP.
import { describe, it } from "node:test";
import { needs } from "../support/needs.js";
import { CASES } from "./support/cases.js";
import { ngtcp2, quicGo } from "./support/peers.js";
import { Trial } from "./support/trial.js";

/** The cases mostly wait on their links. With many more at once, the relays would add delays of their own. */
const AT_ONCE = 12;
const PEERS = [quicGo, ngtcp2].map((peer) => [peer, needs(...peer.needs)]);
const PEER_ROLE = { client: "server", server: "client" };

describe("interoperability", { concurrency: AT_ONCE }, () => {
  for (const [name, check] of Object.entries(CASES)) {
    for (const [peer, options] of PEERS) {
      for (const role of ["client", "server"].filter((ours) => !peer.lacks[PEER_ROLE[ours]].includes(name))) {
        it(`${name} with ${peer.name}, with us as ${role}`, options, (t) => check(new Trial(t, peer, role)));
      }
    }
  }
});
