// A host whose libIPSec_MB is damaged, with stand-ins that the loader finds first.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { ipsecMbSupport } from "#src/crypto/ipsec-mb";
import { needs } from "../support/needs.js";
import { ROOT, run, tempFolder } from "../support/processes.js";

const REPORT = `const { ipsecMbSupport, fastestEngine } = await import("#src/crypto/ipsec-mb");
  console.log(fastestEngine().name, ipsecMbSupport().obstacle);`;

const { inUse } = ipsecMbSupport();
const options = inUse ? needs("cc") : { skip: "ipsec-mb cannot be used here" };

const functions = (body) =>
  ["pre", "enc", "dec"]
    .flatMap((step) => [128, 256].map((bits) => `void aes_gcm_${step}_${bits}_${inUse}(void) { ${body} }`))
    .join("\n");

/** Without a `source` the files are empty. */
async function reportWith(t, source, versions = [1, 2]) {
  const folder = tempFolder(t);
  for (const file of versions.map((version) => `${folder}/libIPSec_MB.so.${version}`)) {
    if (source) await run(t, ["cc", "-shared", "-fPIC", "-xc", "-", "-o", file], { input: source });
    else fs.writeFileSync(file, "");
  }
  const argv = [process.execPath, "--input-type=module", "-e", REPORT];
  return (await run(t, argv, { cwd: ROOT, env: { LD_LIBRARY_PATH: folder } })).stdout;
}

test("a damaged library gives way to OpenSSL, and its fault is named", options, async (t) => {
  assert.match(await reportWith(t), /^openssl .*unusable: .*libIPSec_MB\.so\.1: file too short/);
  assert.match(await reportWith(t, "int other;"), /^openssl .*unusable: .* has no AES-GCM/);
  assert.match(await reportWith(t, `void gone(void);\n${functions("gone();")}`), /^openssl .*symbol: gone/);
  assert.match(await reportWith(t, functions("")), /^openssl .*wrong results/);
});

test("an unusable version does not hide a good one", options, async (t) => {
  const found = await Promise.all([1, 2].map((version) => reportWith(t, "int other;", [version])));
  assert.ok(found.includes("ipsec-mb undefined\n"), found.join(""));
});
