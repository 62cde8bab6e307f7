// Hubs with certificates, for the tests of this folder.
import fs from "node:fs";
import { authority } from "../../support/certificates.js";
import { LOOPBACK, listen, openHub, saved } from "../../support/hubs.js";

export const HOUR = 3_600_000;

export const bundle = ({ cert, key }) => cert + key;

/** A hub with this certificate, which is in its `file`. */
export async function hubWith(t, certificate, flags = {}) {
  const file = saved(t, bundle(certificate));
  const hub = await openHub(t, { cert: file, ...flags });
  return Object.assign(hub, { certificate, file });
}

/** Puts another certificate in a hub's file, and has it taken. */
export async function swap(hub, certificate) {
  fs.writeFileSync(hub.file, bundle(certificate));
  await hub.renew();
}

/**
 * A listening server and a client under one authority. `server` and `client` are options for their certificates.
 * Each hub has a `ca` and a `crl` file of its own.
 */
export async function certified(t, { server = {}, client = {}, flags = {} } = {}) {
  const root = authority();
  const open = async (options, more) => {
    const files = { ca: saved(t, root.cert), crl: saved(t, root.revoke().pem) };
    return Object.assign(await hubWith(t, root.issue(options), { ...files, ...more }), files);
  };
  const hubs = {
    server: await open({ names: ["db.example", LOOPBACK], ...server }, flags),
    client: await open({ names: ["app.example", "spiffe://example/app"], ...client }),
  };
  return { root, ...hubs, ...listen(hubs.server) };
}

export const logged = (hub, message) => hub.lines.filter(({ msg }) => msg === message);
