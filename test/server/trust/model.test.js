// Random histories of one host's trust. After each step, its admissions on every route and in both directions are
// compared with a plain model of the rules, and so is the fate of the sockets that were open.
import assert from "node:assert/strict";
import { createPublicKey } from "node:crypto";
import fs from "node:fs";
import { after, test } from "node:test";
import { idOfKey } from "#server/trust/id";
import { addTrust, removeTrust } from "#server/trust/trust-edits";
import { authority } from "../../support/certificates.js";
import { LOOPBACK, movableClock, openHub, resolveBy, saved, settingsOf, trust } from "../../support/hubs.js";
import { atEnd, until } from "../../support/processes.js";
import { fc, property } from "../../support/property.js";
import { ROUTES, serveEveryRoute } from "./routes.js";

const HOUR = 3_600_000;
const pass = movableClock({ after });
const [ours, foreign] = [authority(), authority()];
/** Only the second one's certificate names the address that is dialled. */
const PEERS = [
  { issuer: ours },
  { issuer: ours, hasAddress: true },
  { issuer: foreign },
  { sharesKey: true },
];
const WHERE = { nowhere: [], address: [LOOPBACK], name: ["peer.example"], elsewhere: ["192.0.2.0/24"] };

/**
 * The rules, as docs/trust.md gives them. `shown` is what the peer proved. `port` is "port" or "forwarded" for a
 * client, and undefined for a server. With `open` the question is about a socket that is open already.
 */
function admits(state, shown, port, open = false) {
  if (port && state.allowAnyone === port) return true;
  if (shown.anonymous) return false;
  if (shown.sharedKey) return shown.sharedKey === state.sharedKey;
  if (state.revoked.includes(shown.certificate) || (!open && Date.now() > shown.expires)) return false;
  const certified = shown.issuer === ours && state.hasAuthority;
  const entries = [shown.id, ...(certified ? shown.names : [])].flatMap(
    (who) => state.entries.get(who) ?? [],
  );
  if (port && entries.length > 0) return entries.some(({ ports }) => ports === "any" || ports === port);
  if (port) return certified && state.caAdmits === "all";
  const answers = ({ where }) => where.has("address") || (where.has("name") && state.nameIsHere);
  return entries.some(answers) || (certified && shown.hasAddress === true);
}

class World {
  state = {
    entries: new Map(),
    revoked: [],
    hasAuthority: true,
    caAdmits: "all",
    nameIsHere: true,
    sharedKey: "a",
  };
  names = { "peer.example": [LOOPBACK] };
  held = [];

  static async make(t) {
    const world = Object.assign(new World(), { t });
    world.files = { ca: saved(t, ""), crl: saved(t, ""), psk: saved(t, "") };
    world.writeFiles();
    await world.start();
    world.peers = [];
    for (const [index, kind] of PEERS.entries()) {
      const peer = { ...kind, index, file: saved(t, "") };
      world.certify(peer, true);
      peer.hub = await openHub(t, { [kind.sharesKey ? "psk" : "cert"]: peer.file });
      await trust(peer.hub, world.hub);
      peer.served = await world.serve(peer.hub);
      world.peers.push(peer);
    }
    atEnd(t, () => world.release(() => true));
    return world;
  }

  async serve(hub, ports) {
    const served = await serveEveryRoute(hub, ports);
    atEnd(this.t, () => served.service.close());
    return served;
  }

  get flags() {
    const { caAdmits, allowAnyone } = this.state;
    return { ...this.files, caAdmits, ...(allowAnyone && { allowAnyone: this.served[allowAnyone] }) };
  }

  async start() {
    this.hub = await openHub(this.t, this.flags, this.hub?.home);
    resolveBy(this.hub, this.names);
    this.served = await this.serve(this.hub, this.served);
  }

  writeFiles() {
    const { files, state } = this;
    fs.writeFileSync(files.ca, state.hasAuthority ? ours.cert : authority().cert);
    fs.writeFileSync(files.crl, ours.revoke(state.revoked).pem);
    fs.writeFileSync(files.psk, `${state.sharedKey} ${state.sharedKey.repeat(64)} ${LOOPBACK}`);
  }

  certify(peer, newKey) {
    if (peer.sharesKey) {
      peer.shown = { sharedKey: "a", id: "unused", names: [] };
      return fs.writeFileSync(peer.file, `a ${"a".repeat(64)} ${LOOPBACK}`);
    }
    const [dns, uri] = [`p${peer.index}.example`, "spiffe://example/all"];
    const expires = Date.now() + (peer.index === 0 ? 0.9 : 1.5) * HOUR;
    const publicKey = newKey ? undefined : createPublicKey(peer.key);
    const certificate = peer.issuer.issue({
      names: [dns, uri, ...(peer.hasAddress ? [LOOPBACK] : [])],
      notAfter: expires,
      publicKey,
    });
    if (newKey) peer.key = certificate.key;
    const id = idOfKey(createPublicKey(peer.key));
    peer.shown = {
      issuer: peer.issuer,
      hasAddress: peer.hasAddress,
      certificate,
      expires,
      id,
      names: [`dns:${dns}`, `uri:${uri}`],
    };
    return fs.writeFileSync(peer.file, certificate.cert + peer.key);
  }

  /** Has the next socket take a new connection, as a notice would a moment later. */
  settle(...hubs) {
    for (const hub of hubs) for (const peer of hub.connections.all) peer.retire();
  }

