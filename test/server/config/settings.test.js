import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { formatConfig, parseConfig } from "#server/config/config-file";
import { findHome } from "#server/config/paths";
import { runSettings, SECTIONS, serverSettings } from "#server/config/settings";
import { UserError } from "#server/errors";
import { atEnd, tempFolder } from "../../support/processes.js";
import { fc, mutated, property } from "../../support/property.js";
import { savedAs } from "../../support/saved-as.js";

const SAMPLE = `version = 1
[server]
cert = "tls/hôte.crt" # beside this file
allow-anyone = [443, "8000-8100"]
cc = "cubic"
early-data = true
[run]
protocol = "2,1,6"
`;
const parse = (content) => parseConfig("/etc/q/c.toml", Buffer.from(content), SECTIONS);

function homeWith(t, config, variables = {}) {
  const settings = { QUICIFY_HOME: tempFolder(t), ...variables };
  fs.writeFileSync(path.join(settings.QUICIFY_HOME, "config.toml"), config);
  Object.assign(process.env, settings);
  atEnd(t, () => {
    for (const name of Object.keys(settings)) delete process.env[name];
  });
}

test("the file reads the same however it was saved", () => {
  const expected = {
    server: {
      cert: ["/etc/q/tls/hôte.crt"],
      allowAnyone: ["443", "8000-8100"],
      cc: ["cubic"],
      earlyData: ["true"],
    },
    run: { protocol: ["2,1,6"] },
  };
  for (const [name, bytes] of savedAs(SAMPLE)) assert.deepEqual(parse(bytes), expected, name);
});

test("what is printed reads back as the same settings", () => {
  assert.deepEqual(parse(formatConfig(SECTIONS, parse(SAMPLE))), parse(SAMPLE));
});

test("numbers may be quoted", () => {
  assert.deepEqual(parse('version = "1"\nserver.initial-window = "10"'), parse("server.initial-window = 10"));
});

test("allow-anyone takes true for every port and false for none", () => {
  assert.deepEqual(parse("server.allow-anyone = true").server.allowAnyone, ["1-65535"]);
  assert.deepEqual(parse("server.allow-anyone = false").server.allowAnyone, []);
});

test("an error gives the file, the line and the cause", () => {
  const cases = [
    ["[server]\n\ncc = cubic", /c\.toml:3: .*"cc = cubic".*quotes/],
    ['[server]\n# cc\ncc = "fast"', /c\.toml:3: cc: expected bbr or cubic or newreno, not "fast"/],
    ['[server]\nsocket = "a"\n[run]\nsocket = []', /c\.toml:4: socket: takes one value/],
    ['[server]\nlog_level = "info"', /c\.toml:2: there is no setting "log_level"; did you mean log-level/],
    ['[run]\ncc = "bbr"', /c\.toml:2: cc belongs under \[server\]/],
    ['cc = "bbr"', /c\.toml:1: cc belongs under \[server\]/],
    ["\n[sever]", /c\.toml:2: there is no section "sever"; did you mean server/],
    ["[[server]]", /c\.toml:1: write this section as \[server\]/],
    ['[run]\nalso-tcp = "no"', /c\.toml:2: also-tcp: expected true or false/],
    ["\nversion = 2", /c\.toml:2: this quicify reads version 1, not 2/],
    ["[version]", /c\.toml:1: this quicify reads version 1, not a table/],
    [`[server]\nca${".a".repeat(20_000)} = 1`, /c\.toml:2: /],
    [Buffer.from('[server]\ncert = "hôte"', "latin1"), /c\.toml:2: cert: .*save the file as UTF-8/],
  ];
  for (const [content, message] of cases) assert.throws(() => parse(content), message);
});

test("flags beat poem-quicly's variables, which beat the file, which beats the defaults", async (t) => {
  homeWith(t, '[server]\ncc = "cubic"\ncrypto = "noble"\nkey = "/file"\n[run]\nprotocol = "10,1,0"', {
    QUICLY_SERVER_ARGS: "-c '/a b.crt' -k /variable -u /s.sock --cc bbr",
    QUICLY_HOOK_ARGS: "-q 2,1,0 -q 2,1,6 -u /s.sock",
  });
  const { cc, cert, key, crypto, socket, logLevel } = await serverSettings({ cc: ["newreno"] });
  assert.deepEqual(
    [cc, cert, key, crypto, socket, logLevel],
    ["newreno", "/a b.crt", "/variable", "noble", "/s.sock", "info"],
  );
  assert.deepEqual((await runSettings()).protocol.map(String), ["2,1,0", "2,1,6"]);
});

test("a bad variable or a missing chosen file is named", async (t) => {
  homeWith(t, "", { QUICLY_HOOK_ARGS: "-q 2,1" });
  await assert.rejects(runSettings(), /QUICLY_HOOK_ARGS: --protocol: expected/);
  await assert.rejects(
    serverSettings({ config: ["/no/such.toml"] }),
    /cannot read \/no\/such.toml: no such file/,
  );
  await assert.rejects(serverSettings({ config: ["/dev/zero"] }), /larger than 16 MiB/);
  await assert.rejects(serverSettings({ config: [process.env.QUICIFY_HOME] }), /it is a folder/);
});

test("the home is QUICIFY_HOME, or else the XDG folders", () => {
  const folders = (environment) => [findHome(environment).trust, findHome(environment).state];
  assert.deepEqual(folders({ QUICIFY_HOME: "/q/", XDG_CONFIG_HOME: "/c" }), ["/q/trust", "/q/state"]);
  assert.deepEqual(folders({ XDG_CONFIG_HOME: "/c", XDG_STATE_HOME: "/s" }), [
    "/c/quicify/trust",
    "/s/quicify",
  ]);
  assert.deepEqual(folders({ HOME: "/h", XDG_CONFIG_HOME: "relative" }), [
    "/h/.config/quicify/trust",
    "/h/.local/state/quicify",
  ]);
});

property(
  "a damaged file is read, or refused with its line",
  [mutated(fc.constant(Buffer.from(SAMPLE)))],
  (bytes) => {
    try {
      parse(bytes);
    } catch (error) {
      assert.ok(error instanceof UserError, error);
      assert.match(error.message, /^\/etc\/q\/c\.toml:\d+: \P{Cc}+$/u);
    }
  },
);

test("a home's file whose link leads nowhere is not taken for no file", async (t) => {
  homeWith(t, "");
  fs.rmSync(findHome().config);
  fs.symlinkSync("gone", findHome().config);
  await assert.rejects(serverSettings(), /config.toml: no such file/);
});
