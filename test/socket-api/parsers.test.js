import assert from "node:assert/strict";
import { test } from "node:test";
import { CONFIG, HANDSHAKE_HEAD, STREAM_UPDATE, TRANSPORT_PARAM } from "#server/socket-api/abi";
import { CallError, MAX_PAYLOAD, readCall } from "#server/socket-api/call";
import { parsePsks, readHandshakeRequest } from "#server/socket-api/handshake-request";
import { Preferences, parseAlpns } from "#server/socket-api/preferences";
import { checkSettings, DEFAULT_SETTINGS } from "#src/quic/settings";
import { bytes, fc, mutated, property } from "../support/property.js";

/** Undefined if the call is refused with an errno. Any other exception is a fault. */
function unlessRefused(step) {
  try {
    return step();
  } catch (error) {
    if (!(error instanceof CallError)) throw error;
    return undefined;
  }
}

test("structures are laid out as the C compiler does", () => {
  assert.deepEqual([TRANSPORT_PARAM.size, CONFIG.size, STREAM_UPDATE.size], [56, 28, 24]);
  const update = STREAM_UPDATE.write({ id: -1, state: 8, code: 0x01020304, finalSize: 2 ** 40 });
  assert.equal(update.toString("hex"), "ffffffffffffffff08000000040302010000000000010000");
});

property("a call is read within its bounds, or refused", [bytes(80)], (body) => {
  const call = unlessRefused(() => readCall(body));
  assert.equal(call === undefined, body.length < 32);
  if (call) assert.ok(call.room <= MAX_PAYLOAD && call.payload.length === body.length - 32);
});

const sparse = (layout) => mutated(fc.constant(new Uint8Array(layout.size)));

property(
  "options that are taken give valid settings, and those that are refused change nothing",
  [fc.array(fc.tuple(sparse(TRANSPORT_PARAM), sparse(CONFIG)), { maxLength: 4 }), fc.boolean()],
  (changes, isServer) => {
    const preferences = new Preferences(DEFAULT_SETTINGS);
    const attempt = (change) => {
      const before = JSON.stringify(preferences);
      if (!unlessRefused(() => change() ?? true)) assert.equal(JSON.stringify(preferences), before);
      checkSettings(preferences.settings(isServer));
    };
    for (const [param, config] of changes) {
      attempt(() => preferences.setParam(TRANSPORT_PARAM.read(param)));
      attempt(() => preferences.setConfig(CONFIG.read(config)));
    }
  },
);

property(
  "an ALPN list has only names that TLS can carry",
  [mutated(fc.constant(Buffer.from("h3, smbd,quicify/2")))],
  (text) => {
    for (const name of unlessRefused(() => parseAlpns(text)) ?? []) assert.match(name, /^[^,\0]{1,255}$/);
  },
);

const request = Buffer.concat([
  HANDSHAKE_HEAD.write({ alpns: 2, hostname: 4, psks: 3 }),
  Buffer.from("h3hostpsk"),
]);

property("a handshake request's fields add up", [mutated(fc.constant(request))], (message) => {
  const read = unlessRefused(() => readHandshakeRequest(message));
  if (read)
    assert.ok(
      read.key.length + read.certificate.length + read.psks.length <= message.length - HANDSHAKE_HEAD.size,
    );
});

const KEY = "5e".repeat(16);

property(
  "a PSK file gives long keys, or an error that quotes none",
  [mutated(fc.constant(Buffer.from(`a:${KEY}\nb:${KEY}\n`)))],
  (file) => {
    let psks;
    try {
      psks = parsePsks(Buffer.from(file));
    } catch (error) {
      assert.match(error.message, /PSK file/);
      assert.doesNotMatch(error.message, /5e5e/);
    }
    if (psks) assert.ok(psks.length > 0 && psks.every(({ key }) => key.length >= 16));
  },
);
