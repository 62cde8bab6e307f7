import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { loadEveryCommand } from "#cli/catalogue";
import { complete, PROGRAM_NEXT } from "#cli/complete";
import { helpText } from "#cli/help";
import { parseArguments, splitWords } from "#server/config/arguments";
import { readValues } from "#server/config/flags";
import { needs } from "../support/needs.js";
import { host, QUICIFY, ROOT, run, start } from "../support/processes.js";

function* leaves(name, entry) {
  if (!entry.commands) yield [name, entry];
  for (const [word, inner] of Object.entries(entry.commands ?? {})) yield* leaves(`${name} ${word}`, inner);
}

test("--version is the package's", async (t) => {
  const { version } = JSON.parse(fs.readFileSync(path.join(ROOT, "package.json"), "utf8"));
  assert.equal((await host(t).quicify(["--version"])).stdout, `quicify ${version}\n`);
});

test("every command has help with examples, whose flags it accepts", async () => {
  for (const [name, command] of leaves("quicify", await loadEveryCommand())) {
    assert.match(helpText(name, command), /^Usage: quicify [\s\S]*Examples:\n {2}# /, name);
    const shorts = Object.values(command.flags).flatMap((flag) => flag.short ?? []);
    assert.equal(new Set(shorts).size, shorts.length, `${name} has one letter for two flags`);
    for (const [example] of command.examples.filter(([line]) => line.startsWith(`${name} `))) {
      const { given } = parseArguments(
        command.flags,
        splitWords(example.slice(name.length)),
        command.runsProgram,
      );
      assert.doesNotThrow(() => readValues(command.flags, given), example);
    }
  }
});

test("help never runs the command that it is asked about", async (t) => {
  assert.match((await host(t).quicify(["help", "run", "true"])).stdout, /^Usage: quicify run /);
  assert.match((await host(t).quicify(["trust", "help", "add"])).stdout, /^Usage: quicify trust add /);
});

test("a mistake is one line on standard error, and status 2", async (t) => {
  const cases = [
    [["trsut"], /no command "trsut"; did you mean trust\?/],
    [["trust", "add"], /ID is missing; see `quicify trust add --help`/],
    [["id", "extra"], /"extra" is not expected here/],
  ];
  for (const [args, message] of cases) {
    const { status, stdout, stderr } = await host(t).quicify(args, { check: false });
    assert.deepEqual([status, stdout], [2, ""]);
    assert.match(stderr, /^quicify: .*\n$/);
    assert.match(stderr, message);
  }
});

test("trust adds, lists and removes", async (t) => {
  const here = host(t);
  const id = await host(t).id();
  const list = async () => JSON.parse((await here.quicify(["trust", "list", "--json"])).stdout).peers;
  await here.quicify(["trust", "add", id, "10.0.0.0/8", "--name", "db", "--ports", "22", "--ports", "80"]);
  assert.deepEqual(await list(), [{ id, name: "db", ports: "22,80", addresses: ["10.0.0.0/8"] }]);
  await here.quicify(["trust", "remove", "db"]);
  assert.deepEqual(await list(), []);
});

test("config check prints the result, or the place of an error", async (t) => {
  const here = host(t);
  const file = path.join(here.home, "config.toml");
  fs.writeFileSync(file, '[server]\ncc = "cubic"\n');
  assert.match((await here.quicify(["config", "check"])).stdout, /^cc = "cubic"$.*^# log-level = "info"$/ms);
  fs.appendFileSync(file, "initial-window = 1\n");
  const { status, stderr } = await here.quicify(["config", "check", file], { check: false });
  assert.notEqual(status, 0);
  assert.match(stderr, /config.toml:3: initial-window: expected a whole number from 2/);
});

test("config check finds a bad rule, which only the hook can parse", async (t) => {
  const here = host(t);
  fs.writeFileSync(path.join(here.home, "config.toml"), '[run]\nonly = [\n"22",\n"db:5432",\n]');
  const { stderr } = await here.quicify(["config", "check"], { check: false });
  assert.match(stderr, /config.toml:4: only db:5432: expected/);
});

test("completion offers commands, flags, choices and programs", async () => {
  assert.deepEqual(await complete(["tr"]), ["trust"]);
  assert.deepEqual(await complete(["trust", ""]), ["add", "list", "remove", "replace"]);
  assert.deepEqual(await complete(["trust", "add", "--n"]), ["--name"]);
  assert.deepEqual(await complete(["id", "--signer", "s"]), ["ssh-agent"]);
  assert.deepEqual(await complete(["id", "-c", ""]), []);
  assert.equal(await complete(["run", "--", "cu"]), PROGRAM_NEXT);
  assert.deepEqual(await complete(["run", "curl", "--"]), []);
});

test("the bash script completes through the program", async (t) => {
  const script = `eval "$(quicify completion bash)"
    COMP_WORDS=(quicify trust r) COMP_CWORD=2; _quicify; echo "\${COMPREPLY[*]}"`;
  const env = { PATH: `${path.dirname(QUICIFY)}:${process.env.PATH}` };
  assert.equal((await run(t, ["bash", "-c", script], { env })).stdout, "remove replace\n");
});

test("bash completes after a colon and an equals sign", needs("script"), async (t) => {
  const machine = host(t);
  const id = await host(t).id();
  await machine.quicify(["trust", "add", id, "192.0.2.7"]);
  const cases = [
    ["run --hook=sy", "run --hook=syscall"],
    ["run --hook=\ts", "run --hook=syscall"],
    ["run --only 10.0.0.1:80 --hook=auto --fast-o", "run --only 10.0.0.1:80 --hook=auto --fast-open"],
    ["run --only [::1]:80 --hook pre", "run --only [::1]:80 --hook preload"],
    ["id --cert=tru", "id --cert=trust"],
    [`trust remove ${id.slice(0, id.indexOf(":") + 3)}`, `trust remove ${id}`],
  ];
  // Control-A and Control-E make each completed line the argument of an echo.
  const typed = cases.map(([line]) => `quicify ${line}\t\x01set -f; echo LINE \x05\n`).join("");
  const input = `eval "$(quicify completion bash)"\n${typed}exit\n`;
  const env = {
    PATH: `${path.dirname(QUICIFY)}:${process.env.PATH}`,
    QUICIFY_HOME: machine.home,
    TERM: "dumb",
    HISTFILE: "",
  };
  const shell = start(t, ["script", "-qc", "bash --norc -i", "/dev/null"], { env, cwd: machine.home });
  await shell.waitFor(/[$#] $/);
  shell.child.stdin.write(input);
  const lines = [...(await shell.exited).stdout.matchAll(/^\r?LINE quicify (.*)/gm)].map(([, line]) => line);
  assert.deepEqual(
    lines,
    cases.map(([, line]) => line),
  );
});

test("zsh and fish complete a file after an equals sign", needs("script", "zsh", "fish"), async (t) => {
  const { home } = host(t);
  fs.writeFileSync(path.join(home, "host.crt"), "");
  const env = { PATH: `${path.dirname(QUICIFY)}:${process.env.PATH}`, HOME: home, TERM: "xterm" };
  const options = { env: { ...env, XDG_CONFIG_HOME: home, XDG_DATA_HOME: home }, cwd: home };
  const ask = "quicify completion fish | source; complete -C 'quicify id --cert=ho'";
  assert.equal((await run(t, ["fish", "--no-config", "-c", ask], options)).stdout, "--cert=host.crt\n");

  const zsh = start(t, ["script", "-qc", "zsh -f", "/dev/null"], options);
  zsh.child.stdin.write(
    'bindkey -e; autoload compinit; compinit -uD; eval "$(quicify completion zsh)"; PS1=ready$((1+1))\n',
  );
  await zsh.waitFor(/ready2/);
  zsh.child.stdin.write("quicify id --cert=ho\t\x01printf '<%s>' \n");
  assert.equal((await zsh.waitFor(/<(--cert=.*?)>/))[1], "--cert=host.crt");
});
