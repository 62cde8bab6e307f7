// A host in a namespace of its own, whose server and programs are root's or an ordinary user's.
import fs from "node:fs";
import { asUser } from "../hook/support.js";
import { namespace } from "../support/netns.js";
import { host } from "../support/processes.js";
import { ERRORS_BY_PIPE } from "./support.js";

export const NOBODY = 65_534;
export const USERS = ["root", "nobody"];

/** `prefix` comes between the namespace and the user. `told` runs a program whose standard error is a pipe. */
export async function hostOf(t, user, { flags, prefix = [], netns: given } = {}) {
  const netns = given ?? (await namespace(t));
  const enter = [...netns.enter, ...prefix, ...asUser(user === "root" ? undefined : user)];
  const machine = host(t, { netns: { ...netns, enter } });
  if (user !== "root") fs.chownSync(machine.home, NOBODY, NOBODY);
  await machine.startServer(flags);
  return Object.assign(machine, {
    told: (argv, options = {}) =>
      netns.run([...ERRORS_BY_PIPE, ...machine.hooked(argv, options.flags).slice(netns.enter.length)], {
        env: { QUICIFY_HOME: machine.home },
        ...options,
      }),
    escapes: async () =>
      JSON.parse((await machine.quicify(["status", "-u", machine.socket, "--json"])).stdout).escapes,
  });
}
