import { test } from "node:test";
import { compareWithKernel } from "../hook/differential.js";
import { needsPython } from "../hook/support.js";

for (const user of [undefined, "nobody"]) {
  test(`the syscall hook answers as kernel TCP does, as ${user ?? "root"}`, needsPython("setpriv"), (t) =>
    compareWithKernel(t, { hook: "syscall", user }),
  );
}
