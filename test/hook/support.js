// Small Python programs under the hook, with the helpers of cases/kit.py in scope.
import path from "node:path";
import { namespace, needsNamespaces } from "../support/netns.js";
import { ROOT, servingHost } from "../support/processes.js";

export const PYTHON = "/usr/bin/python3";
export const CASES = path.join(ROOT, "test/hook/cases");
export const needsPython = (...more) => needsNamespaces(PYTHON, ...more);

/** The command line for `source`, whose lines may share any indentation. */
export function python(source) {
  const indent = /^\n*( *)/.exec(source)[1];
  const body = source.replaceAll(`\n${indent}`, "\n");
  return [
    PYTHON,
    "-uBSc",
    `import sys; sys.path.insert(0, ${JSON.stringify(CASES)}); from kit import *\n${body}`,
  ];
}

/** The prefix that runs a command as `user`, or none. */
export function asUser(user) {
  return user ? ["setpriv", `--reuid=${user}`, "--regid=65534", "--clear-groups"] : [];
}

/** A `host` with a server, in a new namespace. */
export async function bridge(t, options = {}) {
  return servingHost(t, { netns: await namespace(t), ...options });
}

/** What a hooked program prints. */
export async function printed(machine, source, flags) {
  return (await machine.run(python(source), { flags })).stdout.trim();
}