  release(which) {
    for (const held of this.held.filter(which)) held.socket.close();
    this.held = this.held.filter((held) => !which(held));
  }

  async apply({ kind, peer: index, who: pick, ports, where, flag }) {
    const { state, hub } = this;
    const peer = this.peers[index];
    const who = [peer.shown.id, ...peer.shown.names][pick];
    if (kind === "add" && !peer.sharesKey) {
      const limit = { any: "any", none: [] }[ports] ?? (ports && [[this.served[ports], this.served[ports]]]);
      await addTrust(hub.home.trust, { id: who, ports: limit, addresses: WHERE[where] });
      const known = state.entries.get(who) ?? { ports: "any", where: new Set() };
      state.entries.set(who, { ports: ports ?? known.ports, where: known.where.add(where) });
    } else if (kind === "remove") {
      const gone = [peer.shown.id, ...peer.shown.names].filter((one) => state.entries.delete(one));
      if (gone.length > 0) await removeTrust(hub.home.trust, gone);
    } else if (kind === "expire") {
      pass(HOUR);
    } else if (kind === "renew") {
      this.certify(peer, flag);
      await peer.hub.renew();
      this.settle(hub);
    } else if (kind === "reload") {
      Object.assign(state, {
        caAdmits: flag ? "all" : "listed",
        allowAnyone: pick === 0 ? "forwarded" : undefined,
      });
      await hub.reload(settingsOf(this.flags));
      this.settle(...this.peers.map((one) => one.hub));
    } else if (kind === "restart") {
      this.release(() => true);
      for (const session of this.served.accepted) session.abort();
      hub.close();
      await this.start();
    } else if (kind === "resume") {
      this.settle(hub, peer.hub);
    } else if (kind === "move") {
      state.nameIsHere = !state.nameIsHere;
      this.names["peer.example"] = [state.nameIsHere ? LOOPBACK : "192.0.2.9"];
    } else if (kind === "revoke" || kind === "withdraw") {
      if (peer.sharesKey) state.sharedKey = state.sharedKey === "a" ? "b" : "a";
      else if (kind === "withdraw") state.hasAuthority = !state.hasAuthority;
      else if (peer.issuer === ours) state.revoked.push(peer.shown.certificate);
      this.writeFiles();
    }
    // These stand in for the timers that follow files and names.
    await this.hub.renew();
    await this.hub.security.lookUpAll();
  }

  async checkOpenSockets() {
    const { state } = this;
    for (const held of this.held) {
      const expected = admits(state, held.shown, held.port, true);
      // A name's move ends no socket. Whether the name is what admitted this one is not modelled.
      const rests =
        !held.port && !expected && admits({ ...state, nameIsHere: true }, held.shown, undefined, true);
      held.over = rests || !expected;
      if (rests) continue;
      if (!expected) await until(async () => !(await held.socket.alive()), `the end of ${held.what}`, 10_000);
      else assert.ok(await held.socket.alive(), `${held.what} was cut`);
      seen.add(`open ${expected}`);
    }
    this.release((held) => held.over);
  }

  async checkAdmissions(peer, keep) {
    for (const [route, connect] of Object.entries(ROUTES)) {
      for (const port of [route === "forward" ? "forwarded" : "port", undefined]) {
        const what = `${route} ${port ? "from" : "to"} peer ${peer.index}`;
        const socket = await (port ? connect(peer.hub, this.served) : connect(this.hub, peer.served));
        const expected = admits(this.state, peer.shown, port);
        assert.equal(socket !== undefined, expected, what);
        seen.add(`${route} ${Boolean(port)} ${expected}`);
        // On an open port no certificate is asked for, but a shared key that both know is still used.
        const anonymous =
          port && port === this.state.allowAnyone && peer.shown.sharedKey !== this.state.sharedKey;
        const pooled = anonymous && peer.sharesKey;
        if (socket && route === keep && !pooled)
          this.held.push({ socket, what, port, shown: anonymous ? { anonymous } : peer.shown });
        else socket?.close();
      }
    }
    if (this.hub.connections.handshakes.resumed > 0) seen.add("resumed");
  }
}

const seen = new Set();
const KINDS = [
  "add",
  "add",
  "add",
  "add",
  "remove",
  "revoke",
  "withdraw",
  "expire",
  "renew",
  "reload",
  "restart",
  "resume",
  "move",
];
const step = fc.record({
  kind: fc.constantFrom(...KINDS),
  peer: fc.constantFrom(0, 0, 0, 1, 1, 2, 2, 3),
  who: fc.nat(2),
  ports: fc.constantFrom(undefined, "any", "none", "port", "forwarded"),
  where: fc.constantFrom(...Object.keys(WHERE)),
  flag: fc.boolean(),
  keep: fc.constantFrom(...Object.keys(ROUTES)),
});

property(
  "every admission follows the rules of its moment",
  [fc.noBias(fc.array(step, { minLength: 1, maxLength: 24, size: "max" }))],
  async (history) => {
    let end;
    const t = {
      after(task) {
        end = task;
      },
    };
    try {
      const world = await World.make(t);
      for (const one of history) {
        await world.apply(one);
        await world.checkOpenSockets();
        await world.checkAdmissions(world.peers[one.peer], one.keep);
      }
    } finally {
      await end();
    }
  },
  { runs: 8 },
);

test("the histories met both verdicts on every route, in both directions and for open sockets", () => {
  assert.equal(seen.size, Object.keys(ROUTES).length * 4 + 3, [...seen].join());
});
