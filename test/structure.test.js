// The shape of the source tree. Biome checks for import cycles; this checks direction and use.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { flagName } from "#server/config/flags";
import { SECTIONS } from "#server/config/settings";
import { ROOT } from "./support/processes.js";

/** A file may import from its own layer and later ones. The first match counts. */
const LAYERS = [
  /^cli\//,
  /^lab\//,
  /^server\//,
  /^src\/(index|http3|core|stack)\.ts$/,
  /^src\/net\//,
  /^src\/http3\//,
  /^src\/quic\//,
  /^src\/tls\//,
  /^src\/crypto\//,
  /^src\//,
];
/** Loaded by path or by users, and not by an import. */
const ENTRY_POINTS = /^(src\/index|src\/http3|cli\/main|cli\/commands\/.*)\.ts$/;

const filesIn = (folder) =>
  fs.readdirSync(path.join(ROOT, folder), { recursive: true }).map((name) => `${folder}/${name}`);
const read = (file) => fs.readFileSync(path.join(ROOT, file), "utf8");
const load = (folders, ending) =>
  new Map(
    folders
      .flatMap(filesIn)
      .filter((file) => ending.test(file))
      .map((file) => [file, read(file)]),
  );

const product = load(["src", "server", "cli", "lab"], /\.ts$/);
const everything = new Map([...product, ...load(["test", "scripts"], /\.js$/)]);

/** The project's files that `file` imports, or names in order to start them. */
function referencesOf(file) {
  const found = [...everything.get(file).matchAll(/"(#\w+\/[^"]+|[\w./-]+\.js)"/g)];
  return found.map(([, specifier]) => {
    if (specifier.startsWith("#")) return `${specifier.slice(1)}.ts`;
    const target = path.join(path.dirname(file), specifier);
    return product.has(file) ? target.replace(/\.js$/, ".ts") : target;
  });
}
const references = new Map([...everything.keys()].map((file) => [file, referencesOf(file)]));

function reachableFrom(files, edges = references) {
  const reached = new Set(files);
  for (const file of reached) for (const next of edges.get(file) ?? []) reached.add(next);
  return reached;
}

test("imports run one way", () => {
  const layerOf = (file) => LAYERS.findIndex((pattern) => pattern.test(file));
  const upward = [...product.keys()].flatMap((file) =>
    references
      .get(file)
      .filter((target) => product.has(target) && layerOf(target) < layerOf(file))
      .map((target) => `${file} -> ${target}`),
  );
  assert.deepEqual(upward, []);
});

test("the library is imported through its entry points alone", () => {
  const inner = [...product.keys()]
    .filter((file) => !file.startsWith("src/"))
    .flatMap((file) => references.get(file).map((target) => `${file} -> ${target}`))
    .filter((edge) => /-> src\/(?!(core|stack|http3\/index)\.ts)/.test(edge));
  assert.deepEqual(inner, []);
});

test("no file imports itself, even through types", () => {
  assert.deepEqual(
    [...product.keys()].filter((file) => reachableFrom(references.get(file)).has(file)),
    [],
  );
});

test("no C files call each other in a circle", () => {
  const sources = load(["native-hook", "preload"], /\.c$/);
  const defined = (source) =>
    [...source.matchAll(/^(?!static|WRAPPER|typedef)\w[\w *]*?\b(\w+)\([^;{]*\) \{/gm)].map(
      ([, name]) => name,
    );
  const calls = new Map(
    [...sources].map(([file, source]) => {
      const words = new Set(source.replace(/\/\/.*|"(\\.|[^"\n])*"/g, "").match(/\w+/g));
      const uses = ([other, text]) =>
        other !== file && defined(text).some((name) => name !== "main" && words.has(name));
      return [file, [...sources].filter(uses).map(([other]) => other)];
    }),
  );
  assert.ok(calls.get("native-hook/connect.c").includes("native-hook/control.c"));
  assert.deepEqual(
    [...calls.keys()].filter((file) => reachableFrom(calls.get(file), calls).has(file)),
    [],
  );
});

test("every source file is reached from an entry point", () => {
  const reached = reachableFrom([...product.keys()].filter((file) => ENTRY_POINTS.test(file)));
  assert.deepEqual(
    [...product.keys()].filter((file) => !reached.has(file)),
    [],
  );
});

test("every export is used", () => {
  const users = (file) =>
    [...references].filter(([, targets]) => targets.includes(file)).map(([user]) => user);
  const audience = (file) =>
    users(file).flatMap((user) => [
      user,
      ...(/^export \*/m.test(everything.get(user)) ? audience(user) : []),
    ]);
  const unused = [...everything].flatMap(([file, source]) => {
    const others = audience(file);
    // What the package passes on whole is for its users.
    if (read("src/index.ts").includes(`* from "./${path.relative("src", file).replace(/ts$/, "js")}"`))
      return [];
    const exported = source.matchAll(
      /^export (?:async |abstract |const (?=enum))?(function\*?|const|class|enum|type|interface) (\w+)/gm,
    );
    return [...exported].flatMap(([, kind, name]) => {
      const word = new RegExp(`\\b${name}\\b`, "g");
      // A type that appears in the file's own signatures is part of them.
      const inSignatures = /type|interface|enum|class/.test(kind) && source.match(word).length > 1;
      return inSignatures || others.some((other) => everything.get(other).match(word))
        ? []
        : `${file}: ${name}`;
    });
  });
  assert.deepEqual(unused, []);
});

const { dependencies } = JSON.parse(read("package.json"));
const peers = Object.values(JSON.parse(read("package-lock.json")).packages)
  .filter(({ inBundle }) => inBundle)
  .flatMap(({ peerDependencies = {}, peerDependenciesMeta = {} }) =>
    Object.keys(peerDependencies).filter((name) => !peerDependenciesMeta[name]?.optional),
  );

test("every dependency is used, and the lock file names no registry", () => {
  const sources = [...product.values()].join("\n");
  assert.deepEqual(
    Object.keys(dependencies).filter((name) => !sources.includes(`"${name}`) && !peers.includes(name)),
    [],
  );
  assert.doesNotMatch(read("package-lock.json"), /"resolved"/);
});

test("what our dependencies need beside them is a dependency too, or npm would not bundle it", () => {
  assert.ok(peers.length > 0);
  assert.deepEqual(
    peers.filter((name) => !dependencies[name]),
    [],
  );
});

test("the architecture page names every folder of code", () => {
  const page = read("docs/architecture.md");
  const code = load(["src", "server", "cli", "lab", "native-hook", "preload", "libquic"], /\.(ts|c)$/);
  const folders = new Set(
    [...code.keys()].map((file) =>
      file
        .split("/")
        .slice(0, -1)
        .slice(0, /^(src|server)\//.test(file) ? 2 : 1)
        .join("/"),
    ),
  );
  assert.deepEqual(
    [...folders].filter((folder) => !page.includes(`${path.basename(folder)}/`)),
    [],
  );
});

test("the configuration page has every setting, with its default", () => {
  const rows = read("docs/configuration.md").replace(/ +/g, " ").split("\n");
  for (const [key, flag] of Object.values(SECTIONS).flatMap(Object.entries)) {
    const own = rows.filter((row) => row.split("|")[1]?.includes(`\`${flagName(key)}\``));
    const shown = flag.default === undefined ? "" : `| \`${flag.default}\` |`;
    assert.ok(key === "config" || own.some((row) => row.includes(shown)), `${flagName(key)} ${shown}`);
  }
});

test("every link between pages leads to a page and a heading", () => {
  const anchor = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .trim()
      .replaceAll(" ", "-");
  const pages = ["README.md", ...filesIn("docs").filter((file) => file.endsWith(".md"))];
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\(([\w./-]*)(?:#([^)]*))?\)/g)].flatMap(([link, file, heading]) => {
      const target = file ? path.join(path.dirname(page), file) : page;
      const exists = fs.existsSync(path.join(ROOT, target));
      return exists &&
        (!heading ||
          read(target)
            .match(/^#+ .*/gm)
            .map(anchor)
            .includes(heading))
        ? []
        : `${page}: ${link}`;
    }),
  );
  assert.deepEqual(broken, []);
});
